"""Read times as people spell them, and convert between timestamps and nanoseconds."""

import re
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Ints
from mpiapp.base.errors import InputError

SECOND_NS = 1_000_000_000
DAY_NS = 86_400 * SECOND_NS

_YEAR_LAST = r"^(\d{1,2})([/.-])(\d{1,2})[/.-](\d{4}|\d{2})(?!\d)"


def to_ns(times: Any) -> Ints:
    """Return a column of timestamps as int64 nanoseconds since 1970."""
    return pd.DatetimeIndex(times).as_unit("ns").asi8


def from_ns(times_ns: Any) -> pd.DatetimeIndex:
    """Return nanoseconds since 1970 as UTC timestamps: the type of every time column."""
    return pd.DatetimeIndex(np.asarray(times_ns, np.int64).view("datetime64[ns]"), tz="UTC")


def instant_ns(time: datetime) -> int:
    """Return one time as nanoseconds since 1970."""
    return int(pd.Timestamp(time).as_unit("ns").value)


def iso(time_ns: int) -> str:
    """Return one time in ISO 8601, to the second."""
    return str(np.datetime64(int(time_ns), "ns").astype("datetime64[s]"))


def names_by_time(times_ns: Ints) -> list[str]:
    """Return names such as 20050320T003451, which stay as they are when days are added."""
    stamps = pd.Series(from_ns(times_ns).strftime("%Y%m%dT%H%M%S"), dtype=object)
    repeats = stamps.groupby(stamps).cumcount()
    return [f"{s}_{n + 1}" if n else s for s, n in zip(stamps, repeats, strict=True)]


def parse_times(cells: pd.Series, where: str) -> pd.Series:
    """Return UTC timestamps, NaT where a cell is no time. A day that may be a month is refused."""
    times = _parse(cells, format="ISO8601")
    # A bare year passes for ISO 8601, but here it is some other number.
    times[cells.str.len() < 8] = pd.NaT
    rest = cells[times.isna()].str.strip()
    rest = rest[(rest.str.len() >= 6) & ~rest.str.fullmatch(r"[-+]?\d*[.,]?\d*|[\d:.,]*:[\d:.,]*")]
    if rest.empty:
        return times
    rest = rest.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    fields = rest.str.extract(_YEAR_LAST).dropna()
    first, second = fields[0].astype(int), fields[2].astype(int)
    day_first = bool((first > 12).any() or (fields[1] == ".").any())
    month_first = bool((second > 12).any())
    if (fields[3].str.len() == 2).any() or (day_first == month_first and (first != second).any()):
        raise InputError(
            f"{where}: in {rest[fields.index[0]]!r} the order of day, month and year is not "
            "certain; write dates as 2005-03-19"
        )
    year_first = r"\4-\3-\1" if day_first else r"\4-\1-\3"
    rest = rest.str.replace(re.compile(_YEAR_LAST), year_first, regex=True)
    times[rest.index] = _parse(rest.where(rest.str.contains(r"\d{4}"), ""), format="mixed")
    return times


def _parse(cells: pd.Series, **options: Any) -> pd.Series:
    times = pd.to_datetime(cells, utc=True, errors="coerce", **options)
    return times.where(times.dt.year.between(1700, 2250)).dt.as_unit("ns")
