"""The [geodesy] section of the config."""

from mpiapp.settings import Section


class GeodesySettings(Section):
    """Slow slip from GNSS positions: the geodetic matched filter (Rousset et al. 2017)."""
