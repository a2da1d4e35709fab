"""Station metadata that are no table: StationXML, dataless SEED, RESP, SAC poles and zeros."""

import io
import re
import warnings
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpiapp.base.errors import InputError
from mpiapp.io.archive import CODES
from mpiapp.io.responses import NEVER_NS, Epoch, Epochs, flat_response, motion_unit

ANY = "*"
SITE_FIELDS = [*CODES, "latitude", "longitude", "depth_km", "start_ns", "end_ns"]

_POLES_AND_ZEROS_NAMES = (
    r"SAC_PZs_(?P<network>[^_]*)_(?P<station>[^_]+)_(?P<channel>[^_.]+)(?:_(?P<location>\w*?)(?:_|$))?",
    r"(?:SACPZ|PZ|SAC_PZs)\.(?P<network>[^.]*)\.(?P<station>[^.]+)\.(?P<location>[^.]*)\.(?P<channel>\w+)",
    r"(?P<network>\w*)\.(?P<station>\w+)\.(?P<location>[\w-]*)\.(?P<channel>\w{3})\b",
)
_USUAL_GAIN_HZ = np.array([1, 0.02, 0.05, 0.1, 0.2, 0.4, 2, 5, 10, 15, 20, 25, 40.0])


@dataclass
class Metadata:
    """What the station files say. A code of ANY matches all."""

    sites: list[tuple[Any, ...]] = field(default_factory=list)
    """SITE_FIELDS: where a station or channel stood, and when."""
    epochs: Epochs = field(default_factory=lambda: defaultdict(list))


def add_inventory(path: Path, metadata: Metadata, resp_text: str | None = None) -> None:
    """Add StationXML or dataless SEED, or else the text of a RESP file, which has no positions."""
    import obspy

    kind = "RESP" if resp_text else "StationXML"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            source = io.BytesIO(
                resp_text.encode("ascii", "replace") if resp_text else path.read_bytes()
            )
            inventory = obspy.read_inventory(source, format="RESP" if resp_text else None)
    except Exception as error:
        cause = "ObsPy knows no such format" if isinstance(error, TypeError) else error
        raise InputError(f"{path}: not readable as {kind}: {cause}") from None
    for network in inventory:
        for station in network:
            sites = [
                (network.code, station.code, ANY, ANY, *_position(station, 0.0), *_span(station))
            ]
            for channel in station:
                codes = network.code, station.code, channel.location_code.strip("-? "), channel.code
                # A channel's elevation should be the sensor's, but most files give the surface's.
                buried_m = (channel.depth or 0.0) if channel.elevation == station.elevation else 0.0
                sites.append((*codes, *_position(channel, buried_m), *_span(channel)))
                angles = (None, None) if resp_text else (channel.azimuth, channel.dip)
                azimuth_deg, dip_deg = (a if a is None else float(a) for a in angles)
                epoch = Epoch(*_span(channel), azimuth_deg, dip_deg)
                metadata.epochs[codes].append(epoch.with_response(channel.response))
            metadata.sites += [] if resp_text else sites


def _position(site: Any, buried_m: float) -> tuple[float, float, float]:
    depth_km = (buried_m - float(site.elevation or 0)) / 1000
    return float(site.latitude or 0), float(site.longitude or 0), depth_km


def _span(site: Any) -> tuple[int, int]:
    return (
        max(site.start_date.ns, -NEVER_NS) if site.start_date else -NEVER_NS,
        min(site.end_date.ns, NEVER_NS) if site.end_date else NEVER_NS,
    )


def add_poles_and_zeros(texts: dict[Path, str], metadata: Metadata) -> None:
    """Add SAC pole-zero files. They place only the stations that no other file does."""
    placed = {site[1] for site in metadata.sites}
    sensors = defaultdict(list)
    for path, text in texts.items():
        for block in _blocks(text):
            header = {
                key.upper() + " SEED" * ("SEED" in aside): value.strip()
                for key, aside, value in re.findall(
                    r"^\*[ \t]*(\w+(?: \w+)*)[ \t]*(\([^)]*\))?[ \t]*:(.*)$", block, re.M
                )
            }
            codes = _codes(header, path)
            span = _instant(header.get("START"), -NEVER_NS), _instant(header.get("END"), NEVER_NS)
            epoch = Epoch(*span, _number(header.get("AZIMUTH")))
            epoch = epoch.with_response(_response(block, header, path))
            sensors[*codes[:3], codes[3][:-1]].append((codes, header, epoch))
            place = [_number(header.get(name)) for name in ("LATITUDE", "LONGITUDE", "ELEVATION")]
            if codes[1] not in placed and place[0] and place[1]:
                metadata.sites.append((*codes, *place[:2], -(place[2] or 0) / 1000, *span))
    for entries in sensors.values():
        # rdseed's DIP counts from up, as SAC does; other writers give SEED's, from the horizontal.
        dips = {codes[3][-1]: _number(header.get("DIP")) for codes, header, _ in entries}
        level = {letter for letter, dip in dips.items() if dip == 0}
        is_seed = len(level) > 1 or level & set("NE") or dips.get("Z") == 90
        is_seed = is_seed or any(dip and dip < 0 for dip in dips.values())
        for codes, header, epoch in entries:
            dip = _number(header.get("DIP"))
            dip = _number(header.get("DIP SEED")) if dip is None else dip - (0 if is_seed else 90)
            metadata.epochs[codes].append(replace(epoch, dip_deg=dip))


def _blocks(text: str) -> list[str]:
    """Cut a file where comments follow numbers."""
    blocks, has_numbers = [""], False
    for line in text.split("\n"):
        if has_numbers and line.startswith("*"):
            blocks.append("")
            has_numbers = False
        has_numbers |= line.strip().upper().startswith("CONSTANT")
        blocks[-1] += line + "\n"
    return [block for block in blocks if re.search(r"^\s*(POLES|CONSTANT)", block, re.M | re.I)]


def _codes(header: dict[str, str], path: Path) -> tuple[str, ...]:
    named = next(filter(None, (re.match(p, path.name) for p in _POLES_AND_ZEROS_NAMES)), None)
    codes = [header.get(name.upper(), named and named[name]) or "" for name in CODES]
    if not (codes[1] and codes[3]):
        raise InputError(f"{path}: names no station and channel; call it SAC_PZs_NET_STA_CHA_LOC")
    return codes[0] or ANY, codes[1], codes[2].strip("-_? "), codes[3]


def _number(text: str | None) -> float | None:
    found = re.match(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?", text or "")
    return float(found[0]) if found else None


def _instant(text: str | None, default: int) -> int:
    time = pd.to_datetime(text, utc=True, errors="coerce", format="ISO8601") if text else pd.NaT
    return (
        default if pd.isna(time) or not 1900 < time.year < 2100 else int(time.as_unit("ns").value)
    )


def _response(block: str, header: dict[str, str], path: Path) -> Any:
    from obspy.core.inventory import PolesZerosResponseStage

    roots: dict[str, list[complex]] = {"ZEROS": [], "POLES": []}
    constant, listed, row = 1.0, roots["ZEROS"], 0
    try:
        for words in (line.upper().split() for line in block.split("\n")):
            if not words or words[0].startswith("*"):
                continue
            if words[0] == "CONSTANT":
                constant = float(words[1])
            elif words[0] in roots:
                # Those that are not listed lie at the origin.
                listed, row = roots[words[0]], 0
                listed += [0j] * min(int(words[1]), 1000)
            else:
                listed[row], row = complex(float(words[0]), float(words[1])), row + 1
    except (ValueError, IndexError):
        raise InputError(
            f"{path}: {' '.join(words)!r} does not fit SAC's poles and zeros"
        ) from None
    s = 2j * np.pi * _USUAL_GAIN_HZ[:, None]
    shape = np.abs(np.prod(s - roots["ZEROS"], axis=1) / np.prod(s - roots["POLES"], axis=1))
    unit = header.get("INPUT UNIT") or "M"
    stated, best = (_number(header.get("SENSITIVITY")) or 0.0, unit), 0
    given = re.search(r"\((.*)\)", header.get("SENSITIVITY", ""))
    if (
        stated[0]
        and constant
        and given
        and (per := motion_unit(given[1]))
        and (own := motion_unit(unit))
    ):
        # The file does not say at which frequency its sensitivity holds.
        counts = constant * shape * own[0] / per[0] * np.abs(s[:, 0]) ** (own[1] - per[1])
        stated, best = (
            (stated[0], given[1]),
            int(np.abs(np.log(np.abs(counts / stated[0]))).argmin()),
        )
    else:
        stated = constant * shape[0], unit
    hertz = float(_USUAL_GAIN_HZ[best])
    response = flat_response(*stated, hertz)
    response.response_stages = [
        PolesZerosResponseStage(
            1, constant * shape[best], hertz, unit, "COUNTS", "LAPLACE (RADIANS/SECOND)", hertz,
            roots["ZEROS"], roots["POLES"], 1 / shape[best],
        )
    ]  # fmt: skip
    return response
