"""The [earthquakes] section of the config."""

from typing import Annotated, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from mpiapp.base.settings import (
    Band,
    ConfigPath,
    PositiveShare,
    Section,
    Share,
    UtcTime,
    require_span,
)


class EarthquakesSettings(Section):
    """Ordinary earthquakes: triggers, picks and location (Plata-Martinez et al. 2021)."""

    start: UtcTime | None = None
    """Start of the search, if later than data.start."""
    end: UtcTime | None = None
    """End of the search, if earlier than data.end."""
    band_hz: Band = (2.0, 15.0)
    """Pass band for triggers and picks, applied forwards only."""
    sampling_rate_hz: PositiveFloat | None = None
    """Default: six times the upper corner, rounded up to 20 Hz, and no faster than the data."""
    sta_s: PositiveFloat = 0.3
    """Short window of the trigger."""
    lta_s: Annotated[float, Field(gt=0, le=600)] = 10.0
    """Long window of the trigger."""
    trigger_ratio: Annotated[float, Field(gt=1)] = 2.0
    """A station triggers when its mean amplitudes in the two windows reach this ratio."""
    min_stations: Annotated[int, Field(ge=3)] = 3
    """Stations that must trigger together, and that must have a pick."""
    ar_order: Annotated[int, Field(ge=0, le=12)] = 4
    """Order of the picker's autoregressive models."""
    min_snr: PositiveFloat = 2.0
    """Least ratio of the RMS amplitudes after and before a pick."""
    picks: ConfigPath | None = None
    """Corrected picks to locate instead of detecting: an edited earthquake_picks.csv."""
    pick_uncertainty_s: PositiveFloat = 0.05
    """Standard error of those corrected picks that state none."""
    min_picks: Annotated[int, Field(ge=4)] = 6
    """P and S picks that an event must have left after outliers are rejected."""
    outlier_sigmas: Annotated[float, Field(ge=2)] = 3.5
    """A pick is rejected when its residual exceeds this many standard errors."""
    model_error_s: NonNegativeFloat = 0.05
    """Standard error of every predicted travel time."""
    model_error_fraction: Annotated[float, Field(ge=0, le=0.5)] = 0.02
    """A further standard error, as a share of the travel time."""
    margin_km: Annotated[float, Field(gt=0, le=1000)] | None = None
    """How far beyond the stations events are sought. Default: the network's width, 30 to 150."""
    max_depth_km: Annotated[float, Field(ge=1, le=800)] = 120.0
    """Floor of the search volume."""
    prior_depth_km: float = 15.0
    """Mean of the Gaussian prior on depth."""
    prior_depth_error_km: PositiveFloat = 50.0
    """Standard deviation of that prior."""
    max_error_km: PositiveFloat = 10.0
    """An event is rejected when the standard error of its epicentre exceeds this."""
    max_chance: PositiveShare = 1e-4
    """An event is rejected when unrelated triggers would fit as well this often."""
    min_picked_share: Share = 0.5
    """Least share of the working stations near an event that have a pick."""
    density_cell_deg: Annotated[float, Field(ge=0.001)] = 0.1
    """Side of the cells in which events are counted."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_span(self.start, self.end)
        if self.lta_s < 5 * self.sta_s:
            raise ValueError("lta_s must be at least five times sta_s")
        if self.sampling_rate_hz and self.sampling_rate_hz < 2 * self.band_hz[1]:
            raise ValueError("sampling_rate_hz must be at least twice the top of band_hz")
        return self
