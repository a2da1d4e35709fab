"""Catalogs of origins that users bring: a table or QuakeML."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.base.errors import InputError
from mpiapp.base.settings import require_depths
from mpiapp.base.times import from_ns
from mpiapp.io.remarks import remark, understood
from mpiapp.io.tables import (
    DEPTH,
    LATITUDE,
    LONGITUDE,
    MAGNITUDE,
    STATUS,
    TIME,
    Column,
    first_and_last,
    parse_table,
    without_rejected,
)
from mpiapp.io.text import read_text

_EVENT = Column(
    "event",
    "text",
    ("event_id", "id", "evid", "eqid", "public_id", "family", "name"),
    required=False,
)


def read_events(path: Path) -> pd.DataFrame:
    """Return event, time, latitude, longitude, depth_km and magnitude (or NaN) of the kept rows."""
    text = read_text(path)
    if text.lstrip().startswith("<"):
        events = _read_quakeml(path)
    else:
        columns = [_EVENT, TIME, LATITUDE, LONGITUDE, DEPTH, MAGNITUDE.optional, STATUS]
        events = parse_table(text, path, columns).reset_index(drop=True)
        remark_on_dates_alone(events["time"], path)
        # A family's name, in a catalog without a header, is no name of an event.
        if events.attrs["guessed"] and "event" in events and events["event"].duplicated().any():
            del events["event"]
    if "event" not in events:
        events.insert(0, "event", "")
    unnamed = events["event"] == ""
    events.loc[unnamed, "event"] = [f"E{row + 1:04d}" for row in np.flatnonzero(unnamed)]
    events = without_rejected(events, path).reset_index(drop=True)
    if "magnitude" not in events:
        events["magnitude"] = np.nan
    if (twice := events["event"].duplicated()).any():
        raise InputError(f"{path}: two events are named {events['event'][twice].iloc[0]}")
    check_depths(events["depth_km"], path)
    return events


def read_places(path: Path, more: Sequence[Column] = ()) -> pd.DataFrame:
    """Return the kept rows with whatever they have of a name, a time, a place and `more`."""
    if (text := read_text(path)).lstrip().startswith("<"):
        return read_events(path)
    name = Column("event", "text", ("event_id", "id", "evid", "tremor"))
    columns = [c.optional for c in (name, STATUS, TIME, LATITUDE, LONGITUDE, DEPTH, *more)]
    return without_rejected(parse_table(text, path, columns, ("longitude", "latitude")), path)


def remark_on_dates_alone(times: pd.Series, path: Path) -> None:
    """Say so if no event has a time of day: its column may have gone unseen."""
    if len(times) > 1 and (times == times.dt.normalize()).all():
        remark(f"{path}: every time is 00:00; if a column holds the time of day, name it time")


def check_depths(depths_km: pd.Series, path: Path) -> None:
    """Refuse source depths that have the wrong sign or are in metres."""
    try:
        require_depths(depths_km.min(), depths_km.max())
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _read_quakeml(path: Path) -> pd.DataFrame:
    import obspy

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            catalog = obspy.read_events(file)
    except Exception as error:
        raise InputError(f"{path}: not readable as QuakeML: {error}") from None
    rows = []
    for event in catalog:
        origin = event.preferred_origin() or next(iter(event.origins), None)
        if event.event_type == "not existing":
            remark(f"{path}: {_name(str(event.resource_id))} is marked as not existing: left out")
            continue
        needed = ("time", "latitude", "longitude", "depth")
        if origin is None or any(origin[field] is None for field in needed):
            raise InputError(f"{path}: event {event.resource_id} has no complete origin")
        size = event.preferred_magnitude() or next(iter(event.magnitudes), None)
        name = _name(str(event.resource_id))
        place = (origin.latitude, origin.longitude, origin.depth / 1000)
        rows.append((name, origin.time.ns, *place, size.mag if size else np.nan))
    names = ["event", "time", "latitude", "longitude", "depth_km", "magnitude"]
    events = pd.DataFrame(rows, columns=names).astype(dict.fromkeys(names[2:], float))
    events = events.assign(time=from_ns(events["time"]))
    understood(path, lambda: first_and_last(events))
    return events


def _name(resource: str) -> str:
    """Return the event's own part of an address, which may be a query to a web service."""
    if query := re.search(r"(?i)[?&;](?:event_?id|evid|id)=([^&;#]+)", resource):
        return query[1]
    return re.split("[/=]", resource.split("&")[0].rstrip("/"))[-1]
