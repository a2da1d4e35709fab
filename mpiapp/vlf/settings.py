"""The [vlf] section of the config."""

from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from mpiapp.base.settings import (
    Band,
    ConfigPath,
    Dip,
    PositiveShare,
    Range,
    Section,
    require_depths,
)


def _in_order(values: tuple[float, ...]) -> tuple[float, ...]:
    if not values:
        raise ValueError("give at least one value")
    return tuple(sorted(set(values)))


def _inside_the_earth(depths_km: tuple[float, ...]) -> tuple[float, ...]:
    if depths_km[0] <= 0:
        raise ValueError("depth is positive down, and a source lies below sea level")
    require_depths(depths_km[0], depths_km[-1])
    return depths_km


Depths = Annotated[tuple[float, ...], AfterValidator(_in_order), AfterValidator(_inside_the_earth)]
Durations = Annotated[tuple[Annotated[float, Field(ge=0, le=300)], ...], AfterValidator(_in_order)]
Dips = Annotated[tuple[Dip, ...], AfterValidator(_in_order)]
Percent = Annotated[float, Field(ge=0, le=100)]
Ratio = Annotated[float, Field(gt=1)]


class StackSettings(Section):
    """Stacks of long-period records at the times of tremors."""

    spacing_km: Annotated[float, Field(ge=0.5)] = 11.0
    """Distance between reference points."""
    azimuth_deg: float = 0.0
    """Direction of one axis of the grid of reference points, such as the strike of the trench."""
    radius_km: PositiveFloat = 10.0
    """Tremors within this distance of a reference point are stacked."""
    min_tremors: PositiveInt = 100
    """Reference points with fewer tremors are not stacked."""
    weighting: Literal["amplitude", "equal"] = "amplitude"
    """Divide each record by its tremor's amplitude, or take the plain mean."""
    outlier_ratio: Ratio = 3.0
    """A record is left out when its RMS exceeds this many times the median of its channel."""
    source_at: Literal["centroid", "point"] = "centroid"
    """Invert at the mean epicentre of the stacked tremors, or at the reference point."""


class SearchSettings(Section):
    """The search for single VLF events, with the stacks as templates."""

    enabled: bool = True
    """False stops after the moment tensors of the stacks."""
    template_s: PositiveFloat = 100.0
    """Length of the templates."""
    template_spacing_km: NonNegativeFloat = 30.0
    """Of stacks closer than this, only the one with the best fit is a template."""
    modelled_templates: bool = True
    """Also scan with each template's fitted source, moved to nine places within `radius_km`."""
    threshold: PositiveShare = 0.5
    """Least mean correlation over the vertical channels. It rises where few are live."""
    false_alarm_rate: PositiveShare = 0.01
    """Chance that a day of this record's noise gives a kept event. 1 keeps all, like the paper."""
    min_stations: PositiveInt = 3
    """Least number of live vertical channels."""
    teleseisms: ConfigPath | None = None
    """Earthquakes, near and far, whose waves veto a detection: a table or QuakeML."""
    radius_km: NonNegativeFloat = 20.0
    """Half the width of the grid of epicentres around a template."""
    step_km: PositiveFloat = 5.0
    """Step of that grid."""
    strike_deg: float | None = None
    """Strike of the fault. Default: that of the template's flatter nodal plane."""
    dips_deg: Dips | None = None
    """Dips to try. Default: that of the same plane."""
    slip_azimuth_deg: Range | None = None
    """Range of directions in which the upper plate slips. Default: the template's rake +-25."""
    min_variance_reduction: Percent = 50.0
    """Least fit of an event's vertical records, in percent."""
    min_snr: NonNegativeFloat = 1.25
    """Least RMS of an event's records over that of the minutes before and after."""
    tremor_within_s: NonNegativeFloat = 150.0
    """An event is during tremor when it lies this close to the span of one..."""
    tremor_within_km: PositiveFloat = 50.0
    """...whose epicentre is this close."""

    @model_validator(mode="after")
    def _check_grid(self) -> Self:
        if self.radius_km > 15 * self.step_km:
            raise ValueError("radius_km exceeds 15 steps: use a larger step_km")
        if self.slip_azimuth_deg and self.slip_azimuth_deg[1] - self.slip_azimuth_deg[0] > 360:
            raise ValueError("slip_azimuth_deg spans more than 360 degrees")
        return self


class VlfSettings(Section):
    """Very-low-frequency earthquakes and their moment tensors (Maury et al. 2016)."""

    events: ConfigPath | None = None
    """Invert these origins, a table or QuakeML, instead of tremor stacks."""
    tremors: ConfigPath | None = None
    """A table of tremors to stack at. Default: the kept tremors of [tremor]."""
    band_hz: Band = (0.02, 0.05)
    """Pass band of records and synthetics."""
    depths_km: Depths | None = None
    """Depths to try. Default: seven around the catalog's; above 20 km, up to the surface."""
    durations_s: Durations = (0, 4, 8, 12, 14, 16, 18, 20, 22, 26, 30)
    """Whole widths of the moment-rate pulse to try."""
    pulse: Literal["triangle", "hann", "boxcar"] = "triangle"
    """Shape of the moment-rate pulse."""
    max_delay_s: Annotated[float, Field(ge=0, le=120)] = 10.0
    """How far the middle of the pulse may lie from the time in the catalog."""
    max_shift_s: Annotated[float, Field(ge=0, le=30)] = 3.0
    """Further time shift allowed at each station, for `events` only."""
    max_distance_km: Annotated[float, Field(gt=0, le=2000)] = 400.0
    """Stations farther from a source are not used for it."""
    noise_s: Annotated[float, Field(gt=0, le=3600)] = 400.0
    """Length of the noise window before the signal."""
    max_noise_ratio: Ratio = 10.0
    """Components noisier than this many times the quietest are not used."""
    min_variance_reduction: Percent = 20.0
    """A moment tensor that fits less, in percent, is rejected."""
    bootstraps: Annotated[NonNegativeInt, Field(le=100_000)] = 1000
    """Resamplings of the components, for the errors."""
    stack: StackSettings = StackSettings()
    search: SearchSettings = SearchSettings()

    @property
    def rate_hz(self) -> float:
        """The sampling rate of everything in this workflow."""
        return 20 * self.band_hz[1]

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if self.events and self.tremors:
            raise ValueError("set events or tremors, not both")
        if self.band_hz[1] > 0.5:
            raise ValueError("band_hz lies above 0.5 Hz: are these periods?")
        return self
