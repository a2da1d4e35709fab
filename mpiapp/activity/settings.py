"""The [activity] section of the config."""

from mpiapp.settings import Section


class ActivitySettings(Section):
    """LFE activity in space and time (Frank et al. 2014, sections 4 and 5)."""
