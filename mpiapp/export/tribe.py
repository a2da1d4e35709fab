"""The LFE families as an archive that EQcorrscan's `Tribe.read` takes."""

import io
import re
import tarfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from obspy import Catalog, Stream, Trace, UTCDateTime
from obspy.core.event import Comment, Event, Origin, Pick, WaveformStreamID

from mpiapp.base.arrays import Floats
from mpiapp.io.tribes import CATALOG, EVENT_MARK, NAME_MARK, PARAMETERS
from mpiapp.signal.filters import POLES
from mpiapp.store.atomic import atomic_path
from mpiapp.store.results import Run

_STATIONS = 8
_BEFORE_PICK_SHARE = 0.25


def export_tribe(run: Run, folder: Path) -> list[Path]:
    """Write families.tgz: for each family, P on the verticals and S on the other channels."""
    if not len(run.stacks):
        return []
    index = run.tables["lfe_stack_index"]
    (low_hz, high_hz), length_s = run.lfe_band_and_template()
    places = run.catalogs["lfe_families"].set_index("family")
    channels = list(_channels(run))
    files, lines, events = {}, [], []
    for row, entry in enumerate(index.itertuples()):
        stream, picks = _template(run, row, entry, channels, length_s)
        if not stream:
            continue
        name = re.sub("[^a-z0-9_]", "_", entry.family.lower())
        name += f"_{row}" * (f"{name}.ms" in files)
        files[f"{name}.ms"] = _written(stream, "MSEED")
        events.append(_event(name, entry, places.loc[entry.family], picks))
        lines.append(
            f"name: {name}, lowcut: {low_hz}, highcut: {high_hz}, "
            f"samp_rate: {entry.sampling_rate_hz}, filt_order: {POLES}, process_length: 86400.0, "
            f"prepick: {_BEFORE_PICK_SHARE * length_s}, \n"
        )
    files[PARAMETERS] = "".join(lines).encode()
    files[f"{CATALOG}.xml"] = _written(Catalog(events), "QUAKEML")
    with atomic_path(folder / "families.tgz") as path, tarfile.open(path, "w:gz") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(f"families/{name}")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return [folder / "families.tgz"]


def _channels(run: Run) -> Iterator[tuple[int, dict[str, str], Floats]]:
    """Yield station, codes and direction in ZNE of the channels as they were recorded.

    EQcorrscan pairs a template's traces with the data by their codes, and does not rotate.
    """
    recorded = run.tables.get("channels", pd.DataFrame(columns=["station", "gives"]))
    for site, station in enumerate(run.tables["lfe_stations"].itertuples()):
        codes = {name: getattr(station, name) for name in ("network", "station", "location")}
        own = recorded[(recorded["station"] == station.id) & (recorded["gives"] != "")]
        if own.empty:
            for letter, direction in zip("ZNE", np.eye(3), strict=True):
                yield site, codes | {"channel": f"HH{letter}"}, direction
            continue
        own = own[own["channel"].str[:-1] == own["channel"].iloc[0][:-1]]
        for channel in own.drop_duplicates("channel").itertuples():
            azimuth, dip = np.radians([channel.azimuth_deg, channel.dip_deg])
            level = np.cos(dip) * np.array([np.cos(azimuth), np.sin(azimuth)])
            direction = np.append(-np.sin(dip), level)
            if len(channel.gives) == 1 and not np.isfinite(direction).all():
                direction = np.eye(3)["ZNE".index(channel.gives)]
            yield site, codes | {"channel": channel.channel}, np.nan_to_num(direction).round(6)


def _template(
    run: Run, row: int, entry: Any, channels: list[Any], length_s: float
) -> tuple[Stream, list[Pick]]:
    stack, rate_hz = run.arrays["lfe_stacks"][row].astype(float), entry.sampling_rate_hz
    width, origin_s = round(length_s * rate_hz), (entry.origin - entry.start).total_seconds()
    cuts = []
    for site, codes, direction in channels:
        phase = "P" if abs(direction[0]) > 0.9 else "S"
        pick_s = origin_s + run.arrays[f"lfe_{phase.lower()}_travel_s"][row, site]
        first = round((pick_s - _BEFORE_PICK_SHARE * length_s) * rate_hz)
        trace = direction @ stack[site]
        if 0 <= first <= trace.size - width and (window := trace[first : first + width]).any():
            clarity = np.mean(window**2) / np.mean(trace**2)
            cuts.append((site, clarity, codes, phase, first, window))
    clarity_by_site = pd.Series([cut[1] for cut in cuts]).groupby([cut[0] for cut in cuts]).sum()
    best, stream, picks = clarity_by_site.nlargest(_STATIONS).index, Stream(), []
    for site, _, codes, phase, first, window in cuts:
        if site in best:
            start = UTCDateTime(ns=entry.start.value) + first / rate_hz
            # EQcorrscan refuses a trace that is zero as float16, as any in m/s is.
            samples = (window / np.abs(window).max()).astype(np.float32)
            stream += Trace(samples, codes | {"starttime": start, "sampling_rate": rate_hz})
            where = WaveformStreamID(seed_string=stream[-1].id)
            time = start + _BEFORE_PICK_SHARE * length_s
            picks.append(Pick(time=time, waveform_id=where, phase_hint=phase))
    return stream, picks


def _event(name: str, entry: Any, place: pd.Series, picks: list[Pick]) -> Event:
    comments = [Comment(text=text) for text in (EVENT_MARK + name, NAME_MARK + entry.family)]
    event = Event(picks=picks, comments=comments)
    if np.isfinite([place["latitude"], place["longitude"], place["depth_km"]]).all():
        where = {"latitude": place["latitude"], "longitude": place["longitude"]}
        time = UTCDateTime(ns=entry.origin.value)
        event.origins.append(Origin(time=time, depth=1000 * place["depth_km"], **where))
    return event


def _written(content: Any, kind: str) -> bytes:
    buffer = io.BytesIO()
    content.write(buffer, kind)
    return buffer.getvalue()
