"""Find a time in a table: in one column, as a date and a clock, or split over several."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, tzinfo
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.base.errors import InputError
from mpiapp.io.dates import parse_times, to_utc, zone_of
from mpiapp.io.headers import Column, header_key, readings
from mpiapp.io.remarks import remark

_ROLES = {
    "whole": ("datetime", "timestamp", "fechahora", "fechayhora", "dateandtime"),
    "clock": ("time", "timeofday", "hhmmss", "hhmmssss", "hms", "heure", "tiempo", "clock"),
    "date": ("date", "fecha", "yyyymmdd", "ymd", "datum"),
    "year": ("year", "yr", "yyyy", "yy", "ano", "anio"),
    "month": ("month", "mon", "mo", "mes"),
    "day": ("day", "dy", "dd", "da", "dia"),
    "ordinal": ("doy", "dayofyear", "jday", "julday", "julianday", "yday", "dayofyr"),
    "hour": ("hour", "hr", "hh", "hora", "hours"),
    "minute": ("minute", "min", "mn", "mi", "minuto", "minutes"),
    "second": ("second", "sec", "ss", "sc", "seconds", "segundo", "seg", "secs"),
    "of_day": ("sofday", "secofday", "secondofday", "secondsofday", "sod"),
    "milli": ("msec", "millisecond", "milliseconds"),
    "micro": ("usec", "microsecond", "microseconds"),
    "zone": ("timezone", "tz", "utcoffset"),
}
_ROLE_OF = {word: role for role, words in _ROLES.items() for word in words}
# Letters count only in their place: mm is the month after a year, the minute after an hour.
_NEXT = {
    "year": ("month", "m", "mm"),
    "month": ("day", "d"),
    "day": ("hour", "h"),
    "ordinal": ("hour", "h"),
    "date": ("hour", "h"),
    "hour": ("minute", "m", "mm"),
    "minute": ("second", "s"),
    "second": ("milli", "ms"),
}
_PARTS_S = {"hour": 3600, "minute": 60, "second": 1, "milli": 1e-3, "micro": 1e-6}
_BELOW = {
    "hour": 24.001,
    "minute": 60.001,
    "second": 61,
    "milli": 1000,
    "micro": 1e6,
    "of_day": 86_401,
}
_FORMAT = re.compile(r"(?i)(?:[ymdhsftaj]+|iso ?8601|iso)?(?:[-/:. ]+[ymdhsftaj]*)*")
_DATE_PATTERN = re.compile(r"(?i)y{3,4}\Wmm\Wdd|(dd\Wmm|mm\Wdd)\Wyyyy")
_CLOCK = r"\s*\d{1,2}:\d\d(:\d\d([.,]\d*)?)?\s*([AaPp][Mm])?\s*([A-Za-z]{1,5})?([-+][\d:]+)?\s*"
_NOT_A_ZONE = ("s", "sec", "seconds", "h", "min", "ms")


@dataclass(frozen=True)
class Found:
    """A header that has a part in a time."""

    place: int
    aside: str


def find_time(column: Column, names: Sequence[str]) -> dict[str, Found]:
    """Return the headers that make up a time, by role; none if they give no date."""
    return _find_time(column, tuple(names))


@lru_cache(maxsize=256)
def _find_time(column: Column, names: tuple[str, ...]) -> dict[str, Found]:
    own = [header_key(spelling) for spelling in (column.name, *column.aliases)]
    stems = [re.sub("(date)?time$|date$", "", key) for key in own if key != "utc"]
    for prefix in dict.fromkeys([*stems, *(["event", "o"] if "" in stems else [])]):
        options: dict[str, list[Found]] = {}
        last = ""
        for place, name in enumerate(names):
            role, aside = _role(name, prefix, own, last)
            last = role
            if role:
                options.setdefault(role, []).append(Found(place, aside))
        # Agencies list local time and UTC side by side.
        roles = {
            role: min(found, key=lambda one: (_stated_zone(one.aside) != UTC, bool(one.aside)))
            for role, found in options.items()
        }
        has_parts = "year" in roles and ({"month", "day"} <= roles.keys() or "ordinal" in roles)
        if has_parts or roles.keys() & {"whole", "clock", "date"}:
            return roles
    return {}


def _role(name: str, prefix: str, own: list[str], last: str) -> tuple[str, str]:
    if not prefix and _DATE_PATTERN.fullmatch(name.strip()):
        return "date", name.strip()
    options = list(readings(name))
    if leading := re.match(r"(?i)\s*(UTC|GMT|JST|local)[\s_]*(.+)", name):
        options.append((header_key(leading[2]), leading[1]))
    if trailing := re.fullmatch(r"(.+)(utc|gmt|jst)", header_key(name)):
        options.insert(0, (trailing[1], trailing[2]))
    # An offset has no letters to show in the plain key.
    for key, aside in sorted(options, key=lambda option: zone_of(option[1]) is None):
        is_bracketed = name.rstrip().endswith((")", "]")) and bool(
            re.search(r"[(\[]\s*" + re.escape(aside), name)
        )
        is_zone = (
            zone_of(aside) or aside.lower() == "local" or re.fullmatch(r"[A-Z]{1,3}[SD]?T", aside)
        )
        if aside and not (
            is_bracketed or is_zone or ("y" in aside.lower() and _FORMAT.fullmatch(aside))
        ):
            continue
        word = key.removeprefix(prefix) if key.startswith(prefix) else None
        if word and last in _NEXT and word in _NEXT[last][1:]:
            return _NEXT[last][0], aside
        if word in _ROLE_OF:
            return _ROLE_OF[word or ""], aside
        if key in own and (key == prefix or (not prefix and key in ("utc", "epoch"))):
            return "clock", aside or "UTC" * (key == "utc")
    return "", ""


def _stated_zone(aside: str) -> tzinfo | None:
    zones = (zone_of(part) for part in [aside, *reversed(re.split(r"[,;]|\)\s*\(|\s+", aside))])
    return next(filter(None, zones), None)


def read_time(
    roles: dict[str, Found], cells: pd.DataFrame, names: Sequence[str], column: Column, path: Path
) -> tuple[pd.Series, pd.Series]:
    """Return UTC timestamps (NaT where unreadable), and the text that each came from."""
    where = f"{path}: column {column.name}"
    own = {role: cells[found.place] for role, found in roles.items()}
    if "hour" in own and "clock" not in own and _mostly(own["hour"], r".*:.*|\s*\d{6}(\.\d*)?\s*"):
        roles, own["clock"] = {**roles, "clock": roles["hour"]}, own.pop("hour")
    if "day" in own and "date" not in own and "month" not in own:
        roles, own["date"] = {**roles, "date": roles["day"]}, own.pop("day")
    dated = [
        r
        for r in ("whole", "clock")
        if r in own and _mostly(own[r], r".*\d{4}.*\d.*|.*\d.*\d{4}.*")
    ]
    dated = [r for r in dated if not _mostly(own[r], _CLOCK + r"|\s*\d{1,6}([.,]\d*)?\s*")]
    has_parts = "year" in own and ({"month", "day"} <= own.keys() or "ordinal" in own)
    if dated or not (has_parts or "date" in own):
        used: list[str] = [(dated or [role for role in ("whole", "clock") if role in own])[0]]
        text = own[used[0]]
    elif "date" in own:
        used, text = ["date"], own["date"]
    else:
        used = ["year", "month", "day"] if {"month", "day"} <= own.keys() else ["year", "ordinal"]
        text = _joined_date([own[role] for role in used], path)
    seconds = None
    if not _any(text, r".*(\d:\d|T\d).*"):
        if "clock" in own and "clock" not in used:
            used.append("clock")
            text = (text.str.strip() + " " + _with_colons(own["clock"], path)).str.strip()
        elif parts := [r for r in _PARTS_S if r in own and "hour" in own] or ["of_day"] * (
            "of_day" in own
        ):
            used += parts
            seconds = _seconds(own, parts, path)
        elif column.name in ("time", "start"):
            text = _with_unnamed_clock(text, cells, names, path)
    elif "clock" in own and "clock" not in used and _all(text, r".*\s00:00(:00(\.0*)?)?\s*|\s*"):
        # A spreadsheet gives a date the time of midnight.
        used.append("clock")
        text = text.str.replace(r"\s00:00.*", " ", regex=True) + _with_colons(own["clock"], path)
    asides = [roles[role].aside for role in used]
    zone, order = (
        _zone(asides, where),
        re.search(r"(?i)(dd?\W+mm)|mm?\W+dd?\W+[ya]", " ".join(asides)),
    )
    day_first = bool(order[1]) if order else None
    if seconds is None:
        times = parse_times(text, where, zone, day_first)
    else:
        codes, dates = pd.factorize(text)
        days = parse_times(pd.Series(dates, dtype=object), where, UTC, day_first)
        times = pd.Series(days.array[codes], text.index) + pd.to_timedelta(
            (seconds * 1e9).round(), "ns"
        )
        times = to_utc(times, zone, where)
    if "zone" in own and zone == UTC and not any(map(_stated_zone, asides)):
        for name, lines in own["zone"].groupby(own["zone"].str.strip()).groups.items():
            signed = f"+{name}" if name[:1].isdigit() else name
            times[lines] = (
                parse_times(text[lines], where, _zone([signed], where), day_first)
                if seconds is None
                else to_utc(times[lines], _zone([signed], where), where)
            )
    return times, text


def _sample(cells: pd.Series) -> pd.Series:
    some = cells.iloc[:: max(1, len(cells) // 200)]
    return some[some.str.strip() != ""]


def _mostly(cells: pd.Series, pattern: str) -> bool:
    fits = [bool(re.fullmatch(pattern, cell)) for cell in _sample(cells)]
    return 2 * sum(fits) > len(fits)


def _any(cells: pd.Series, pattern: str) -> bool:
    return any(re.fullmatch(pattern, cell) for cell in _sample(cells))


def _all(cells: pd.Series, pattern: str) -> bool:
    return bool(cells.str.fullmatch(pattern).all())


def _zone(asides: list[str], where: str) -> tzinfo:
    zones = set()
    for aside in asides:
        if zone := _stated_zone(aside):
            zones.add(zone)
        elif re.search(r"(?i)unix|epoch|since|gps", aside) or (
            header_key(aside) not in ("", *_NOT_A_ZONE, *_ROLE_OF) and not _FORMAT.fullmatch(aside)
        ):
            raise InputError(
                f"{where}: {aside!r} is not one known time zone; name an offset, as in "
                "time(UTC+9), or a region, as in time(America/Mexico_City)"
            )
    if len(zones) > 1:
        raise InputError(
            f"{where}: its parts name different zones, {' and '.join(filter(None, asides))}"
        )
    return zones.pop() if zones else UTC


def _joined_date(parts: list[pd.Series], path: Path) -> pd.Series:
    """Return dates as text. A long catalog has few distinct ones, and only those are worked on."""
    codes, distinct = pd.factorize(parts[0].str.cat(parts[1:], sep="|"))
    texts = []
    for joined in distinct:
        year, *rest = (re.sub(r"[.,]0*$", "", part.strip()) for part in joined.split("|"))
        if re.fullmatch(r"\d\d?", year):
            year = str(int(year) + (1900 if int(year) >= 69 else 2000))
        width = 2 if len(rest) == 2 else 3
        texts.append("-".join([year, *(part.zfill(width) for part in rest)]) if year else "")
    if _any(parts[0], r"\s*\d\d?\s*"):
        remark(f"{path}: years of two digits are taken as 1969 to 2068")
    return pd.Series(np.array(texts, object)[codes], parts[0].index, dtype=object)


def _with_colons(clock: pd.Series, path: Path) -> pd.Series:
    """Return 051407.25 as 05:14:07.25. Fewer digits may as well be seconds, hours or hhmm."""
    clock = clock.str.strip()
    if (unclear := clock.str.fullmatch(r"\d{1,5}([.,]\d*)?")).any():
        raise InputError(
            f"{path}, line {unclear.idxmax()}: {clock[unclear].iloc[0]!r} is no certain time of "
            "day; write it as 05:14:07"
        )
    return clock.str.replace(r"^(\d\d)(\d\d)(\d\d)(?=$|[.,])", r"\1:\2:\3", regex=True)


def _seconds(own: dict[str, pd.Series], parts: list[str], path: Path) -> pd.Series:
    total = pd.Series(0.0, own[parts[0]].index)
    is_blank = own[parts[0]] == ""
    for role in parts:
        try:
            values = own[role].astype(float)
        except ValueError:
            values = pd.to_numeric(own[role].str.strip().str.replace(",", "."), errors="coerce")
        if (wrong := ~(values.between(0, _BELOW[role], "left") | is_blank)).any():
            line = wrong.idxmax()
            raise InputError(
                f"{path}, line {line}: {own[role][line].strip()!r} is no {role} of a time"
            )
        total += values * _PARTS_S.get(role, 1)
    return total


def _with_unnamed_clock(
    dates: pd.Series, cells: pd.DataFrame, names: Sequence[str], path: Path
) -> pd.Series:
    """Dates alone, beside a column of clock times under a name that is not known here."""
    clocks = [place for place in range(len(names)) if _mostly(cells[place], _CLOCK)]
    if clocks and clocks[0] - 1 == dates.name and len(clocks) == 1:
        name = names[clocks[0]]
        zone = next(filter(None, (zone_of(aside) for _, aside in readings(name))), UTC)
        if zone == UTC and "local" not in name.lower():
            remark(f"{path}: the column {name} is taken as the time of day, in UTC")
            return dates.str.strip() + " " + cells[clocks[0]].str.strip()
    if clocks:
        raise InputError(
            f"{path}: the dates have no time of day; if {names[clocks[0]]} holds it, name that "
            "column time, or time(UTC+9) with its zone"
        )
    return dates
