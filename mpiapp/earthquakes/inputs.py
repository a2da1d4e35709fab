"""Picks that a user has corrected, or made elsewhere."""

from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.base.errors import InputError
from mpiapp.base.messages import listing
from mpiapp.base.times import to_ns
from mpiapp.earthquakes.catalog import EVENT_REJECTED
from mpiapp.earthquakes.location import FEWEST_PICKS
from mpiapp.io.stations import spellings
from mpiapp.io.tables import STATUS, Column, read_table

_COLUMNS = [
    Column("event", "text", ("event_id", "evid")),
    Column("station", "text", ("station_id", "sta")),
    Column("phase", "text", ("phase_hint", "phase_type")),
    Column("time", "time", ("pick_time", "arrival_time", "phase_time", "datetime")),
    Column("uncertainty_s", aliases=("uncertainty", "pick_error", "error_s"), required=False),
    Column("snr", required=False),
    STATUS,
]
_PHASE_NUMBERS = {f"{p}{path}": n for n, p in enumerate("PS") for path in ("", "G", "N", "B")}


def read_picks(
    path: Path, stations: pd.DataFrame, uncertainty_s: float
) -> tuple[pd.DataFrame, list[str]]:
    """Return event, arrival, time_ns, uncertainty_s and snr, and notes on what is left out."""
    table = read_table(path, _COLUMNS).reindex(columns=[column.name for column in _COLUMNS])
    table = table[table["status"] != EVENT_REJECTED]
    phases = table["phase"].map(lambda name: _PHASE_NUMBERS.get(name.upper(), -1))
    _refuse(path, table, phases < 0, "phase", "is neither P nor S")
    _refuse(path, table, table["uncertainty_s"] <= 0, "uncertainty_s", "is not positive")
    rows = {name: _station_rows(name, stations) for name in table["station"].unique()}
    matches = table["station"].map(lambda name: len(rows[name]))
    _refuse(path, table, matches > 1, "station", "fits several stations: write NET.STA.LOC")
    unknown = listing(table["station"][matches == 0])
    if unknown and not matches.any():
        raise InputError(
            f"{path}: no station is known. It names {unknown}; "
            f"the waveforms hold {listing(stations['id'])}"
        )
    notes = [f"{path}: picks skipped at unknown stations: {unknown}"] if unknown else []
    table, phases = table[matches == 1], phases[matches == 1]
    picks = pd.DataFrame(
        {
            "event": table["event"],
            "arrival": (table["station"].map(lambda name: 2 * rows[name][0]) + phases).astype(int),
            "time_ns": to_ns(table["time"]),
            "uncertainty_s": table["uncertainty_s"].fillna(uncertainty_s),
            "snr": table["snr"],
        }
    )
    twice = picks.duplicated(["event", "arrival"])
    _refuse(path, table, twice, "station", "has this phase twice in one event")
    few = picks.groupby("event")["arrival"].transform("size") < FEWEST_PICKS
    if few.any():
        notes.append(
            f"{path}: not located, with under {FEWEST_PICKS} picks: {listing(picks['event'][few])}"
        )
    return picks[~few], notes


def _station_rows(name: str, stations: pd.DataFrame) -> list[int]:
    """Match NET.STA.LOC, or else NET.STA, or else the bare code."""
    for spelling in np.transpose(spellings(stations)):
        if (found := np.flatnonzero(spelling == name)).size:
            return found.tolist()
    return []


def _refuse(path: Path, table: pd.DataFrame, bad: pd.Series, column: str, cause: str) -> None:
    if bad.any():
        line = bad.idxmax()
        raise InputError(f"{path}, line {line}: {column} {table[column][line]} {cause}")
