"""The [vlf] section of the config."""

from mpiapp.settings import Section


class VlfSettings(Section):
    """Very-low-frequency earthquakes and their moment tensors (Maury et al. 2016)."""
