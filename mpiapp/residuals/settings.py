"""The [residuals] section of the config."""

from mpiapp.settings import Section


class ResidualsSettings(Section):
    """Gravity and bathymetry less their trench average (Plata-Martinez et al. 2021)."""
