"""Geometry, velocity models, travel times and Green's functions."""
