"""Ordinary earthquakes: triggers, picks and location (Plata-Martinez et al. 2021)."""
