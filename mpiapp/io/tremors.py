"""Catalogs of tremors that users bring, read by the same rules for every workflow."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from mpiapp.base.errors import InputError
from mpiapp.io.events import read_places
from mpiapp.io.tables import Column, refuse_rows

_COLUMNS = (
    Column("start", "time", ("start_time", "begin", "onset"), required=False),
    Column("end", "time", ("end_time", "stop"), required=False),
    Column("duration_s", aliases=("duration", "dur_s", "duration_sec", "duracion"), required=False),
    Column(
        "magnitude", aliases=("me", "mag", "energy_magnitude", "mw"), unit="mag", required=False
    ),
    Column("amplitude", aliases=("amp",), required=False),
)


def read_tremor_table(path: Path, needed: Sequence[str]) -> pd.DataFrame:
    """Return the kept rows, each with the `needed` values. A missing time is the span's middle."""
    table = read_places(path, _COLUMNS)
    if "start" in table:
        given_s = table.reindex(columns=["duration_s"])["duration_s"]
        if "end" in table:
            given_s = given_s.fillna((table["end"] - table["start"]).dt.total_seconds())
        middle = table["start"] + pd.to_timedelta(given_s.fillna(0) / 2, "s")
        table = table.assign(duration_s=given_s, time=table.get("time", middle).fillna(middle))
    for name in needed:
        if name not in table:
            raise InputError(f"{path}: no column named {'start or ' * (name == 'time')}{name}")
        refuse_rows(table[name].isna(), path, f"the {name} is missing")
    return table
