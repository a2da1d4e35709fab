"""Daily GNSS positions: Nevada .tenv3, PBO/GAGE .pos and .csv, and plain tables; lists of steps."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats, Ints
from mpiapp.base.errors import InputError
from mpiapp.base.times import DAY_NS, to_ns
from mpiapp.earth.geometry import distance_km, wrap_longitude
from mpiapp.io.tables import (
    HEADER_WITHIN_LINES,
    LATITUDE,
    LONGITUDE,
    MAGNITUDE,
    TIME,
    Column,
    header_key,
    parse_table,
    refuse_rows,
)
from mpiapp.io.text import read_text

_MJD_OF_1970 = 40_587
_FIRST_DAY, _LAST_DAY = 3_650, 47_500  # 1980 to 2100
_SAME_NAME_WITHIN_KM = 1.0

_STATION = Column("station", "text", ("site", "sta", "station_id", "code", "name", "id"), False)
_DATE = replace(TIME, aliases=(*TIME.aliases, "yyyymmdd", "epoch")).optional
_MJD = Column("mjd", required=False)
_YEAR = Column("decimal_year", aliases=("decyear", "dec_yr", "yyyy.yyyy"), required=False)
_PLACE = (LATITUDE.optional, LONGITUDE.optional)
_SPELLINGS = {"east": ("east", "e", "de", "easting"), "north": ("north", "n", "dn", "northing")}
_MM_PER_UNIT = {"mm": 1.0, "cm": 10.0, "m": 1000.0}
_TENV3_HEADER = (
    "site YYMMMDD yyyy.yyyy MJD week d reflon e0(m) east(m) n0(m) north(m) u0(m) up(m) ant(m) "
    "sig_e(m) sig_n(m) sig_u(m) corr_en corr_eu corr_nu latitude(deg) longitude(deg) height(m)"
)
_NEVADA_ROW = re.compile(r"^\s*(\w+)\s+(\d\d[A-Za-z]{3}\d\d)\s+(\S+).*$", re.MULTILINE)
_NUMBER = r"([-+]?\d+[.,]\d+)"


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


def read_positions(path: Path) -> list[Series]:
    """Return the stations of one file, whose format is told by what it holds."""
    text = read_text(path)
    head = text[:8192]
    row = _NEVADA_ROW.search(head)
    if row and len(row[0].split()) >= 20:
        table = _tenv3_rows(text, row, path)
    elif re.search(r"^[\s#]*\*YYYYMMDD", head, re.MULTILINE):
        table = _pos_rows(text, path)
    else:
        table = _plain_rows(text, path)
    table = table.dropna(subset=["day", "east", "north"])
    if table.empty:
        raise InputError(f"{path}: no row has a date and both horizontal positions")
    outside = ~table["day"].between(_FIRST_DAY, _LAST_DAY)
    refuse_rows(outside, path, "the date is not within 1980 to 2100")
    if "station" not in table:
        named = re.search(r"4-character ID[\"\s]*[:,;\t][\"\s]*(\w+)", head)
        table = table.assign(station=named[1] if named else path.name.split(".")[0])
    refuse_rows(table["station"] == "", path, "the station's name is missing")
    place = _header_position(head)
    return [_series(str(name), rows, place) for name, rows in table.groupby("station")]


def join_series(found: Sequence[tuple[str, Series]]) -> tuple[list[Series], list[str]]:
    """Return one series a station from (file name, series) pairs, and notes on those left out.

    Files of one kind that follow each other in time are joined. Others may differ in their
    reference frame, so only the longest is used.
    """
    joined: dict[str, tuple[str, Series]] = {}
    notes = []
    for name, new in sorted(found, key=lambda pair: -pair[1].day.size):
        first, old = joined.setdefault(new.station, (name, new))
        if old is new:
            continue
        apart_km = distance_km(old.latitude, old.longitude, new.latitude, new.longitude)
        if apart_km > _SAME_NAME_WITHIN_KM:
            raise InputError(
                f"{first} and {name}: two stations {apart_km:,.0f} km apart are named {new.station}"
            )
        if Path(first).suffix != Path(name).suffix or np.isin(new.day, old.day).any():
            notes.append(f"{name}: {new.station} is taken from {first} instead")
            continue
        day = np.append(old.day, new.day)
        mm = np.append(old.mm, new.mm, axis=1)[:, np.argsort(day)]
        joined[new.station] = first, replace(old, day=np.sort(day), mm=mm)
    return [joined[station][1] for station in sorted(joined)], notes


def read_steps(path: Path) -> pd.DataFrame:
    """Return station ("" for all), day and magnitude, from Nevada's steps.txt or a table."""
    text = read_text(path)
    rows = [row[0].split() for row in _NEVADA_ROW.finditer(text) if row[3] in ("1", "2")]
    if rows:
        # An earthquake's row: station, date, 2, threshold distance, distance, magnitude, id.
        sizes = [row[5] if row[2] == "2" and len(row) > 5 else "" for row in rows]
        dates = pd.to_datetime([row[1] for row in rows], format="%y%b%d", errors="coerce")
        if dates.hasnans:
            raise InputError(f"{path}: {rows[dates.isna().argmax()][1]!r} is not a date")
        table = pd.DataFrame({"station": [row[0] for row in rows], "time": dates})
        table["magnitude"] = pd.to_numeric(sizes, errors="coerce")
    else:
        columns = [_STATION, replace(_DATE, required=True), MAGNITUDE.optional]
        table = parse_table(text, path, columns)
    return pd.DataFrame(
        {
            "station": table.get("station", ""),
            "day": pd.Series(to_ns(table["time"]) // DAY_NS, table.index),
            "magnitude": table.get("magnitude", np.nan),
        }
    ).replace({"station": {"*": ""}})


def _tenv3_rows(text: str, first_row: re.Match[str], path: Path) -> pd.DataFrame:
    if "mjd" not in text[: first_row.start()].lower():
        text = f"{_TENV3_HEADER}\n{text}"
    columns = [Column(name) for name in ("mjd", "e0_m", "east_m", "n0_m", "north_m")]
    table = parse_table(_whole_rows(text), path, [_STATION, *columns, *_PLACE])
    return table.assign(
        day=np.floor(table["mjd"]) - _MJD_OF_1970,
        east=1000 * ((table["e0_m"] - table["e0_m"].median()) + table["east_m"]),
        north=1000 * ((table["n0_m"] - table["n0_m"].median()) + table["north_m"]),
    )


def _pos_rows(text: str, path: Path) -> pd.DataFrame:
    columns = [
        Column("mjd", aliases=("JJJJJ.JJJJ", "JJJJJ.JJJJJ")),
        Column("north", aliases=("dN",)),
        Column("east", aliases=("dE",)),
        replace(LATITUDE, aliases=("NLat",)).optional,
        replace(LONGITUDE, aliases=("Elong",)).optional,
    ]
    table = parse_table(_whole_rows(text), path, columns)
    return table.assign(
        day=np.floor(table["mjd"]) - _MJD_OF_1970,
        east=1000 * table["east"],
        north=1000 * table["north"],
    )


def _whole_rows(text: str) -> str:
    """Drop a last row that an interrupted download cut short."""
    rest, _, last = text.rstrip().rpartition("\n")
    return rest if len(last.split()) < len(rest.rpartition("\n")[2].split()) else text


def _plain_rows(text: str, path: Path) -> pd.DataFrame:
    lines = text.split("\n", HEADER_WITHIN_LINES)
    number, unit = _find_components(lines[:HEADER_WITHIN_LINES], path)
    components = [
        Column(name + unit, aliases=tuple(word + unit for word in words), required=False)
        for name, words in _SPELLINGS.items()
    ]
    # What is above the header becomes blank lines, so that line numbers hold.
    body = "\n".join([*[""] * number, *lines[number:]])
    table = parse_table(body, path, [_STATION, _DATE, _MJD, _YEAR, *components, *_PLACE])
    if "time" in table:
        day = pd.Series(to_ns(table["time"]) // DAY_NS, table.index).where(table["time"].notna())
    elif "mjd" in table:
        day = np.floor(table["mjd"]) - _MJD_OF_1970
    elif "decimal_year" in table:
        day = _day_of_decimal_year(table["decimal_year"])
    else:
        raise InputError(f"{path}: no column named time, date, mjd or decimal_year")
    scale = _MM_PER_UNIT[unit]
    return table.assign(
        day=day, east=table[f"east{unit}"] * scale, north=table[f"north{unit}"] * scale
    )


def _find_components(lines: list[str], path: Path) -> tuple[int, str]:
    """Return the number of the header line, and the unit that it gives east and north."""
    for number, line in enumerate(lines):
        for separator in (r"[,;\t|]", r"\s+"):
            keys = set(map(header_key, re.split(separator, line)))
            for unit in (*_MM_PER_UNIT, ""):
                if all(keys & {word + unit for word in words} for words in _SPELLINGS.values()):
                    if unit:
                        return number, unit
                    if keys & {"date", "time", "mjd", "decimalyear"}:
                        raise InputError(
                            f"{path}: east and north have no unit: name them east_mm and "
                            "north_mm, or east_m and north_m"
                        )
    raise InputError(f"{path}: not .tenv3 or .pos, and no columns named east_mm and north_mm")


def _day_of_decimal_year(year: pd.Series) -> pd.Series:
    whole = year.fillna(0).clip(1900, 2200).to_numpy().astype(int) - 1970
    first, after = ((whole + k).astype("M8[Y]").astype("M8[D]").astype(int) for k in (0, 1))
    # The small addition keeps a rounded midnight in its own day.
    return np.floor(first + year % 1 * (after - first) + 0.05)


def _header_position(head: str) -> tuple[float, float]:
    """Return the reference position of a PBO .csv file; NaN for other files."""
    found = re.search(rf"{_NUMBER} North Latitude\W+?{_NUMBER} East Longitude", head)
    latitude, longitude = found.groups() if found else ("nan", "nan")
    return float(latitude.replace(",", ".")), float(longitude.replace(",", "."))


def _series(station: str, rows: pd.DataFrame, place: tuple[float, float]) -> Series:
    if {"latitude", "longitude"} <= set(rows):
        known = rows[["latitude", "longitude"]].dropna().to_numpy()
        place = known[len(known) // 2] if len(known) else place
    daily = rows.groupby("day")[["east", "north"]].mean()
    day, mm = daily.index.to_numpy().astype(np.int64), daily.to_numpy().T
    return Series(station, float(place[0]), float(wrap_longitude(place[1])), day, mm)
