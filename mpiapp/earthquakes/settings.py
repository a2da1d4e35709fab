"""The [earthquakes] section of the config."""

from mpiapp.settings import Section


class EarthquakesSettings(Section):
    """Ordinary earthquakes: triggers, picks and location (Plata-Martinez et al. 2021)."""
