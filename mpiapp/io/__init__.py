"""Readers of users' files, and the run store."""
