"""Read the archives that EQcorrscan's `Tribe.write` makes, without EQcorrscan."""

import io
import tarfile
import zlib
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import obspy

from mpiapp.base.errors import InputError
from mpiapp.base.messages import listing

PARAMETERS, CATALOG, EVENT_MARK = "template_parameters.csv", "tribe_cat", "eqcorrscan_template_"
NAME_MARK = "mpiapp_family_"
"""A comment that keeps a family's name, which EQcorrscan would refuse for its capitals."""

_MOST_BYTES = 8 << 30


@dataclass
class Template:
    """Filtered traces, each with a start of its own. With no origin, the earliest start is it."""

    name: str
    traces: list[Any]
    origin_ns: int
    place: tuple[float, float, float]
    """Latitude, longitude and depth in km; NaN where unknown."""


@dataclass
class Tribe:
    """Templates that were processed alike. A corner is None where no filter was applied."""

    templates: list[Template]
    rate_hz: float
    low_hz: float | None
    high_hz: float | None
    poles: int


def is_tribe(path: Path) -> bool:
    """Return whether a path is a tribe's folder, or any tar archive."""
    return (path / PARAMETERS).is_file() or (path.is_file() and tarfile.is_tarfile(path))


def read_tribe(path: Path) -> Tribe:
    """Return the tribe in an archive or a folder. Nothing is unpacked to disk."""
    files = _files(path)
    if PARAMETERS not in files:
        raise InputError(f"{path}: holds no {PARAMETERS}, and so is no EQcorrscan tribe")
    lines = files[PARAMETERS].decode(errors="replace").splitlines()
    rows = [
        {
            key.strip(): value.strip()
            for key, _, value in (f.partition(":") for f in line.split(","))
        }
        for line in filter(str.strip, lines)
    ]
    if not rows:
        raise InputError(f"{path}: the tribe holds no template")
    try:
        names = [row["name"] for row in rows]
        keys = "samp_rate", "lowcut", "highcut", "filt_order"
        kinds = {tuple(None if row[k] == "None" else float(row[k]) for k in keys) for row in rows}
    except (KeyError, ValueError) as error:
        raise InputError(f"{path}: {PARAMETERS} lacks a value or has a bad one: {error}") from None
    if len(kinds) > 1:
        raise InputError(f"{path}: its templates differ in band or rate; make a tribe of each kind")
    events = _events(path, files)
    templates = [_template(path, name, files, events.get(name)) for name in names]
    if len({template.name for template in templates}) < len(templates):
        twice = [t.name for t in templates if sum(o.name == t.name for o in templates) > 1]
        raise InputError(f"{path}: several templates are named {listing(twice)}")
    rates_hz = np.array([trace.stats.sampling_rate for t in templates for trace in t.traces])
    rate_hz, low_hz, high_hz, poles = kinds.pop()
    if not np.allclose(rates_hz, rate_hz := rate_hz or rates_hz[0], rtol=1e-5):
        raise InputError(f"{path}: not all of its traces are sampled at {rate_hz:g} Hz")
    return Tribe(templates, float(rate_hz), low_hz, high_hz, int(poles or 4))


def _files(path: Path) -> dict[str, bytes]:
    if path.is_dir():
        return {file.name: file.read_bytes() for file in path.iterdir() if file.is_file()}
    try:
        with tarfile.open(path) as archive:
            members = [member for member in archive if member.isfile()]
            if sum(member.size for member in members) > _MOST_BYTES:
                raise InputError(f"{path}: unpacks to over {_MOST_BYTES >> 30} GiB")
            return {
                PurePosixPath(member.name).name: file.read()
                for member in members
                if (file := archive.extractfile(member))
            }
    except (OSError, EOFError, tarfile.TarError, zlib.error) as error:
        raise InputError(f"{path}: the archive is damaged: {error}") from None


def _events(path: Path, files: dict[str, bytes]) -> dict[str, Any]:
    name = next((name for name in files if name.startswith(f"{CATALOG}.")), None)
    try:
        catalog = obspy.read_events(io.BytesIO(files[name])) if name else []
    except Exception as error:  # ObsPy's readers raise anything.
        raise InputError(f"{path}: {name} cannot be read: {error}") from None
    return {mark: event for event in catalog for mark in _marks(event, EVENT_MARK)}


def _marks(event: Any, prefix: str) -> list[str]:
    texts = [comment.text or "" for comment in event.comments] if event else []
    return [text.removeprefix(prefix) for text in texts if text.startswith(prefix)]


def _template(path: Path, name: str, files: dict[str, bytes], event: Any) -> Template:
    if f"{name}.ms" not in files:
        raise InputError(f"{path}: the template {name} has no waveforms")
    try:
        stream = obspy.read(io.BytesIO(files[f"{name}.ms"]), format="MSEED")
    except Exception as error:
        raise InputError(f"{path}: {name}.ms cannot be read: {error}") from None
    # EQcorrscan fills the channels that a template lacks with NaN.
    traces = [t for t in stream if t.stats.channel and np.isfinite(t.data).all() and t.data.any()]
    if not traces:
        raise InputError(f"{path}: the template {name} has no waveforms")
    origin = event and (event.preferred_origin() or next(iter(event.origins), None))
    time_ns = min(trace.stats.starttime.ns for trace in traces)
    place = np.full(3, np.nan)
    if origin:
        place = np.array([origin.latitude, origin.longitude, origin.depth], float) / (1, 1, 1000)
        if origin.time and abs(origin.time.ns - time_ns) > 3600e9:
            raise InputError(f"{path}: the origin of {name} is over an hour from its waveforms")
        time_ns = origin.time.ns if origin.time else time_ns
    return Template(next(iter(_marks(event, NAME_MARK)), name), traces, time_ns, tuple(place))
