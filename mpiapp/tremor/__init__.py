"""Tremor from envelopes (Maury et al. 2016; Plata-Martinez et al. 2021)."""
