"""The [tremor] section of the config."""

from mpiapp.settings import Section


class TremorSettings(Section):
    """Tremor from envelopes (Maury et al. 2016; Plata-Martinez et al. 2021)."""
