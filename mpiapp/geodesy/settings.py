"""The [geodesy] section of the config."""

from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from mpiapp.base.settings import (
    ConfigPath,
    Dip,
    PositiveShare,
    Range,
    Section,
    ShareBelowOne,
    UtcTime,
    require_span,
)

MAX_PATCHES = 50_000


class Plane(Section):
    """One plane of the fault. Without a position, it hangs from the lower edge of the last."""

    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    """Of the middle of the upper edge."""
    longitude: Annotated[float, Field(ge=-180, le=360)] | None = None
    """Of the middle of the upper edge."""
    depth_km: Annotated[float, Field(ge=0, le=300)] | None = None
    """Of the upper edge, positive down."""
    strike: float | None = None
    """Degrees from north; the plane dips to the right of it."""
    dip: Dip
    """Degrees."""
    patches: tuple[PositiveInt, PositiveInt] = (60, 10)
    """Along strike and down dip."""
    patch_km: tuple[PositiveFloat, PositiveFloat] = (13.0, 13.4)
    """Size of a patch along strike and down dip."""

    @model_validator(mode="after")
    def _check_position(self) -> Self:
        given = [v is not None for v in (self.latitude, self.longitude, self.depth_km, self.strike)]
        if any(given) and not all(given):
            raise ValueError("give all of latitude, longitude, depth_km and strike, or none")
        return self


class CleaningSettings(Section):
    """What is taken out of the positions before the scan, besides a trend."""

    seasons: bool = True
    """Remove annual and semiannual terms at stations that span two years or more."""
    steps: ConfigPath | None = None
    """Nevada's steps.txt, or a table of time, station (empty: all) and magnitude (optional)."""
    earthquakes: ConfigPath | None = None
    """A catalog (table or QuakeML); each steps the stations within 10^(M/2 - 0.79) km."""
    afterslip_magnitude: float = 6.5
    """Steps of this magnitude or more are followed by logarithmic afterslip."""
    afterslip_days: tuple[PositiveFloat, ...] = (3.0, 30.0)
    """Time constants of the logarithms; each gets its own amplitude."""
    outlier_deviations: PositiveFloat = 4.0
    """A day this many robust deviations from the running median is dropped."""
    exclude: tuple[tuple[UtcTime, UtcTime], ...] = ()
    """Periods [first day, last day] to leave out, such as large slow slip events."""
    exclude_stations: tuple[str, ...] = ()
    """Patterns of the stations to leave out."""
    common_mode: bool = False
    """Subtract each day's network mean from the positions, and likewise from the templates."""
    same_site_km: NonNegativeFloat = 0.5
    """Stations closer than this are one site: the longest record, its gaps filled by the rest."""

    @model_validator(mode="after")
    def _check_periods(self) -> Self:
        if any(first > last for first, last in self.exclude):
            raise ValueError("each period of exclude is [first day, last day]")
        return self


class ResolutionSettings(Section):
    """The synthetic test of section 2.4 on this network. The section's presence switches it on."""

    locations: PositiveInt = 70
    """About this many, evenly spread over the fault."""
    magnitudes: Annotated[tuple[Annotated[float, Field(ge=4, le=9)], ...], Field(min_length=1)] = (
        5.6,
        5.9,
        6.1,
        6.3,
        6.5,
        6.7,
        7.0,
    )
    """Of the planted events, which cover nine patches."""
    durations_days: Annotated[tuple[PositiveFloat, ...], Field(min_length=1)] = (10.0, 20.0, 30.0)
    """Of the planted events."""
    trials: PositiveInt = 100
    """Draws of noise for each location, magnitude and duration. The paper has 100 and 1,000."""
    noise_mm: PositiveFloat | None = None
    """Standard deviation over 1,000 days, at every station. Default: fitted to each."""
    spectral_index: Annotated[float, Field(ge=0, le=2)] = 0.42
    """Of the power law, when noise_mm is given."""


class GeodesySettings(Section):
    """Slow slip from GNSS positions: the geodetic matched filter (Rousset et al. 2017)."""

    positions: ConfigPath | None = None
    """File, folder or glob of .tenv3, .pos, PBO .csv or plain tables. Only a resolution test with
    its own noise_mm needs none."""
    stations: ConfigPath | None = None
    """A table of station, latitude and longitude, for files that do not hold them."""
    start: UtcTime | None = None
    """First day. Default: data.start if there are no waveforms, else the first position."""
    end: UtcTime | None = None
    """End, exclusive. Default: data.end if there are no waveforms, else the last position."""
    fault: ConfigPath | None = None
    """A grid of the fault's depth, such as Slab2's; or give [[geodesy.planes]]."""
    depth_km: Range | None = None
    """Only patches between these depths are used. Default: 5 to 60 on a grid, all of planes."""
    patch_km: PositiveFloat = 13.0
    """Spacing of the patches on a grid."""
    reach_km: PositiveFloat = 100.0
    """Only the part of a grid within this distance of a station is used."""
    slip_azimuth_deg: float | None = None
    """Where the upper plate moves during slow slip. Default: up the dip."""
    rigidity_gpa: Annotated[float, Field(gt=0, le=300)] = 30.0
    """Turns slip times area into moment."""
    poisson_ratio: Annotated[float, Field(gt=0, lt=0.5)] = 0.25
    """Of the half-space that serves when data.velocity_model is not given."""
    template_days: Annotated[int, Field(ge=6, le=730)] = 30
    """Duration T of the template (eq. 1)."""
    min_coverage: PositiveShare = 0.7
    """A station is active when it has this share of the days under the template."""
    station_cut: ShareBelowOne = 0.1
    """A component counts for a patch when its offset exceeds this share of the largest."""
    min_stations: PositiveInt = 4
    """Active stations that a patch needs."""
    peak_share: ShareBelowOne = 0.15
    """A peak counts when it exceeds this share of the highest correlation. An event needs peaks
    only if this key or min_patches is set, or false_alarm_rate is 1."""
    min_patches: NonNegativeInt = 30
    """A date is a detection when more patches than this peak within a day of it."""
    max_duration_days: Annotated[int, Field(ge=4, le=1460)] | None = None
    """Longest duration that is tried. Default: twice template_days."""
    location: Literal["offsets", "correlation"] = "offsets"
    """Fit the stations' offsets, or take the patch of highest correlation as the paper does."""
    false_alarm_rate: PositiveShare = 0.05
    """Chance that a whole record of noise gives a kept event. 1 follows the paper: one scan, and
    all that it finds is kept."""
    surrogates: PositiveInt = 399
    """Records of noise from which the false-alarm probability is counted."""
    planes: tuple[Plane, ...] = ()
    cleaning: CleaningSettings = CleaningSettings()
    resolution: ResolutionSettings | None = None

    @property
    def longest_days(self) -> int:
        """The longest duration that is tried."""
        return self.max_duration_days or 2 * self.template_days

    @property
    def counts_peaks(self) -> bool:
        """Whether an event must also pass the paper's count of peaks."""
        return bool({"peak_share", "min_patches"} & self.model_fields_set)

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if not self.positions and not (
            self.stations and self.resolution and self.resolution.noise_mm
        ):
            raise ValueError("positions is missing")
        if bool(self.fault) == bool(self.planes):
            raise ValueError("give either fault (a depth grid) or [[geodesy.planes]]")
        if self.planes and self.planes[0].latitude is None:
            raise ValueError("the first plane needs latitude, longitude, depth_km and strike")
        if sum(plane.patches[0] * plane.patches[1] for plane in self.planes) > MAX_PATCHES:
            raise ValueError(f"the planes exceed the limit of {MAX_PATCHES:,} patches")
        if self.depth_km and (self.depth_km[0] < 0 or self.depth_km[1] > 800):
            raise ValueError("depth_km is in km and positive down")
        require_span(self.start, self.end)
        if self.false_alarm_rate * (self.surrogates + 1) < 1:
            raise ValueError("too few surrogates: nothing could reach this false_alarm_rate")
        return self
