"""Slow slip from GNSS positions: the geodetic matched filter (Rousset et al. 2017)."""
