"""Daily GNSS positions of one station or several, joined across files; lists of steps."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats, Ints
from mpiapp.base.errors import InputError
from mpiapp.base.times import DAY_NS, to_ns
from mpiapp.earth.geometry import distance_km, wrap_longitude
from mpiapp.io.gnss_formats import DATE, NEVADA_ROW, STATION, east_north_axes, read_rows
from mpiapp.io.remarks import understood
from mpiapp.io.tables import MAGNITUDE, parse_table, refuse_rows
from mpiapp.io.text import read_text

_FIRST_DAY, _LAST_DAY = 3_650, 47_500  # 1980 to 2100
_SAME_NAME_WITHIN_KM = 1.0
_ROUNDING_MM = 0.05
_SHORTEST_PART_DAYS = 10


@dataclass(frozen=True)
class Series:
    """One station's horizontal positions."""

    station: str
    latitude: float
    """NaN if the file does not say."""
    longitude: float
    day: Ints
    """Days since 1970, rising."""
    mm: Floats
    """[east north, day], from any origin."""
    frame: str = ""
    """What `zero_m` is counted in; empty if the file does not say where its origin lies."""
    zero_m: Floats = field(default_factory=lambda: np.zeros(3))
    """The origin of `mm`: X, Y and Z if the frame starts with "xyz", or else east and north."""
    joins: tuple[int, ...] = ()
    """The days on which a file with an unknown origin takes over."""


def read_positions(path: Path) -> list[Series]:
    """Return the stations of one file, whose format is told by what it holds."""
    rows = read_rows(read_text(path), path)
    table = rows.table.dropna(subset=["day", "east", "north"])
    if table.empty:
        raise InputError(f"{path}: no row has a date and both horizontal positions")
    outside = ~table["day"].between(_FIRST_DAY, _LAST_DAY)
    refuse_rows(outside, path, "the date is not within 1980 to 2100")
    if "station" not in table:
        table = table.assign(station=rows.station or path.name.split(".")[0])
    refuse_rows(table["station"] == "", path, "the station's name is missing")
    found = [
        replace(_series(str(name), own, rows.place), frame=rows.frame, zero_m=rows.zero_m)
        for name, own in table.groupby("station")
    ]
    understood(path, lambda: [_describe(series) for series in found[:3]])
    return found


def _describe(series: Series) -> str:
    first, last = (
        f"{np.datetime64(int(series.day[k]), 'D')} east {series.mm[0, k]:.1f} "
        f"north {series.mm[1, k]:.1f}"
        for k in (0, -1)
    )
    return f"{series.station}: {series.day.size:,} days, in mm; first {first}, last {last}"


def join_series(found: Sequence[tuple[str, Series]]) -> tuple[list[Series], list[str]]:
    """Return one series a station from (file name, series) pairs, and notes on those left out.

    Files of one kind that follow each other in time are brought to one origin and joined. Others
    may differ in their reference frame, so only the longest is used.
    """
    parts: dict[str, list[tuple[str, Series]]] = {}
    notes = []
    for name, new in sorted(found, key=lambda pair: -pair[1].day.size):
        if held := parts.setdefault(new.station, []):
            first, old = held[0]
            apart_km = distance_km(old.latitude, old.longitude, new.latitude, new.longitude)
            if apart_km > _SAME_NAME_WITHIN_KM:
                raise InputError(
                    f"{first} and {name}: two stations {apart_km:,.0f} km apart "
                    f"are named {new.station}"
                )
            repeated = np.isin(new.day, np.concatenate([part.day for _, part in held]))
            if _kind(first) != _kind(name) or repeated.mean() > 0.5:
                notes.append(f"{name}: {new.station} is taken from {first} instead")
                continue
        held.append((name, new))
    return [_joined([part for _, part in parts[station]]) for station in sorted(parts)], notes


def _kind(name: str) -> str:
    """A file's ending, unless that is its year."""
    return Path(name).suffix.strip(".0123456789")


def _joined(parts: list[Series]) -> Series:
    whole, *later = sorted(parts, key=lambda part: part.day[0])
    last, last_shift_mm = whole, np.zeros(2)
    for part in later:
        _, here, there = np.intersect1d(whole.day, part.day, return_indices=True)
        is_new = ~np.isin(part.day, whole.day)
        shift_mm, joins = np.zeros(2), whole.joins
        if part.frame and part.frame == last.frame:
            apart_m = part.zero_m - last.zero_m
            is_xyz = part.frame.startswith("xyz")
            shift_mm = 1000 * (east_north_axes(part.zero_m) @ apart_m if is_xyz else apart_m[:2])
            shift_mm = last_shift_mm + shift_mm * (np.abs(shift_mm).max() > _ROUNDING_MM)
        elif here.size:
            shift_mm = np.median(whole.mm[:, here] - part.mm[:, there], axis=1)
        elif max(part.day.size, last.day.size) >= _SHORTEST_PART_DAYS:
            joins += (int(part.day[0]),)
        day = np.append(whole.day, part.day[is_new])
        mm = np.append(whole.mm, part.mm[:, is_new] + shift_mm[:, None], axis=1)
        whole = replace(whole, day=np.sort(day), mm=mm[:, np.argsort(day)], joins=joins)
        last, last_shift_mm = part, shift_mm
    return whole


def read_steps(path: Path) -> pd.DataFrame:
    """Return station ("" for all), day and magnitude, from Nevada's steps.txt or a table."""
    text = read_text(path)
    rows = [row[0].split() for row in NEVADA_ROW.finditer(text) if row[3] in ("1", "2")]
    if rows:
        # An earthquake's row: station, date, 2, threshold distance, distance, magnitude, id.
        sizes = [row[5] if row[2] == "2" and len(row) > 5 else "" for row in rows]
        dates = pd.to_datetime([row[1] for row in rows], format="%y%b%d", errors="coerce")
        if dates.hasnans:
            raise InputError(f"{path}: {rows[dates.isna().argmax()][1]!r} is not a date")
        table = pd.DataFrame({"station": [row[0] for row in rows], "time": dates})
        table["magnitude"] = pd.to_numeric(sizes, errors="coerce")
    else:
        columns = [STATION, replace(DATE, required=True), MAGNITUDE.optional]
        table = parse_table(text, path, columns)
    return pd.DataFrame(
        {
            "station": table.get("station", ""),
            "day": pd.Series(to_ns(table["time"]) // DAY_NS, table.index),
            "magnitude": table.get("magnitude", np.nan),
        }
    ).replace({"station": {"*": ""}})


def _series(station: str, rows: pd.DataFrame, place: tuple[float, float]) -> Series:
    if {"latitude", "longitude"} <= set(rows):
        known = rows[["latitude", "longitude"]].dropna().to_numpy()
        place = known[len(known) // 2] if len(known) else place
    daily = rows.groupby("day")[["east", "north"]].mean()
    day, mm = daily.index.to_numpy().astype(np.int64), daily.to_numpy().T
    return Series(station, float(place[0]), float(wrap_longitude(place[1])), day, mm)
