"""The [lfe] section of the config."""

from mpiapp.settings import Section


class LfeSettings(Section):
    """From waveforms to located families of low-frequency earthquakes (Frank et al. 2014)."""
