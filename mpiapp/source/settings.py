"""The [source] section of the config."""

from mpiapp.settings import Section


class SourceSettings(Section):
    """Source parameters of LFEs and their scaling (Farge et al. 2020)."""
