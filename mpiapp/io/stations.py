"""Where the stations are and how their sensors point and respond, from whatever files say so."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpiapp.base.errors import InputError
from mpiapp.base.times import to_ns
from mpiapp.io.archive import CODES
from mpiapp.io.inventories import ANY, SITE_FIELDS, Metadata, add_inventory, add_poles_and_zeros
from mpiapp.io.remarks import remark
from mpiapp.io.responses import NEVER_NS, Epoch, flat_response
from mpiapp.io.tables import LATITUDE, LONGITUDE, Column, NoHeaderError, parse_table, refuse_rows
from mpiapp.io.text import find_files, read_text

SITE_COLUMNS = ["network", "station", "location", "latitude", "longitude", "depth_km"]

_HEIGHTS = ("elev", "height", "altitude", "alt", "hgt", "stel", "elevacion", "altura")
_TABLE_COLUMNS = (
    Column("network", "text", ("net", "network_code", "red"), required=False),
    Column("station", "text", ("sta", "station_code", "name", "code", "site", "id", "estacion")),
    Column("location", "text", ("loc", "location_code"), required=False),
    LATITUDE,
    LONGITUDE,
    Column("elevation", aliases=_HEIGHTS, required=False, unit="km"),
)
_EPOCH_COLUMNS = (
    Column("start", "text", ("start_time", "start_date", "on_date"), required=False),
    Column("end", "text", ("end_time", "end_date", "off_date"), required=False),
)
_CHANNEL_COLUMNS = (
    Column("channel", "text", ("cha", "chan", "channel_code")),
    Column("depth", required=False, unit="m"),
    Column("azimuth", required=False, unit="deg"),
    Column("dip", required=False, unit="deg"),
    Column("scale", aliases=("sensitivity",), required=False),
    Column("scale_units", "text", ("sensitivity_units",), required=False),
    Column("scale_frequency", aliases=("scale_freq",), required=False),
)
# [row number][network] station latitude longitude [elevation], where the first two may touch.
_BARE_ROW = re.compile(
    r"\s*(?:\d+\s+(?=\S+\s+\S*[A-Za-z])|\d+(?=[A-Z]{2}\s+\S*[A-Za-z]))?(?:(\w{1,2})[\s,;]+)?"
    r"([^\s,;]+)[\s,;]+([-+]?\d+\.\d*)[\s,;]+([-+]?\d+\.\d*)(?:[\s,;]+([-+]?\d+\.?\d*)(?![^\s,;]))?"
)


def read_stations(pattern: Path) -> Metadata:
    """Return what the files of data.stations say, whatever their formats."""
    metadata, poles_and_zeros = Metadata(), {}
    for path in find_files(pattern, "data.stations"):
        if _is_inventory(path):
            add_inventory(path, metadata)
        elif re.search(r"^B05[02]F\d\d", text := read_text(path), re.M):
            add_inventory(path, metadata, text)
        elif re.search(r"^\s*(ZEROS|POLES)\s+\d+\s*$", text, re.M | re.I):
            poles_and_zeros[path] = text
        else:
            _add_table(_site_rows(text, path), text, path, metadata)
    add_poles_and_zeros(poles_and_zeros, metadata)
    return metadata


def read_station_table(path: Path) -> pd.DataFrame:
    """Return SITE_COLUMNS from a table; without a header, from `[NET] STA lat lon [elevation]`.

    A station with several epochs stands where the last puts it.
    """
    table = _site_rows(read_text(path), path)
    latest = table.sort_values("start_ns", kind="stable").drop_duplicates(CODES[:3], keep="last")
    return latest.sort_index()[SITE_COLUMNS]


def spellings(stations: pd.DataFrame) -> list[tuple[str, str, str]]:
    """Return the names that a user may give each station: NET.STA.LOC, NET.STA and STA."""
    return [(row.id, f"{row.network}.{row.station}", row.station) for row in stations.itertuples()]


def stations_from_sac(index: pd.DataFrame) -> Metadata:
    """Return what the SAC headers in an archive's index say. A change holds until the next."""
    metadata = Metadata()
    for fields in (["stla", "stlo"], ["cmpaz", "cmpinc"]):
        for codes, rows in index.dropna(subset=fields).sort_values("start_ns").groupby(CODES):
            rows = rows[(rows[fields] != rows[fields].shift()).any(axis=1)]
            edges = [-NEVER_NS, *rows["start_ns"][1:], NEVER_NS]
            for row, *span in zip(rows.itertuples(), edges, edges[1:], strict=False):
                if "stla" in fields:
                    depth_km = -np.nan_to_num(row.stel) / 1000
                    metadata.sites.append((*codes, row.stla, row.stlo, depth_km, *span))
                elif row.cmpinc >= 0:
                    metadata.epochs[codes].append(
                        Epoch(span[0], span[1], row.cmpaz, row.cmpinc - 90)
                    )
    return metadata


def _site_rows(text: str, path: Path) -> pd.DataFrame:
    """Return SITE_FIELDS, by line."""
    channel = _CHANNEL_COLUMNS[0].optional
    try:
        table = parse_table(text, path, (*_TABLE_COLUMNS, *_EPOCH_COLUMNS, channel))
    except NoHeaderError:
        lines = [line for line in text.split("\n") if line.strip() and line.lstrip()[0] != "#"]
        rows = [_BARE_ROW.match(line) for line in lines]
        if not rows or not all(rows):
            raise
        cells = [",".join(row.groups("")) for row in rows if row]
        header = "network,station,latitude,longitude,elevation"
        table = parse_table("\n".join([header, *cells]), path, _TABLE_COLUMNS)
    table["depth_km"] = -_elevations_km(table, path)
    is_channel = table.get("channel", pd.Series("", table.index)).str.fullmatch(r"\w{3}")
    table["channel"] = table["channel"].where(is_channel, ANY) if "channel" in table else ANY
    for code in ("network", "location"):
        table[code] = table[code].replace({"": ANY, "--": ""}) if code in table else ANY
    table.loc[is_channel & (table["location"] == ANY), "location"] = ""
    for name, never in (("start", -NEVER_NS), ("end", NEVER_NS)):
        table[f"{name}_ns"] = _instants(table[name], never) if name in table else never
    distinct = table[SITE_FIELDS].drop_duplicates()
    if (twice := distinct.duplicated([*CODES, "start_ns"])).any():
        line = twice.idxmax()
        raise InputError(
            f"{path}, line {line}: a second position for {table['station'][line]}; "
            "if it moved, add the columns start and end"
        )
    return table[SITE_FIELDS]


def _instants(cells: pd.Series, never: int) -> Any:
    """Open ends are written in many ways: empty, "present", or the year 2599."""
    is_year_first = cells.str.match(r"(19|20)\d\d[-/]\d")
    times = pd.to_datetime(cells.where(is_year_first), utc=True, errors="coerce", format="mixed")
    return np.where(times.isna(), never, to_ns(times))


def _add_table(sites: pd.DataFrame, text: str, path: Path, metadata: Metadata) -> None:
    if (is_channel := sites["channel"] != ANY).any():
        names = [column.name for column in _CHANNEL_COLUMNS[1:]]
        more = parse_table(text, path, (*_TABLE_COLUMNS, *_CHANNEL_COLUMNS)).reindex(columns=names)
        refuse_rows(more["dip"].abs() > 90, path, "a dip lies from -90 (up) to 90 (down)")
        sites = sites.assign(depth_km=sites["depth_km"] + more["depth"].fillna(0) / 1000)
        for row in sites.join(more)[is_channel].itertuples(index=False):
            azimuth_deg, dip_deg = (None if np.isnan(a) else a for a in (row.azimuth, row.dip))
            epoch = Epoch(row.start_ns, row.end_ns, azimuth_deg, dip_deg)
            if np.isfinite(row.scale) and isinstance(row.scale_units, str):
                hertz = row.scale_frequency if row.scale_frequency > 0 else 1.0
                epoch = epoch.with_response(flat_response(row.scale, row.scale_units, hertz))
            metadata.epochs[tuple(row[:4])].append(epoch)
    metadata.sites += sites.itertuples(index=False, name=None)


def _elevations_km(table: pd.DataFrame, path: Path) -> pd.Series:
    if "elevation" not in table:
        return pd.Series(0.0, table.index)
    km, unit = table["elevation"].fillna(0.0), table.attrs["units"].get("elevation")
    as_written = km * 1000 if unit == "m" else km
    looks_like_km = as_written.abs().max() < 9 and (as_written.round(6) % 1 != 0).any()
    if looks_like_km and not unit:
        remark(f"{path}: elevations are taken as km; name the column elevation_m if not")
    elif looks_like_km and unit == "m":
        remark(f"{path}: every elevation_m is below 9: if in km, name the column elevation_km")
    km = km if unit or looks_like_km else km / 1000
    refuse_rows(km.abs() > 11, path, "the elevation is beyond 11 km: check its unit")
    return km


def _is_inventory(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            head = file.read(64).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \r\n\t")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    return head.startswith((b"<", b"000001V"))
