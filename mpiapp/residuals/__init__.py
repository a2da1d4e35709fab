"""Gravity and bathymetry less their trench average (Plata-Martinez et al. 2021)."""
