"""The [repeaters] section of the config."""

from mpiapp.settings import Section


class RepeatersSettings(Section):
    """Repeating earthquakes (Plata-Martinez et al. 2021)."""
