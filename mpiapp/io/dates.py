"""Read times as people spell them."""

import re
import warnings
from datetime import UTC, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import pandas as pd

from mpiapp.base.errors import InputError

_YEAR_LAST = r"^(\d{1,2})([/.-])(\d{1,2})[/.-](\d{4}|\d{2})(?!\d)"
# Only names with one meaning: CST, IST and BST have several.
ZONE_HOURS = {
    **dict.fromkeys(["UTC", "UT", "GMT", "Z", "TU", "ZULU", "WET"], 0),
    **{"JST": 9, "KST": 9, "NZST": 12, "NZDT": 13, "AEST": 10, "AEDT": 11, "AWST": 8, "WIB": 7},
    **{"CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "TRT": 3, "PHT": 8, "SGT": 8, "HKT": 8},
    **{"PST": -8, "PDT": -7, "MST": -7, "MDT": -6, "EST": -5, "EDT": -4, "HST": -10},
    **{"AKST": -9, "AKDT": -8, "CLT": -4, "CLST": -3, "PET": -5, "COT": -5, "ECT": -5},
}
_OFFSET = re.compile(r"(?:UTC?|GMT)?\s*([-+])\s*(\d{1,2})(?::?(\d\d)|(\.\d+))?\s*H?")
_OWN_ZONE = r"\d:\d\d.*(?:Z|[-+]\d\d(?::?\d\d)?)\s*$|T\d{4,}.*(?:Z|[-+]\d\d(?::?\d\d)?)\s*$"
_NAMED_ZONE = (
    r"(:\d\d(?:[.,]\d+)?(?: ?[AaPp][Mm])?)\s*\(?"
    r"((?![AaPp][Mm]\b)[A-Za-z]{2,5}(?:[-+][\d:]+)?)\)?$"
)
_SECOND_60 = r"(\d:\d\d:|T\d{4})60(?!\d)"
_HOUR_24 = r"([T ])24(:00(?::00(?:\.0*)?)?(?![\d:.]))"


def zone_of(text: str) -> tzinfo | None:
    """Return the zone that a text names: JST, UTC+9, -06:00 or America/Mexico_City."""
    name = text.strip(" ()[]").replace("\N{MINUS SIGN}", "-")
    if name.upper() in ZONE_HOURS:
        return timezone(timedelta(hours=ZONE_HOURS[name.upper()]))
    if (offset := _OFFSET.fullmatch(name.upper())) and int(offset[2]) <= 14:
        hours = int(offset[2]) + int(offset[3] or 0) / 60 + float(offset[4] or 0)
        return timezone(timedelta(hours=hours if offset[1] == "+" else -hours))
    try:
        return ZoneInfo(name) if re.fullmatch(r"[A-Z]\w+(/[A-Z][\w-]+)+", name) else None
    except (ZoneInfoNotFoundError, OSError):
        return None


def to_utc(clock_times: pd.Series, zone: tzinfo, where: str) -> pd.Series:
    """Return times that were read as UTC, but are those of a zone's clocks."""
    if zone == UTC:
        return clock_times
    local = clock_times.dt.tz_localize(None).dt.tz_localize(
        zone, ambiguous="NaT", nonexistent="NaT"
    )
    if (unclear := local.isna() & clock_times.notna()).any():
        raise InputError(
            f"{where}: line {unclear.idxmax()} falls where the clocks of {zone} change; use UTC"
        )
    return local.dt.tz_convert("UTC")


def parse_times(
    cells: pd.Series, where: str, zone: tzinfo = UTC, day_first: bool | None = None
) -> pd.Series:
    """Return UTC timestamps, NaT where a cell is no time. A day that may be a month is refused.

    `zone` holds for the cells that state none.
    """
    times = _parse(cells, format="ISO8601")
    # A bare year passes for ISO 8601, but here it is some other number.
    times[cells.str.len() < 8] = pd.NaT
    rest = cells[times.isna()].str.strip()
    if not rest.empty:
        rest = _with_offsets(rest, where)
        times[rest.index] = _parse_unusual(rest, where, day_first)
    if zone == UTC:
        return times
    has_own = cells.str.contains(_OWN_ZONE)
    has_own[rest.index] = rest.str.contains(_OWN_ZONE)
    return times.where(has_own, to_utc(times.where(~has_own), zone, where))


def _with_offsets(cells: pd.Series, where: str) -> pd.Series:
    """Turn a zone's name after a time into an offset. Left to the parser, GMT+9 would be -9."""

    def as_offset(found: re.Match[str]) -> str:
        if found[2].upper() in ("AM", "PM"):
            return found[0]
        if (zone := zone_of(found[2])) is None or (shift := zone.utcoffset(None)) is None:
            raise InputError(
                f"{where}: {found[2]} is not one known zone; write an offset, as +09:00"
            )
        minutes = round(shift.total_seconds() / 60)
        return (
            f"{found[1]}{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
        )

    return cells.str.replace(_NAMED_ZONE, as_offset, regex=True)


def _parse_unusual(cells: pd.Series, where: str, day_first: bool | None) -> pd.Series:
    is_number = cells.str.fullmatch(r"[-+]?\d*[.,]?\d*|[\d:.,]*:[\d:.,]*")
    rest = cells.where((cells.str.len() >= 6) & ~is_number, "")
    rest = rest.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    rest = rest.str.replace(r"^(\d{4})[年.](\d\d?)[月.](\d\d?)日?", r"\1-\2-\3", regex=True)
    # Locators round 59.996 s up to 60.00, and leap seconds are written so too.
    late_s = rest.str.count(_SECOND_60) + 86_400 * rest.str.count(_HOUR_24)
    rest = rest.str.replace(_SECOND_60, r"\g<1>59", regex=True)
    rest = rest.str.replace(_HOUR_24, r"\g<1>00\2", regex=True)
    fields = rest.str.extract(_YEAR_LAST).dropna()
    first, second = fields[0].astype(int), fields[2].astype(int)
    month_first = bool((second > 12).any()) or day_first is False
    day_first = bool((first > 12).any() or (fields[1] == ".").any() or day_first)
    if (fields[3].str.len() == 2).any() or (day_first == month_first and (first != second).any()):
        raise InputError(
            f"{where}: in {rest[fields.index[0]]!r} the order of day, month and year is not "
            "certain; write dates as 2005-03-19"
        )
    year_first = r"\4-\3-\1" if day_first else r"\4-\1-\3"
    rest = rest.str.replace(re.compile(_YEAR_LAST), year_first, regex=True)
    ordinal = rest.str.extract(r"^(\d{4})[-.,/](\d{3})(?:[T ,.:]+(\d.*))?$").dropna(subset=[0])
    if len(ordinal):
        days = pd.to_datetime(ordinal[0] + ordinal[1], format="%Y%j", errors="coerce")
        rest[ordinal.index] = (days.dt.strftime("%Y-%m-%d ") + ordinal[2].fillna("")).fillna("")
    rest = rest.where(rest.str.contains(r"\d{4}"), "")
    times = _parse(rest, format="ISO8601")
    # Year first means month second; the lenient parser would swap an impossible pair.
    lenient = times.isna() & (rest != "") & ~rest.str.match(r"\d{4}[-/](1[3-9]|[2-9]\d)")
    times[lenient] = _parse(rest[lenient], format="mixed")
    return times + pd.to_timedelta(late_s, unit="s")


def _parse(cells: pd.Series, **options: Any) -> pd.Series:
    # pandas 2 gives a time with no zone that of the row before it.
    if pd.__version__.startswith("2.") and (zoned := cells.str.contains(_OWN_ZONE)).nunique() > 1:
        parts = [_parse(cells[zoned == kind], **options) for kind in (False, True)]
        return pd.concat(parts).reindex(cells.index)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        times = pd.to_datetime(cells, utc=True, errors="coerce", **options)
    return times.where(times.dt.year.between(1700, 2250)).dt.as_unit("ns")
