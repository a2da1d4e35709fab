"""Timestamps, and the nanoseconds since 1970 that arrays hold."""

from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Ints

SECOND_NS = 1_000_000_000
HOUR_NS = 3600 * SECOND_NS
DAY_NS = 24 * HOUR_NS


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
