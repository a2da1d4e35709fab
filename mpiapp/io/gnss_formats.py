"""The layouts of daily GNSS positions: NGL, PBO/GAGE, JPL, SOPAC, GSI and plain tables."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats
from mpiapp.base.errors import InputError
from mpiapp.base.times import DAY_NS, to_ns
from mpiapp.io.remarks import remark
from mpiapp.io.tables import (
    HEADER_WITHIN_LINES,
    LATITUDE,
    LONGITUDE,
    TIME,
    Column,
    NoHeaderError,
    header_key,
    parse_table,
)

_MJD_OF_1970 = 40_587
_RADIUS_M, _FLATTENING = 6_378_137.0, 1 / 298.257222101
_SQUEEZE = (1 - _FLATTENING) ** 2
_SAME_ORIGIN_MM = 0.5

STATION = Column("station", "text", ("site", "sta", "station_id", "code", "name", "id"), False)
DATE = replace(TIME, aliases=(*TIME.aliases, "yyyymmdd", "epoch")).optional
_MJD = Column("mjd", required=False)
_YEAR = Column("decimal_year", aliases=("decyear", "dec_yr", "yyyy.yyyy"), required=False)
_PLACE = (LATITUDE.optional, LONGITUDE.optional)
_SPELLINGS = {"east": ("east", "e", "de", "easting"), "north": ("north", "n", "dn", "northing")}
_TENV3_HEADER = (
    "site YYMMMDD yyyy.yyyy MJD week d reflon e0(m) east(m) n0(m) north(m) u0(m) up(m) ant(m) "
    "sig_e(m) sig_n(m) sig_u(m) corr_en corr_eu corr_nu latitude(deg) longitude(deg) height(m)"
)
NEVADA_ROW = re.compile(r"^\s*(\w+)\s+(\d\d[A-Za-z]{3}\d\d)\s+(\S+).*$", re.MULTILINE)
_NUMBER = r"([-+]?\d+[.,]\d+)"
_XYZ = [Column(name, unit="m") for name in "xyz"]
_JPL_ROW = re.compile(r"^\s*\d{4}\.\d+(\s+\S+){10}\s+\d{4}(\s+\d\d?){5}\s*$", re.MULTILINE)
_SOPAC_ROW = re.compile(r"^\s*(\d{4})\.\d+\s+\d{4}\s+\d{1,3}(\s+-?\d*\.\d+){3}", re.MULTILINE)


@dataclass
class Rows:
    """day, east and north in mm, and whatever else a file says; see `gnss.Series`."""

    table: pd.DataFrame
    station: str = ""
    place: tuple[float, float] = (np.nan, np.nan)
    frame: str = ""
    zero_m: Floats = field(default_factory=lambda: np.zeros(3))


def read_rows(text: str, path: Path) -> Rows:
    """Return the rows of a file in any of the layouts."""
    head = text[:16_384]
    if (row := NEVADA_ROW.search(head)) and len(row[0].split()) >= 20:
        return _tenv3_rows(text, row, path)
    if row and len(row[0].split()) in (16, 17):
        names = ["station", "", "", "mjd", "", "", "east", "north"]
        table = _bare_rows(text, row, names, path)
        return Rows(_in_mm(table.assign(day=np.floor(table["mjd"]) - _MJD_OF_1970)))
    if "+SITE/INF" in head and "+DATA" in text:
        return _gsi_rows(text, path)
    if row := _JPL_ROW.search(head):
        names = ["", "east", "north", *[""] * 8, "year", "month", "day"]
        return Rows(_in_mm(_bare_rows(text, row, names, path)))
    if (row := _SOPAC_ROW.search(head)) and (path.suffix == ".neu" or "DayOfYr" in head):
        return _sopac_rows(text, row, path)
    is_pos = re.search(r"^[\s#]*\*YYYYMMDD", head, re.MULTILINE)
    rows = _pos_rows(text, path) if is_pos else _plain_rows(text, path)
    named = re.search(r"4-character ID[\"\s]*[:,;\t][\"\s]*(\w+)", head)
    rows.station = named[1] if named else ""
    rows.place = _header_position(head) if np.isnan(rows.place[0]) else rows.place
    return rows


def east_north_axes(xyz_m: Floats) -> Floats:
    """Return the unit vectors [east north, X Y Z] at a point near the ellipsoid."""
    latitude, longitude = np.radians(_geodetic(xyz_m))
    east = [-np.sin(longitude), np.cos(longitude), 0]
    north = [
        *-np.sin(latitude) * np.array([np.cos(longitude), np.sin(longitude)]),
        np.cos(latitude),
    ]
    return np.array([east, north])


def _geodetic(xyz_m: Floats) -> tuple[float, float]:
    across_m = np.hypot(*xyz_m[:2])
    latitude = np.arctan2(xyz_m[2], _SQUEEZE * across_m)
    for _ in range(3):  # The first guess is exact at a height of 0.
        bulge_m = (1 - _SQUEEZE) * _RADIUS_M / np.sqrt(1 - (1 - _SQUEEZE) * np.sin(latitude) ** 2)
        latitude = np.arctan2(xyz_m[2] + bulge_m * np.sin(latitude), across_m)
    return float(np.degrees(latitude)), float(np.degrees(np.arctan2(xyz_m[1], xyz_m[0])))


def _on_ellipsoid_m(latitude_deg: Floats, longitude_deg: Floats) -> Floats:
    latitude, longitude = np.radians([latitude_deg, longitude_deg])
    normal_m = _RADIUS_M / np.sqrt(1 - (1 - _SQUEEZE) * np.sin(latitude) ** 2)
    across = np.cos(latitude) * np.array([np.cos(longitude), np.sin(longitude)])
    return (normal_m * np.vstack([across, _SQUEEZE * np.sin(latitude)])).T


def _is_on_earth(xyz_m: Floats) -> bool:
    return bool(len(xyz_m)) and bool(np.abs(np.linalg.norm(xyz_m, axis=1) - 6.37e6).max() < 3e4)


def _in_mm(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(east=1000 * table["east"], north=1000 * table["north"])


def _days(times: pd.Series) -> pd.Series:
    return pd.Series(to_ns(times) // DAY_NS, times.index).where(times.notna())


def _bare_rows(text: str, first_row: re.Match[str], names: list[str], path: Path) -> pd.DataFrame:
    """Read a layout that has its columns at fixed places; those without a name are not used."""
    above = text[: first_row.end()].rstrip().count("\n")
    names = [name or f"unused{place}" for place, name in enumerate(names)]
    lines = _whole_rows(text).split("\n")[above:]
    body = [" ".join(line.split()[: len(names)]) for line in lines]
    known = [STATION, DATE, _MJD, *(Column(name).optional for name in ("east", "north", *"xyz"))]
    table = parse_table("\n".join([*[""] * (above - 1), " ".join(names), *body]), path, known)
    table.index -= not above
    return table.assign(day=_days(table["time"])) if "time" in table else table


def _tenv3_rows(text: str, first_row: re.Match[str], path: Path) -> Rows:
    if "mjd" not in text[: first_row.start()].lower():
        text = f"{_TENV3_HEADER}\n{text}"
    columns = [Column(name) for name in ("mjd", "reflon", "e0_m", "east_m", "n0_m", "north_m")]
    table = parse_table(_whole_rows(text), path, [STATION, *columns, *_PLACE])
    zero_m = np.array([table["e0_m"].median(), table["n0_m"].median(), 0])
    table = table.assign(
        day=np.floor(table["mjd"]) - _MJD_OF_1970,
        east=(table["e0_m"] - zero_m[0]) + table["east_m"],
        north=(table["n0_m"] - zero_m[1]) + table["north_m"],
    )
    # The plate that is held fixed shows only in the name, as in ABCD.NA.tenv3.
    plate = "".join(part for part in path.name.split(".")[1:-1] if part[:1].isalpha())
    return Rows(_in_mm(table), frame=f"meridian {table['reflon'].median()} {plate}", zero_m=zero_m)


def _pos_rows(text: str, path: Path) -> Rows:
    columns = [
        Column("mjd", aliases=("JJJJJ.JJJJ", "JJJJJ.JJJJJ")),
        Column("north", aliases=("dN",)),
        Column("east", aliases=("dE",)),
        replace(LATITUDE, aliases=("NLat",)).optional,
        replace(LONGITUDE, aliases=("Elong",)).optional,
        *(column.optional for column in _XYZ),
    ]
    table = parse_table(_whole_rows(text), path, columns)
    rows = Rows(_in_mm(table.assign(day=np.floor(table["mjd"]) - _MJD_OF_1970)))
    frame = re.search(r"Reference Frame\s*:\s*(\S+)", text[:1000])
    known = table.reindex(columns=[*"xyz", "latitude", "longitude"]).to_numpy()
    # dN and dE count from the file's own reference position, which the rows give away.
    for xyz_m in (known[:, :3], _on_ellipsoid_m(*known[:, 3:].T)):
        if _is_on_earth(xyz_m):
            axes = east_north_axes(xyz_m[0])
            zeros_m = xyz_m - table[["east", "north"]].to_numpy() @ axes
            zero_m = zeros_m.mean(axis=0)
            if 1000 * np.median(np.abs((zeros_m - zero_m) @ axes.T)) < _SAME_ORIGIN_MM:
                return replace(rows, frame=f"xyz {frame and frame[1]}", zero_m=zero_m)
    return rows


def _from_xyz(table: pd.DataFrame, frame: str, path: Path) -> Rows:
    table = table.dropna(subset=[*"xyz"])
    xyz_m = table[[*"xyz"]].to_numpy()
    if not _is_on_earth(xyz_m) or table.get("station", pd.Series([""])).nunique() > 1:
        raise InputError(
            f"{path}: X, Y and Z must be one station's, in metres from the Earth's centre"
        )
    east, north = east_north_axes(xyz_m[0]) @ (xyz_m - xyz_m[0]).T
    table = _in_mm(table.assign(east=east, north=north))
    return Rows(table, "", _geodetic(xyz_m[0]), f"xyz {frame}", xyz_m[0])


def _gsi_rows(text: str, path: Path) -> Rows:
    is_row = re.compile(r"^ ?\d{4} +\d\d? +\d\d? +\d\d:.*$", re.MULTILINE)
    body = "\n".join(line if is_row.match(line) else "" for line in text.split("\n"))
    if not (row := is_row.search(body)):
        raise InputError(f"{path}: no row has a date and both horizontal positions")
    table = _bare_rows(body, row, ["year", "month", "day", "time", *"xyz"], path)
    fields = dict(re.findall(r"^ *(ID|SOLUTION_ID|COORDINATE) +(\S+)", text, re.MULTILINE))
    rows = _from_xyz(table, f"{fields.get('SOLUTION_ID')} {fields.get('COORDINATE')}", path)
    return replace(rows, station=fields.get("ID", ""))


def _sopac_rows(text: str, first_row: re.Match[str], path: Path) -> Rows:
    head = text[: first_row.start()]
    table = _bare_rows(text, first_row, ["", "year", "doy", "north", "east"], path)
    # Older files are in metres, and their formal errors show it.
    words = first_row[0].split() + text[first_row.end() :].partition("\n")[0].split()
    if len(words) > 6 and re.fullmatch(r"0?\.0[0-4]\d*[1-9]\d*|0?\.00[1-9]", words[6]):
        remark(f"{path}: positions are taken as metres, as their errors are below 0.05")
        table = _in_mm(table)
    place = []
    for name in ("Latitude", "Longitude"):
        found = re.search(rf"(West )?{name} ?\(DD\)\s*:\s*{_NUMBER}", head)
        place.append(
            float(found[2].replace(",", ".")) * (-1 if found[1] else 1) if found else np.nan
        )
    code = re.match(r"(?i)(\w+?)(Clean|Raw|Filter|Flt|Comb|\.|$)", path.name)
    return Rows(table, code[1].upper() if code else "", (place[0], place[1]))


def _whole_rows(text: str) -> str:
    """Drop a last row that an interrupted download cut short."""
    rest, _, last = text.rstrip().rpartition("\n")
    return rest if len(last.split()) < len(rest.rpartition("\n")[2].split()) else text


def _plain_rows(text: str, path: Path) -> Rows:
    lines = text.split("\n", HEADER_WITHIN_LINES)
    number = _find_components(lines[:HEADER_WITHIN_LINES])
    components = [
        Column(name, aliases=words, required=False, unit="mm") for name, words in _SPELLINGS.items()
    ]
    # What is above the header becomes blank lines, so that line numbers hold.
    body = "\n".join([*[""] * (number or 0), *lines[number:]])
    try:
        wanted = _XYZ if number is None else components
        table = parse_table(body, path, [STATION, DATE, _MJD, _YEAR, *wanted, *_PLACE])
    except NoHeaderError:
        raise InputError(
            f"{path}: no known layout (.tenv3, .tenv, .pos, .series, .neu), and no columns named "
            "east_mm and north_mm"
        ) from None
    if number is not None and not _SPELLINGS.keys() <= table.attrs["units"].keys():
        raise InputError(
            f"{path}: east and north have no unit: name them east_mm and north_mm, or east_m and "
            "north_m"
        )
    if "time" in table:
        table["day"] = _days(table["time"])
    elif "mjd" in table:
        table["day"] = np.floor(table["mjd"]) - _MJD_OF_1970
    elif "decimal_year" in table:
        table["day"] = _day_of_decimal_year(table["decimal_year"])
    else:
        raise InputError(f"{path}: no column named time, date, mjd or decimal_year")
    return _from_xyz(table, "", path) if number is None else Rows(table)


def _find_components(lines: list[str]) -> int | None:
    """Return the number of the line that names east and north."""
    for number, line in enumerate(lines):
        for separator in (r"[,;\t|]", r"\s+"):
            keys = set(map(header_key, re.split(separator, line)))
            is_dated = keys & {"date", "time", "mjd", "decimalyear", "year"}
            for unit in ("mm", "cm", "m", *[""] * bool(is_dated)):
                if all(keys & {word + unit for word in words} for words in _SPELLINGS.values()):
                    return number
    return None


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
