"""Repeating earthquakes (Plata-Martinez et al. 2021)."""
