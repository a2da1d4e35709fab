"""Building blocks of the config, and the sections that all workflows share.

The docstring under a field is its entry in `mpiapp init` and in the config reference.
"""

import os
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    SerializerFunctionWrapHandler,
    ValidationInfo,
    model_serializer,
    model_validator,
)

MAX_GRID_NODES = 50_000_000
HIGHEST_KM, DEEPEST_KM = -9, 800


class Section(BaseModel):
    """A table of the config file."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, use_attribute_docstrings=True, allow_inf_nan=False
    )


class CalibratedSection(Section):
    """A section with keys that act otherwise when set than when left alone."""

    _ONLY_IF_SET: ClassVar[tuple[str, ...]] = ()

    @model_serializer(mode="wrap")
    def _without_unset(self, handler: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Leave those out, or a run's stored config would fix them."""
        unset = set(self._ONLY_IF_SET) - self.model_fields_set
        return {key: value for key, value in handler(self).items() if key not in unset}


def _from_config_folder(path: Path, info: ValidationInfo) -> Path:
    folder = (info.context or {}).get("folder", Path.cwd())
    return Path(os.path.normpath(folder / path.expanduser()))


def _date_as_midnight(value: Any) -> Any:
    is_date = isinstance(value, date) and not isinstance(value, datetime)
    return datetime(value.year, value.month, value.day) if is_date else value


def _in_utc(time: datetime) -> datetime:
    if not 1900 <= time.year <= 2200:
        raise ValueError("the year must lie between 1900 and 2200")
    return time.replace(tzinfo=UTC) if time.tzinfo is None else time.astimezone(UTC)


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("the first value must be below the second")
    return pair


ConfigPath = Annotated[Path, AfterValidator(_from_config_folder)]
UtcTime = Annotated[datetime, BeforeValidator(_date_as_midnight), AfterValidator(_in_utc)]
Range = Annotated[tuple[float, float], AfterValidator(_ascending)]
Band = Annotated[tuple[PositiveFloat, PositiveFloat], AfterValidator(_ascending)]
Axis = tuple[float, float, PositiveFloat]
Dip = Annotated[float, Field(ge=0, le=90)]
Share = Annotated[float, Field(ge=0, le=1)]
PositiveShare = Annotated[float, Field(gt=0, le=1)]
ShareBelowOne = Annotated[float, Field(ge=0, lt=1)]
OpenShare = Annotated[float, Field(gt=0, lt=1)]


def require_span(start: datetime | None, end: datetime | None) -> None:
    """Refuse a span of time that is given and empty."""
    if start and end and start >= end:
        raise ValueError("start must be before end")


def require_depths(top_km: float, bottom_km: float) -> None:
    """Refuse source depths that have the wrong sign or are in metres."""
    if top_km < HIGHEST_KM:
        raise ValueError(f"a depth of {top_km:g} km is in the air: depth is positive down")
    if bottom_km > DEEPEST_KM:
        raise ValueError(f"a depth of {bottom_km:g} km is too deep: is it in metres?")


def axis_length(axis: Axis) -> int:
    """Return the number of values from first to last; a rounded step does not lose the last."""
    first, last, step = axis
    return int(min((last - first) / step + 1e-6, 1e15)) + 1


class DataSettings(Section):
    """The seismic data that the workflows share."""

    waveforms: ConfigPath | None = None
    """SDS root, folder, file or glob, in any format that ObsPy reads."""
    stations: ConfigPath | None = None
    """StationXML, tables, RESP or SAC pole-zero files (file, folder or glob). Optional with SAC."""
    velocity_model: ConfigPath | None = None
    """A table, or a file of TauP (.tvel, .nd), model96, NonLinLoc or VELEST."""
    velocity_between_depths: Literal["gradient", "constant"] = "gradient"
    """Whether the rows of a model table are joined by gradients or are the tops of layers."""
    start: UtcTime | None = None
    """Start of the study, UTC. Default: where the archive starts."""
    end: UtcTime | None = None
    """End of the study, UTC, exclusive. Default: where the archive ends."""
    channels: tuple[str, ...] = ("*",)
    """Patterns of the channels to use, as NET.STA.LOC.CHA, such as "TO.*.HH?"."""
    exclude_channels: tuple[str, ...] = ()
    """Patterns of the channels to leave out."""
    remove_response: bool = True
    """Convert to m/s when the station files hold responses; channels without one are skipped."""
    flat_s: PositiveFloat = 1.0
    """Samples equal for this long are a filled gap. Above 1, shorter drop-outs go unmasked."""

    @model_validator(mode="after")
    def _check_span(self) -> Self:
        require_span(self.start, self.end)
        return self


class GridSettings(Section):
    """Possible source positions, each axis as [first, last, step]."""

    latitude: Axis
    """Degrees north."""
    longitude: Axis
    """Degrees east, from west to east; it may cross 180."""
    depth_km: Axis
    """Below sea level, positive down."""

    @property
    def axes(self) -> tuple[Axis, Axis, Axis]:
        """The three axes, with longitudes that rise across 180 degrees."""
        west, east, step = self.longitude
        return self.latitude, (west, east + 360 if east < west else east, step), self.depth_km

    @model_validator(mode="after")
    def _check_axes(self) -> Self:
        (south, north, _), (west, east, _), (top, bottom, _) = self.axes
        if max(abs(south), abs(north)) > 90:
            raise ValueError("latitude lies outside -90 to 90: are latitude and longitude swapped?")
        require_depths(min(top, bottom), bottom)
        if south > north or top > bottom or east - west > 180:
            raise ValueError("each axis is [first, last, step], with first at most last")
        nodes = axis_length(self.axes[0]) * axis_length(self.axes[1]) * axis_length(self.axes[2])
        if nodes > MAX_GRID_NODES:
            raise ValueError(
                f"{nodes:,} nodes exceed the limit of {MAX_GRID_NODES:,}: use larger steps"
            )
        return self


class ParallelSettings(Section):
    """How the work is shared out. No key here changes a catalog."""

    shards: PositiveInt | None = None
    """Ranks that share one day, splitting the grid and the templates. Default: from the work."""
    threads: PositiveInt | None = None
    """Threads of each rank. Default: the rank's share of the cores that it may use."""
    memory_gib: PositiveFloat = 2.0
    """Memory budget of each rank."""
    device: Literal["auto", "cpu", "gpu"] = "auto"
    """Where the beam and the matched filter run."""


class DownloadSettings(Section):
    """What `mpiapp download` fetches into the paths of [data], from its start to its end."""

    service: str
    """An FDSN data centre by its name in ObsPy, such as "EARTHSCOPE", or its URL."""
    network: str
    """Network codes, with commas between."""
    stations: tuple[str, ...] = ("*",)
    """Station codes or patterns."""
    location: str = "*"
    """Location codes or patterns, with commas between; "--" is the empty one."""
    channels: str = "HH?"
    """Channel codes or patterns, with commas between."""
    retries: Annotated[int, Field(ge=0, le=10)] = 4
    """Further tries of a request that fails."""
    retry_wait_s: NonNegativeFloat = 5
    """The wait before the first retry; it doubles each time."""
    timeout_s: PositiveFloat = 120
    """How long the service may stay silent."""
    connections: Annotated[int, Field(ge=1, le=8)] = 3
    """Requests at a time. Data centres limit this."""
