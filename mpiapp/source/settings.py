"""The [source] section of the config."""

from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from mpiapp.base.settings import Band, CalibratedSection, ConfigPath, Dip, Range, ShareBelowOne

_SAMPLES_PER_PERIOD = 2.5
_MOST_WINDOW_SAMPLES = 4096
_Exponent = Annotated[float, Field(ge=-1, le=1)]


class SourceSettings(CalibratedSection):
    """Source parameters of LFEs and their scaling (Farge et al. 2020)."""

    _ONLY_IF_SET = ("kappa_s",)

    detections: ConfigPath | None = None
    """A table of time (the origin), family and correlation. Default: the catalog of [lfe]."""
    families: ConfigPath | None = None
    """A table of family, latitude, longitude and depth_km. Default: the families of [lfe]."""
    events: ConfigPath | None = None
    """Origins, as a table or QuakeML, to measure in place of detections and families."""
    gain_counts_per_m_s: PositiveFloat | None = None
    """For data without a response: one flat gain for all channels; 1 if the files hold m/s."""

    band_hz: Band = (1.0, 8.0)
    """The band of the analysis."""
    plateau_hz: Band | None = None
    """Where the plateau, impulsivity and amplitude are measured. Default: the lowest octave."""
    window_s: PositiveFloat = 5.0
    """Length of the S window. The background of the impulsivity is three times as long."""
    before_s_wave_s: NonNegativeFloat = 2.0
    """How long before the predicted S arrival the window starts."""
    time_bandwidth: Annotated[float, Field(ge=1.5, le=10)] = 4.0
    """Of the multitaper spectra, which are smoothed over 2 x this / window_s."""

    min_correlation: float = 0.4
    """Detections at or below this mean correlation are rejected."""
    min_separation_s: NonNegativeFloat = 10.0
    """Of detections this close in time, only the best correlated is measured."""
    impulsivity: Range = (0.5, 0.92)
    """Bounds on the window's share of the background's energy. Raise the second for clean data."""
    max_amplitude_m_s: PositiveFloat = 2e-6
    """Channels with a larger envelope are rejected."""
    min_amplitude_quantile: ShareBelowOne = 0.1
    """This share of the weakest detections on each channel is rejected there."""
    min_amplitude_m_s: dict[str, NonNegativeFloat] = Field(default={})
    """Limits that replace the quantile, by pattern of NET.STA.LOC.ZNE: {"*.TONA.*.E" = 5e-9}."""
    min_channels: PositiveInt = 10
    """An event needs this many channels that pass."""
    max_distance_km: PositiveFloat = 200.0
    """Stations farther from the epicentre are not used."""

    mechanism_deg: tuple[float, Dip, float] = (292.0, 10.0, 92.0)
    """Strike, dip and rake of every event. The default is Guerrero's (Maury et al. 2016)."""
    q0: PositiveFloat = 273.0
    """Q(f) = q0 f^q_exponent. The default is Guerrero's; the model's own Q is not used."""
    q_exponent: Annotated[float, Field(ge=0, le=1)] = 0.66
    """See q0."""
    attenuation_vs_km_s: Annotated[float, Field(ge=0.1, le=10)] = 3.5
    """The mean S speed along the paths, for the attenuation."""
    kappa_s: Annotated[float, Field(ge=0, le=1)] = 0.0
    """Further attenuation under the stations, as exp(-pi kappa f). Unset: estimated for each."""
    sites: ConfigPath | None = None
    """Table of station and kappa_s, such as source_sites.csv. Other stations get kappa_s."""
    path_step: Annotated[float, Field(ge=0.001, le=0.3)] = 0.05
    """Paths whose depths and lengths differ by less than this share use one Green's function."""

    radius_factor: PositiveFloat = 0.21
    """Source radius = this x Vs / corner, for the stress drop."""
    stress_drop_corner: Literal["brune", "mvs", "mif"] = "brune"
    """The corner frequency that gives the stress drop."""
    events_per_bin: Annotated[int, Field(ge=3)] = 100
    """Size of the bins of the scaling fit. A small catalog gets smaller bins."""
    bootstrap_draws: Annotated[int, Field(ge=100, le=10_000_000)] = 200_000
    """Draws for the spread of the scaling exponent."""
    bias_events: NonNegativeInt = 300
    """How many events are replaced by sources of known scaling in the bias test; 0 skips it."""
    bias_exponents: Annotated[tuple[_Exponent, ...], Field(min_length=1)] = (0.0, 1 / 3)
    """The exponents that the bias test plants."""
    low_cut_events: NonNegativeInt = 100
    """How many events are measured again with other lower corners of the band; 0 skips it."""

    @property
    def rate_hz(self) -> float:
        """The sampling rate of the analysis."""
        return _SAMPLES_PER_PERIOD * self.band_hz[1]

    @property
    def plateau_band_hz(self) -> tuple[float, float]:
        """`plateau_hz` with its default filled in."""
        low, high = self.band_hz
        return self.plateau_hz or (low, min(2 * low, high))

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        (low, high), (first, last) = self.band_hz, self.plateau_band_hz
        if self.events and (self.detections or self.families):
            raise ValueError("give either events, or detections and families")
        if first < low or last > high:
            raise ValueError("plateau_hz must lie inside band_hz")
        shortest_s = max(2 / low, 1.5 / (last - first), self.time_bandwidth / high)
        if self.window_s < shortest_s:
            raise ValueError(f"window_s must be at least {shortest_s:.3g} for these bands")
        if self.window_s * self.rate_hz > _MOST_WINDOW_SAMPLES:
            raise ValueError(f"window_s is too long for {high:g} Hz: shorten it or lower band_hz")
        if self.before_s_wave_s >= self.window_s:
            raise ValueError("before_s_wave_s must be shorter than window_s")
        if self.impulsivity[0] < 0 or self.impulsivity[1] > 1:
            raise ValueError("impulsivity lies between 0 and 1")
        return self
