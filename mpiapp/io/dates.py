"""Read times as people spell them."""

import re
from typing import Any

import pandas as pd

from mpiapp.base.errors import InputError

_YEAR_LAST = r"^(\d{1,2})([/.-])(\d{1,2})[/.-](\d{4}|\d{2})(?!\d)"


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
