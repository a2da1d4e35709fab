"""From waveforms to located families of low-frequency earthquakes (Frank et al. 2014)."""
