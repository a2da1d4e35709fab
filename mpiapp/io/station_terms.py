"""Tables that give something for each station: a gain, a delay, a clock's drift."""

from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats, Ints
from mpiapp.base.errors import InputError
from mpiapp.base.messages import listing
from mpiapp.io.stations import spellings
from mpiapp.io.tables import Column

STATION = Column("station", "text", ("sta", "id", "code", "name"))


def rows_by_station(table: pd.DataFrame, stations: pd.DataFrame, path: Path) -> list[Ints]:
    """Return the table's rows for each station, named as STA, NET.STA or NET.STA.LOC."""
    known = spellings(stations)
    unknown = table["station"][~table["station"].isin(np.ravel(known))]
    if len(unknown):
        raise InputError(
            f"{path}: there are no data of {listing(unknown)}; "
            f"the waveforms hold {listing(stations['id'])}"
        )
    return [np.flatnonzero(table["station"].isin(names)) for names in known]


def value_by_station(table: pd.DataFrame, name: str, stations: pd.DataFrame, path: Path) -> Floats:
    """Return each station's one value in a column; NaN for those that the table leaves out."""
    rows = rows_by_station(table, stations, path)
    for station, mine in zip(stations["id"], rows, strict=True):
        if mine.size > 1:
            raise InputError(f"{path}: {station} has more than one {name}")
    return np.array([table[name].iloc[mine[0]] if mine.size else np.nan for mine in rows])
