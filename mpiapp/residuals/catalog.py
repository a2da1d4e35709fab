"""The events counted against distance from the trench, and the silent zones."""

import numpy as np
import pandas as pd

from mpiapp.base.verdicts import kept_rows
from mpiapp.residuals.settings import KINDS, ResidualsSettings
from mpiapp.residuals.silence import silent_zones


def count_by_distance(events: pd.DataFrame, settings: ResidualsSettings) -> pd.DataFrame:
    """Return from_km, to_km, the count of each kind, and `events`: each event counted once."""
    low_km, high_km = settings.distance_km
    width_km = settings.distance_bin_km
    edges_km = np.arange(np.floor(low_km / width_km), np.ceil(high_km / width_km) + 1) * width_km
    counted = kept_rows(events)
    if settings.count_along_km:
        counted = counted[counted["along_km"].between(*settings.count_along_km)]
    quakes = counted["kind"] == "earthquake"
    listed_twice = (counted["kind"] == "repeater") & counted["time"].isin(
        counted["time"][quakes].dropna()
    )
    chosen = {name: counted["kind"] == kind for name, kind in KINDS.items()}
    counts = {
        name: np.histogram(counted["distance_km"][rows], edges_km)[0]
        for name, rows in {**chosen, "events": ~listed_twice}.items()
    }
    return pd.DataFrame({"from_km": edges_km[:-1], "to_km": edges_km[1:], **counts})


def silent_zone_table(counts: pd.DataFrame, ratio: float) -> pd.DataFrame:
    """Return from_km, to_km, events and events_beside of each silent zone."""
    occupied = np.flatnonzero(counts["events"])
    counts = counts.iloc[occupied[0] : occupied[-1] + 1] if occupied.size else counts.iloc[:0]
    zones = silent_zones(counts["events"].to_numpy(), ratio)
    first, stop, inside, beside = np.array(zones, np.int64).reshape(-1, 4).T
    return pd.DataFrame(
        {
            "from_km": counts["from_km"].to_numpy()[first],
            "to_km": counts["to_km"].to_numpy()[stop - 1],
            "events": inside,
            "events_beside": beside,
        }
    )
