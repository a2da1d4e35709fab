"""Time grids, filters and spectra."""
