"""Located events as tables: their columns, their names, the verdict on each, and their density."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays
from mpiapp.base.times import from_ns, names_by_time
from mpiapp.base.verdicts import KEPT, Sieve
from mpiapp.earthquakes.arrivals import PHASES, ArrivalTable
from mpiapp.earthquakes.detection import Event
from mpiapp.earthquakes.location import azimuthal_gap_deg, ellipsoid
from mpiapp.earthquakes.settings import EarthquakesSettings

OUTLIER, EVENT_REJECTED = "outlier", "event rejected"

_EVENT = np.dtype(
    [("time", np.int64)]
    + [(name, float) for name in ("latitude", "longitude", "depth_km", "magnitude")]
    + [(name, np.int64) for name in ("picks", "stations", "outliers")]
    + [(name, float) for name in ("rms_s", "gap_deg", "chance", "picked_share", "time_error_s")]
    + [(f"{axis}_error_km", float) for axis in ("east", "north", "depth")]
    + [(name, float) for name in ellipsoid(np.eye(3))]
    + [("on_edge", bool)]
)
_PICK = np.dtype(
    [("arrival", np.int64), ("time", np.int64)]
    + [(name, float) for name in ("uncertainty_s", "residual_s", "snr")]
    + [("used", bool)]
)


def to_records(events: Sequence[Event], zeros_ns: Sequence[int], volume: ArrivalTable) -> Arrays:
    """Return the rows of events and of their picks. Each event's seconds count from its zero."""
    event_rows = []
    pick_rows: list[tuple[object, ...]] = []
    for event, zero_ns in zip(events, zeros_ns, strict=True):
        picks, found = event.picks, event.hypocentre
        sites = np.unique(picks.arrivals[found.used] // 2)
        east, north, _ = (volume.sites_km[sites] - found.point).T
        event_rows.append(
            (
                zero_ns + round(found.origin_s * 1e9),
                *volume.frame.to_degrees(*found.point[:2]),
                found.point[2],
                event.magnitude,
                found.used.sum(),
                sites.size,
                (~found.used).sum(),
                np.sqrt(np.mean(found.residuals_s[found.used] ** 2)),
                azimuthal_gap_deg(np.degrees(np.arctan2(east, north))),
                event.chance,
                event.picked_share,
                found.time_error_s,
                *np.sqrt(np.diag(found.covariance_km2)),
                *ellipsoid(found.covariance_km2).values(),
                volume.on_edge(found.point),
            )
        )
        times_ns = zero_ns + np.round(picks.times_s * 1e9).astype(np.int64)
        columns = picks.arrivals, times_ns, picks.errors_s, found.residuals_s, picks.snr, found.used
        pick_rows += zip(*columns, strict=True)
    return {"events": np.array(event_rows, _EVENT), "picks": np.array(pick_rows, _PICK)}


def to_tables(
    parts: list[Arrays],
    station_ids: pd.Series,
    settings: EarthquakesSettings,
    names: Sequence[str] | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame, list[tuple[str, int]]]:
    """Return the events in order of time, their picks, and how many pass each test."""
    events = pd.DataFrame(np.concatenate([np.empty(0, _EVENT), *(p["events"] for p in parts)]))
    picks = pd.DataFrame(np.concatenate([np.empty(0, _PICK), *(p["picks"] for p in parts)]))
    owner = np.repeat(np.arange(len(events)), events["picks"] + events["outliers"])
    labels = np.array(names_by_time(events["time"].to_numpy()) if names is None else names, object)
    sieve = _judge(events, settings)
    pick_status = np.where(picks["used"], KEPT, OUTLIER)
    pick_table = pd.DataFrame(
        {
            "event": labels[owner],
            "station": station_ids.to_numpy(object)[picks["arrival"] // 2],
            "phase": np.array(PHASES, object)[picks["arrival"] % 2],
            "time": from_ns(picks["time"]),
            **{name: picks[name].round(5) for name in ("uncertainty_s", "residual_s", "snr")},
            "status": np.where(sieve.kept[owner], pick_status, EVENT_REJECTED).astype(object),
        }
    ).iloc[np.lexsort([picks["time"], owner, events["time"].to_numpy()[owner]])]
    events = events.drop(columns="on_edge").round(6).assign(time=from_ns(events["time"]))
    events.insert(0, "event", labels)
    events = events.assign(status=sieve.status).sort_values(
        "time", kind="stable", ignore_index=True
    )
    return events, pick_table.reset_index(drop=True), sieve.funnel


def density(events: pd.DataFrame, cell_deg: float) -> pd.DataFrame:
    """Return the centre and count of each occupied cell; cells are anchored at 0 N, 0 E."""
    cells = np.floor(events[["latitude", "longitude"]].to_numpy(float) / cell_deg + 1e-9)
    cells, counts = np.unique(cells, axis=0, return_counts=True)
    latitude, longitude = np.round((cells + 0.5) * cell_deg, 9).T
    return pd.DataFrame({"latitude": latitude, "longitude": longitude, "events": counts})


def _judge(events: pd.DataFrame, settings: EarthquakesSettings) -> Sieve:
    few = (events["picks"] < settings.min_picks) | (events["stations"] < settings.min_stations)
    silent = events["picked_share"] < settings.min_picked_share
    loose = np.hypot(events["east_error_km"], events["north_error_km"]) > settings.max_error_km
    sieve = Sieve(len(events))
    sieve.count("located")
    sieve.reject("with enough picks", few, "too few picks")
    sieve.reject(
        "with consistent picks", 2 * events["outliers"] > events["picks"], "picks disagree"
    )
    sieve.reject("beyond chance", events["chance"] > settings.max_chance, "may be chance")
    sieve.reject("seen by the nearer stations", silent, "nearer stations are silent")
    sieve.reject("inside the search volume", events["on_edge"], "on the edge of the search volume")
    sieve.reject("well located", loose, "poorly located")
    return sieve
