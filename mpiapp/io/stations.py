"""Where the stations are and how their sensors respond: StationXML, tables and SAC headers."""

import hashlib
import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats
from mpiapp.base.errors import InputError
from mpiapp.io.archive import CODES, OBSPY_LOCK
from mpiapp.io.remarks import remark
from mpiapp.io.tables import LATITUDE, LONGITUDE, Column, NoHeaderError, parse_table
from mpiapp.io.text import find_files, read_text

ANY = "*"
NEVER_NS = 2**62
SITE_COLUMNS = ["network", "station", "location", "latitude", "longitude", "depth_km"]

_TABLE_COLUMNS = (
    Column("network", "text", ("net", "network_code"), required=False),
    Column("station", "text", ("sta", "station_code", "name", "code", "site", "id")),
    Column("location", "text", ("loc", "location_code"), required=False),
    LATITUDE,
    LONGITUDE,
    Column("elevation_m", aliases=("elev_m", "height_m", "altitude_m"), required=False),
    Column("elevation_km", aliases=("elev_km", "height_km"), required=False),
    Column("elevation", aliases=("elev", "height", "altitude", "alt"), required=False),
)
# [row number][network] station latitude longitude [elevation], where the first two may touch.
_BARE_ROW = re.compile(
    r"\s*(?:\d+\s+(?=\S+\s+\S*[A-Za-z])|\d+(?=[A-Z]{2}\s+\S*[A-Za-z]))?(?:(\w{1,2})[\s,;]+)?"
    r"([^\s,;]+)[\s,;]+([-+]?\d+\.\d*)[\s,;]+([-+]?\d+\.\d*)(?:[\s,;]+([-+]?\d+\.?\d*)(?![^\s,;]))?"
)
_MOTION_UNITS = re.compile(r"([NCM]?)M(/S(?:EC)?(\*\*2|/S|2)?)?")


@dataclass(frozen=True)
class Epoch:
    """One channel's orientation and response for a span of time."""

    start_ns: int = -NEVER_NS
    end_ns: int = NEVER_NS
    azimuth_deg: float | None = None
    dip_deg: float | None = None
    response: Any = field(default=None, compare=False)
    response_key: str = ""
    """Equal for equal responses; empty where there is none to ground motion."""

    def gain(self, frequencies_hz: Floats) -> Floats:
        """Return complex counts per m/s."""
        if not self.response.response_stages:
            sensitivity = self.response.instrument_sensitivity
            units: Any = _MOTION_UNITS.fullmatch(sensitivity.input_units.upper())
            per_metre = sensitivity.value * {"": 1, "C": 1e2, "M": 1e3, "N": 1e9}[units[1]]
            return per_metre * (2j * np.pi * frequencies_hz) ** (
                bool(units[2]) + bool(units[3]) - 1
            )
        with OBSPY_LOCK, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return self.response.get_evalresp_response_for_frequencies(
                frequencies_hz, output="VEL", hide_sensitivity_mismatch_warning=True
            )


Epochs = dict[tuple[str, ...], list[Epoch]]
"""By (network, station, location, channel)."""


def read_stations(pattern: Path) -> tuple[pd.DataFrame, Epochs]:
    """Return the sites (SITE_COLUMNS; a code of ANY matches all) and the channels' epochs."""
    tables = []
    epochs: Epochs = {}
    for path in find_files(pattern, "data.stations"):
        if _is_inventory(path):
            tables.append(_read_inventory(path, epochs))
        else:
            tables.append(read_station_table(path))
    return pd.concat(tables, ignore_index=True), epochs


def read_station_table(path: Path) -> pd.DataFrame:
    """Return SITE_COLUMNS from a table; without a header, from `[NET] STA lat lon [elevation]`."""
    text = read_text(path)
    try:
        table = parse_table(text, path, _TABLE_COLUMNS)
    except NoHeaderError:
        lines = [line for line in text.split("\n") if line.strip() and line.lstrip()[0] != "#"]
        rows = [_BARE_ROW.match(line) for line in lines]
        if not rows or not all(rows):
            raise
        cells = [",".join(row.groups("")) for row in rows if row]
        header = "network,station,latitude,longitude,elevation"
        table = parse_table("\n".join([header, *cells]), path, _TABLE_COLUMNS)
    table["depth_km"] = -_elevations_km(table, path)
    for code in ("network", "location"):
        table[code] = table[code].replace({"": ANY, "--": ""}) if code in table else ANY
    table = table[SITE_COLUMNS].drop_duplicates()
    if (twice := table.duplicated(SITE_COLUMNS[:3])).any():
        line = twice.idxmax()
        raise InputError(f"{path}, line {line}: a second position for {table['station'][line]}")
    return table


def spellings(stations: pd.DataFrame) -> list[tuple[str, str, str]]:
    """Return the names that a user may give each station: NET.STA.LOC, NET.STA and STA."""
    return [(row.id, f"{row.network}.{row.station}", row.station) for row in stations.itertuples()]


def stations_from_sac(index: pd.DataFrame) -> tuple[pd.DataFrame, Epochs]:
    """Return what `read_stations` does, from the SAC headers in an archive's index."""
    known = index.dropna(subset=["stla", "stlo"]).drop_duplicates(CODES)
    if known.empty:
        raise InputError("data.stations is missing, and the waveforms have no SAC coordinates")
    sites = known.assign(
        latitude=known["stla"], longitude=known["stlo"], depth_km=-known["stel"].fillna(0) / 1000
    )
    epochs: Epochs = {
        tuple(row[code] for code in CODES): [
            Epoch(azimuth_deg=row["cmpaz"], dip_deg=row["cmpinc"] - 90)
        ]
        for row in known.dropna(subset=["cmpaz", "cmpinc"]).to_dict("records")
    }
    return sites[SITE_COLUMNS], epochs


def _elevations_km(table: pd.DataFrame, path: Path) -> pd.Series:
    name = next((n for n in ("elevation_m", "elevation_km", "elevation") if n in table), None)
    if name is None:
        return pd.Series(0.0, table.index)
    values = table[name].fillna(0.0)
    looks_like_km = values.abs().max() < 9 and (values % 1 != 0).any()
    if looks_like_km and name == "elevation":
        remark(f"{path}: elevations are taken as km; name the column elevation_m if not")
    elif looks_like_km and name == "elevation_m":
        remark(f"{path}: every elevation_m is below 9: if in km, name the column elevation_km")
    in_km = name == "elevation_km" or (looks_like_km and name == "elevation")
    km = values if in_km else values / 1000
    if km.abs().max() > 11:
        raise InputError(
            f"{path}, line {km.abs().idxmax()}: {name} is beyond 11 km: check its unit"
        )
    return km


def _is_inventory(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(64).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \r\n\t")
    return head.startswith((b"<", b"000001V"))


def _read_inventory(path: Path, epochs: Epochs) -> pd.DataFrame:
    import obspy

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            inventory = obspy.read_inventory(file)
    except Exception as error:
        raise InputError(f"{path}: not readable as StationXML: {error}") from None
    rows = []
    for network in inventory:
        for station in network:
            rows.append((network.code, station.code, ANY, *_position(station, 0.0)))
            for channel in station:
                codes = network.code, station.code, channel.location_code.strip("- ")
                # A channel's elevation should be the sensor's, but most files give the surface's.
                buried_m = (channel.depth or 0.0) if channel.elevation == station.elevation else 0.0
                rows.append((*codes, *_position(channel, buried_m)))
                epochs.setdefault((*codes, channel.code), []).append(_epoch(channel))
    return pd.DataFrame(rows, columns=SITE_COLUMNS)


def _position(site: Any, buried_m: float) -> tuple[float, float, float]:
    return (
        float(site.latitude),
        float(site.longitude),
        (buried_m - float(site.elevation or 0)) / 1000,
    )


def _epoch(channel: Any) -> Epoch:
    response, key = channel.response, ""
    first = response and (
        next(iter(response.response_stages), None) or response.instrument_sensitivity
    )
    if first and _MOTION_UNITS.fullmatch((first.input_units or "").upper()):
        parts = [*response.response_stages, response.instrument_sensitivity]
        key = hashlib.sha256(repr([part and vars(part) for part in parts]).encode()).hexdigest()
    return Epoch(
        channel.start_date.ns if channel.start_date else -NEVER_NS,
        min(channel.end_date.ns, NEVER_NS) if channel.end_date else NEVER_NS,
        None if channel.azimuth is None else float(channel.azimuth),
        None if channel.dip is None else float(channel.dip),
        response if key else None,
        key,
    )
