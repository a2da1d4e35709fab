"""Very-low-frequency earthquakes and their moment tensors (Maury et al. 2016)."""
