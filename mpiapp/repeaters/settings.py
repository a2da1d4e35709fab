"""The [repeaters] section of the config."""

from typing import Annotated

from pydantic import Field, PositiveFloat, PositiveInt

from mpiapp.base.settings import Band, ConfigPath, PositiveShare, Section


class StationGroup(Section):
    """Stations that have a band of their own. The paper gives sea-floor stations 4 to 16 Hz."""

    stations: Annotated[tuple[str, ...], Field(min_length=1)]
    """Patterns of NET.STA.LOC, NET.STA or the bare code, such as "OB.*". The first group wins."""
    band_hz: Band
    """Pass band of these stations."""


class RepeatersSettings(Section):
    """Repeating earthquakes, linked by correlation and coherence (Plata-Martinez et al. 2021)."""

    events: ConfigPath | None = None
    """A table or QuakeML. Default: the kept events of [earthquakes]."""
    waveforms: ConfigPath | None = None
    """Continuous data or one file an event. Default: data.waveforms."""
    band_hz: Band = (1.0, 8.0)
    """Pass band of the stations that are in no group."""
    window_s: Annotated[float, Field(ge=2, le=600)] = 25.0
    """Length of the window that starts at P."""
    max_timing_error_s: Annotated[float, Field(ge=0.1, le=60)] = 4.0
    """How far P may lie from the time that the catalog and the model predict."""
    max_separation_km: PositiveFloat = 100.0
    """Events are compared when their hypocentres are no further apart."""
    max_station_distance_km: Annotated[float, Field(gt=0, le=3000)] = 400.0
    """Stations further from an event are not read."""
    min_correlation: PositiveShare = 0.95
    """Correlation that a station must reach to link two events."""
    min_coherence: PositiveShare = 0.95
    """Mean coherence in the band that it must reach too."""
    min_stations: PositiveInt = 2
    """Stations that must link two events."""
    pairs_min_correlation: PositiveShare = 0.7
    """Correlation from which a pair's likeness and differential times are stored."""
    pairs_per_event: PositiveInt = 20
    """Most earlier events, the most alike, whose pairs are stored for each. Links have no limit."""
    groups: tuple[StationGroup, ...] = ()
