"""Sequences, their recurrence, and the stored pairs as tables."""

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats
from mpiapp.base.times import DAY_NS, to_ns
from mpiapp.earth.geometry import LocalFrame
from mpiapp.repeaters.pairs import Comparer

_SEQUENCE_TYPES = {
    "sequence": int,
    "events": int,
    **dict.fromkeys(["time", "last_time"], "datetime64[ns, UTC]"),
    **dict.fromkeys(["latitude", "longitude", "depth_km", "magnitude"], float),
    **dict.fromkeys(["recurrence_days", "recurrence_variation"], float),
}


def members(
    events: pd.DataFrame, sequences: list[list[int]], same_within_s: float
) -> tuple[pd.DataFrame, list[str]]:
    """Return the members of sequences with the time since the one before, and the duplicates.

    A member that follows another within `same_within_s` is one earthquake listed twice.
    """
    table = events.iloc[[row for rows in sequences for row in rows]]
    numbers = np.repeat(np.arange(1, len(sequences) + 1), [len(rows) for rows in sequences])
    table = table.assign(sequence=numbers)[["event", "time", "sequence", *events.columns[2:]]]
    twice = _intervals_days(table) * 86_400 <= same_within_s
    duplicates, table = table["event"][twice].tolist(), table[~twice]
    return table.assign(recurrence_days=_intervals_days(table)).reset_index(drop=True), duplicates


def summarize(repeaters: pd.DataFrame) -> pd.DataFrame:
    """Return one row a sequence: its span, centre, mean recurrence, and how that varies."""
    rows = []
    for number, own in repeaters.groupby("sequence"):
        centre, days = LocalFrame.around(own["latitude"], own["longitude"]), own["recurrence_days"]
        place = centre.latitude, centre.longitude, own["depth_km"].mean()
        recurrence = days.mean(), days.std() / days.mean()
        span = own["time"].min(), own["time"].max()
        rows.append((number, len(own), *span, *place, own["magnitude"].mean(), *recurrence))
    return pd.DataFrame(rows, columns=list(_SEQUENCE_TYPES)).astype(_SEQUENCE_TYPES)


def likeness(
    measures: Floats, comparer: Comparer, names: pd.Series, station_ids: pd.Series
) -> pd.DataFrame:
    """Return one row for each pair and station, with what the whole window gives."""
    _, pair, stations = comparer.tally(measures)
    linked = comparer.passes(measures) & (stations[pair] >= comparer.settings.min_stations)
    return _labels(measures, names, station_ids).assign(
        correlation=measures["correlation"],
        coherence=measures["coherence"],
        lag_s=measures["lag_s"],
        links=linked,
    )


def differential_times(
    measures: Floats, least: float, names: pd.Series, station_ids: pd.Series
) -> pd.DataFrame:
    """Return one row for each pair, station and phase whose own window correlates at `least`."""
    rows, phases = np.nonzero(measures["phase_correlation"] >= least)
    return _labels(measures[rows], names, station_ids).assign(
        phase=np.array(["P", "S"], object)[phases],
        differential_time_s=measures["phase_lag_s"][rows, phases].astype(float),
        correlation=measures["phase_correlation"][rows, phases],
        coherence=measures["coherence"][rows],
    )


def _labels(measures: Floats, names: pd.Series, station_ids: pd.Series) -> pd.DataFrame:
    events = {key: names.to_numpy(object)[measures[key]] for key in ("event_1", "event_2")}
    return pd.DataFrame({**events, "station": station_ids.to_numpy(object)[measures["site"]]})


def _intervals_days(table: pd.DataFrame) -> Floats:
    days = np.full(len(table), np.nan)
    follows = np.diff(table["sequence"]) == 0
    days[1:] = np.where(follows, np.diff(to_ns(table["time"])) / DAY_NS, np.nan)
    return days
