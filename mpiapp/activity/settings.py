"""The [activity] section of the config."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from mpiapp.base.settings import Band, ConfigPath, PositiveShare, Range, Section

WHOLE_REGION = "all"


class EpisodeSettings(Section):
    """Episodes: stretches in which a zone fires far above its usual rate. The rule is ours."""

    window_days: Annotated[float, Field(ge=1e-3, le=3650)] = 1.0
    """Detections are counted in a sliding window of this length."""
    rate_ratio: Annotated[float, Field(gt=1)] = 3.0
    """An episode peaks above this multiple of the zone's median count."""
    min_detections: PositiveInt = 20
    """An episode peaks at this many detections in a window, or more."""
    max_pause_days: Annotated[float, Field(ge=0, le=3650)] = 1.0
    """A shorter pause does not end an episode."""


class MigrationSettings(Section):
    """Migrations: activity that moves at a steady speed. The search is ours."""

    axis: Literal["dip", "strike"] = "dip"
    """Whether to follow the distance from the trench or the position along it."""
    speed_km_h: Band = (8.0, 120.0)
    """Slowest and fastest speed. The time step follows, so [0.1, 2] finds the slow fronts."""
    strip_km: Annotated[float, Field(ge=0.05, le=200)] = 3.0
    """Families within this distance along the axis count as one place."""
    min_length_km: PositiveFloat = 20.0
    """A migration covers this distance or more."""
    min_strips: Annotated[int, Field(ge=4)] = 4
    """A migration passes this many active strips or more."""
    false_share: Annotated[float, Field(gt=0, le=0.5)] = 0.05
    """The share of the kept migrations that may be chance, as judged from shuffled catalogs."""

    @model_validator(mode="after")
    def _check_speeds(self) -> Self:
        slowest, fastest = self.speed_km_h
        if fastest > 100 * slowest or fastest > 3600 or slowest < 1e-3:
            raise ValueError("speed_km_h spans at most a factor of 100, within 0.001 to 3,600")
        return self


class ActivitySettings(Section):
    """LFE activity in space and time (Frank et al. 2014, sections 4 and 5)."""

    detections: ConfigPath | None = None
    """Table of time and family, with correlation and amplitude if known. Default: from [lfe]."""
    families: ConfigPath | None = None
    """Table of family, latitude, longitude and depth_km. Default: from [lfe]."""
    trench: ConfigPath | None = None
    """The trench's points in order: a table, or longitude and latitude as for GMT."""
    dip_azimuth_deg: float | None = None
    """With no trench, distance runs towards this azimuth. Default: the families' long axis."""
    zones_km: dict[str, Range] = Field(default={})
    """Named ranges of distance, such as {transient = [140, 170], sweet_spot = [205, 250]}."""
    tremors: ConfigPath | None = None
    """Table of start and end, or of time (the middle) and duration_s. Default: from [tremor]."""
    tremor_duration_s: PositiveFloat | None = None
    """Duration of the tremors for which the table gives none."""
    long_catalog: ConfigPath | None = None
    """Years of LFEs or tremor to set beside tides and GNSS: time, with a place or a family."""
    long_families: ConfigPath | None = None
    """Table of family, latitude and longitude, if long_catalog names families and no places."""
    tides: ConfigPath | None = None
    """Table of time and tide, such as shear stress, hourly or finer. Default: the solid Earth's."""
    lfe_duration_s: Annotated[float, Field(gt=0, le=86_400)] = 6.0
    """How long an LFE covers a tremor."""
    working_stations: ConfigPath | None = None
    """Table of date and stations (a count). Default: from data.waveforms, if that is set."""
    density_radius_km: PositiveFloat = 5.0
    """A family's location density is the number of others within this distance."""
    distance_bin_km: Annotated[float, Field(ge=0.1)] = 5.0
    """Width of the bins for counts and amplitudes against distance."""
    burst_s: PositiveFloat = 600.0
    """Burstiness is the share of a family's intervals that are shorter than this."""
    same_event_s: Annotated[NonNegativeFloat, Field(le=86_400)] = 5.0
    """Detections of two families this close in time count as one event in their redundancy."""
    min_redundancy: PositiveShare = 2 / 3
    """Families are grouped when the redundancy of either with the other exceeds this."""
    episodes: EpisodeSettings = EpisodeSettings()
    migration: MigrationSettings = MigrationSettings()

    @model_validator(mode="after")
    def _check_zones(self) -> Self:
        if {WHOLE_REGION, ""} & set(self.zones_km):
            raise ValueError(f"zones_km: a zone needs a name other than '{WHOLE_REGION}'")
        zones = sorted(self.zones_km.items(), key=lambda zone: zone[1])
        for (name, (_, end)), (other, (start, _)) in pairwise(zones):
            if start < end:
                raise ValueError(f"zones_km: {name} and {other} overlap")
        if self.long_families and not self.long_catalog:
            raise ValueError("long_families needs long_catalog")
        if self.trench and self.dip_azimuth_deg is not None:
            raise ValueError("give trench or dip_azimuth_deg, not both")
        return self
