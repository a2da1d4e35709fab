"""The [residuals] section of the config."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mpiapp.base.settings import ConfigPath, Range, Section

UNITS = {"gravity": "mGal", "bathymetry": "m"}
"""The grids, and the units that they are given in."""
KINDS = {"tremors": "tremor", "repeaters": "repeater", "earthquakes": "earthquake"}
"""The keys that name events, and what one of each is called."""


class ResidualsSettings(Section):
    """Gravity and bathymetry less their average across the trench (Plata-Martinez et al. 2021)."""

    trench: ConfigPath | None = None
    """The trench's points in order: a table, or longitude and latitude as for GMT. Required."""
    bathymetry: ConfigPath | None = None
    """NetCDF grid of elevation in m. "file.nc?name" picks one of several variables."""
    gravity: ConfigPath | None = None
    """NetCDF grid of gravity anomalies in mGal. At least one of the two grids is required."""
    latitude: Range | None = None
    """South and north edge of the region. Default: the whole trench, as far as the grids go."""
    longitude: tuple[float, float] | None = None
    """West and east edge of the region; it may cross 180."""
    dip_azimuth_deg: float | None = None
    """Roughly where the upper plate lies from the trench. Default: the higher side."""
    distance_km: Range = (-150.0, 300.0)
    """Reach of the profiles: negative on the incoming plate, positive on the upper plate."""
    profile_spacing_km: Annotated[float, Field(ge=0.5)] = 25.0
    """Distance between profiles along the trench."""
    average: Literal["mean", "median"] = "mean"
    """How profiles are stacked. The median keeps a large seamount out of a short trench's stack."""
    tremors: ConfigPath | None = None
    """Table or QuakeML of tremors. Default: from [tremor]."""
    earthquakes: ConfigPath | None = None
    """Table or QuakeML of earthquakes. Default: from [earthquakes]."""
    repeaters: ConfigPath | None = None
    """Table or QuakeML of repeaters. Default: from [repeaters]."""
    distance_bin_km: Annotated[float, Field(ge=0.1)] = 5.0
    """Width of the bins in which events are counted against distance from the trench."""
    count_along_km: Range | None = None
    """Count only the events in this stretch of `along_km`. Default: all."""
    silent_ratio: Annotated[float, Field(ge=0, le=0.5)] = 0.1
    """A silent zone has at most this share of the events in an equal width on either side."""

    @model_validator(mode="after")
    def _check_inputs(self) -> Self:
        if not self.trench:
            raise ValueError("trench is missing")
        if not (self.bathymetry or self.gravity):
            raise ValueError("give bathymetry, gravity or both")
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("a region needs both latitude and longitude")
        if self.latitude and max(map(abs, self.latitude)) > 90:
            raise ValueError("latitude lies outside -90 to 90: are latitude and longitude swapped?")
        if self.longitude and not 0 < (self.longitude[1] - self.longitude[0]) % 360 <= 180:
            raise ValueError("longitude is [west, east], at most 180 degrees apart")
        if max(map(abs, self.distance_km)) > 2000:
            raise ValueError("distance_km reaches over 2,000 km: is it in metres?")
        return self
