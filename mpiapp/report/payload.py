"""The data behind the report's map, timeline and family table, held to a size."""

import base64
import gzip
import json
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.transforms import Bbox

from mpiapp.base.arrays import Floats
from mpiapp.base.times import DAY_NS, SECOND_NS, to_ns
from mpiapp.earth.geometry import LocalFrame, east_of
from mpiapp.export.located import kept
from mpiapp.store.results import Run
from mpiapp.workflow.map_layers import coast_lines
from mpiapp.workflow.plotting import COLORS, MOST_POINTS, thinning_step

MOST_LFES = 2_500_000
_STACK_BYTES = 4_500_000
_HISTOGRAM_BINS = 50
_FAMILIES = ("lfe_families", "activity_families")
# As on the timeline, whose bins are then whole numbers of these.
_RATE_BINS_S = (1, 10, 60, 300, 600, 1800, 3600, 21_600, 86_400)
# Table, colour, legend, and the tables that stand in for it; in drawing order.
_LAYERS = (
    ("earthquakes", "earthquake", "Earthquakes", ()),
    ("repeaters", "repeater", "Repeaters", ()),
    ("tremors", "tremor", "Tremor", ()),
    ("vlf_events", "vlf", "VLF events", ()),
    ("moment_tensors", "vlf", "Moment tensors", ()),
    ("slow_slip", "slow_slip", "Slow slip", ()),
    ("source_parameters", "lfe", "Measured events", ()),
    ("lfe_families", "lfe", "LFE families", ("activity_families",)),
    ("stations", "station", "Stations", ("lfe_stations", "repeaters_stations")),
    ("geodesy_stations", "station", "GNSS", ()),
)


def payload(run: Run) -> dict[str, str]:
    """Return the page's data as named, gzipped, base64 parts."""
    families, times = _families(run)
    stacks, samples = _stacks(run)
    data = {
        "layers": (layers := _layers(run)),
        "coasts": _coasts(layers),
        "families": families,
        "stacks": stacks,
        "brought": None if families else _brought_lfes(run),
        "working": _stations_working(run),
    }
    parts = {
        "data": json.dumps(data, separators=(",", ":"), allow_nan=False).encode(),
        "times": times,
        "samples": samples,
    }
    return {
        name: base64.b64encode(gzip.compress(raw, 4, mtime=0)).decode()
        for name, raw in parts.items()
    }


def _listed(values: Any, digits: int) -> list[float | None]:
    return [
        value if np.isfinite(value) else None
        for value in np.round(np.asarray(values, float), digits).tolist()
    ]


def _layers(run: Run) -> list[dict[str, Any]]:
    present = []
    for name, color, label, sources in _LAYERS:
        if name == "source_parameters" and kept(run, *_FAMILIES) is not None:
            continue  # They lie on their families.
        table = kept(run, name, *sources)
        if table is not None and len(placed := table.dropna(subset=["latitude", "longitude"])):
            quakes = placed.get("kind", pd.Series("", placed.index)) == "earthquake"
            if name == "lfe_families" and quakes.any():
                present.append((name, COLORS["repeater"], "Earthquake families", placed[quakes]))
                placed = placed[~quakes]
            present += [(name, COLORS[color], label, placed)] * bool(len(placed))
    if not present:
        return []
    places = pd.concat([table[["latitude", "longitude"]] for *_, table in present])
    centre = LocalFrame.around(places["latitude"], places["longitude"])
    layers = []
    for name, color, label, whole in present:
        step = thinning_step(len(whole))
        table = whole[::step]
        names = next(
            (
                table[key]
                for key in ("family", "event", "tremor", "source", "station")
                if key in table
            ),
            None,
        )
        layer = {
            "name": name,
            "color": color,
            "label": label,
            "count": len(whole),
            "step": step,
            "latitude": _listed(table["latitude"], 4),
            "longitude": _listed(east_of(table["longitude"], centre.longitude), 4),
            "names": None if names is None else list(map(str, names)),
            "seconds": _listed(to_ns(table["time"]) * 1e-9, 1) if "time" in table else None,
        }
        layers.append(
            layer
            | {
                key: _listed(table[key], 2) if key in table else None
                for key in ("depth_km", "magnitude", "duration_days")
            }
        )
    return layers


def _coasts(layers: list[dict[str, Any]]) -> list[Any]:
    """Return lines of (longitude, latitude), well beyond the points so that the map can move."""
    if not layers:
        return []
    points = np.hstack([[layer["longitude"], layer["latitude"]] for layer in layers])
    margin_deg = np.clip(np.ptp(points, axis=1).max(), 1, 10)
    lines = coast_lines(Bbox([points.min(axis=1) - margin_deg, points.max(axis=1) + margin_deg]))
    step = thinning_step(sum(map(len, lines)))
    return [np.vstack([line[:-1:step], line[-1:]]).round(3).tolist() for line in lines]


def _families(run: Run) -> tuple[dict[str, Any] | None, bytes]:
    """Return the family table, and its events' times as differences in four planes of bytes."""
    if (table := run.catalogs.get("lfe_families")) is None:
        return None, b""
    events = run.catalogs["lfe_detections"]
    row = pd.Index(table["family"]).get_indexer(events["family"])
    times_ns = to_ns(events["time"])
    order = np.lexsort((times_ns, row))
    step = max(1, -(-order.size // MOST_LFES))
    order = order[::step]
    start_ns, span_ns = (int(times_ns.min()), int(np.ptp(times_ns))) if order.size else (0, 0)
    # Whole seconds keep a large catalog small; a short one can afford hundredths.
    unit_s = (
        0.01 if order.size < 200_000 and span_ns < 400 * DAY_NS else max(1.0, span_ns * 1e-9 / 4e9)
    )
    ticks = np.round((times_ns[order] - start_ns) * 1e-9 / unit_s).astype(np.int64)
    steps = np.where(np.diff(row[order], prepend=-1) == 0, np.diff(ticks, prepend=0), ticks)
    histograms = np.zeros((len(table), _HISTOGRAM_BINS), int)
    for piece in run.pieces("lfe_detections", ["family", "correlation"]):
        bins = np.clip(piece["correlation"].to_numpy() * _HISTOGRAM_BINS, 0, _HISTOGRAM_BINS - 1)
        rows = pd.Index(table["family"]).get_indexer(piece["family"])
        np.add.at(histograms, (rows, bins.astype(int)), 1)
    thinning = run.thinned.get("lfe_detections")
    numeric = [name for name in table if table[name].dtype.kind in "if"]
    families = {
        "columns": {
            "family": list(table["family"]),
            **{
                name: list(table[name].fillna("")) if name in table else [""] * len(table)
                for name in ("status", "kind", "kind_reason")
            },
            **{name: _listed(table[name], 4) for name in numeric},
        },
        "counts": np.bincount(row[order], minlength=len(table)).tolist(),
        "step": step * (thinning.step if thinning else 1),
        "start_s": start_ns * 1e-9,
        "unit_s": unit_s,
        "histograms": [counts.tolist() if counts.any() else None for counts in histograms],
        "thresholds": _listed(
            events["threshold"].groupby(row).median().reindex(range(len(table))), 4
        ),
    }
    return families, steps.astype("<u4").view(np.uint8).reshape(-1, 4).T.tobytes()


def _stacks(run: Run) -> tuple[list[dict[str, Any]], bytes]:
    """Return each family's nearest stations, as many as fit, as 8-bit vertical and horizontal."""
    if (index := run.tables.get("lfe_stack_index")) is None or index.empty:
        return [], b""
    arrays, names = run.arrays, run.tables["lfe_stations"]["station"].to_numpy()
    entries, samples, room = [], bytearray(), _STACK_BYTES // len(index)
    for row, entry in enumerate(index.itertuples()):
        stack, p_s, s_s = (
            arrays[name][row] for name in ("lfe_stacks", "lfe_p_travel_s", "lfe_s_travel_s")
        )
        rate_hz, start_s = entry.sampling_rate_hz, (entry.start - entry.origin).total_seconds()
        order = np.argsort(s_s)
        sites = order[stack.any(axis=(1, 2))[order]][:20]
        if not sites.size:
            continue
        tail_s = 0.6 * s_s[sites[0]]
        first = int(np.clip((0.5 * p_s[sites[0]] - start_s) * rate_hz, 0, stack.shape[-1] - 2))
        stops = np.clip(
            ((s_s[sites] + tail_s - start_s) * rate_hz).astype(int), first + 2, stack.shape[-1]
        )
        count = max(1, int((2 * np.arange(1, sites.size + 1) * (stops - first) <= room).sum()))
        sites, traces = (
            sites[:count],
            stack[sites[:count], :, first : min(stops[count - 1], first + max(2, room // 2))],
        )
        horizontal = 1 + np.abs(traces[:, 1:]).max(axis=2).argmax(axis=1)
        entries.append(
            {
                "family": entry.family,
                "offset": len(samples),
                "length": traces.shape[-1],
                "start_s": round(start_s + first / rate_hz, 3),
                "rate_hz": rate_hz,
                "stations": names[sites].tolist(),
                "p_s": _listed(p_s[sites], 2),
                "s_s": _listed(s_s[sites], 2),
            }
        )
        samples += _eight_bit(
            np.stack([traces[:, 0], traces[np.arange(count), horizontal]], axis=1)
        )
    return entries, bytes(samples)


def _eight_bit(traces: Floats) -> bytes:
    peaks = np.abs(traces).max(axis=-1, keepdims=True)
    return np.round(63 * traces / np.where(peaks > 0, peaks, 1)).astype(np.int8).tobytes()


def _brought_lfes(run: Run) -> dict[str, Any] | None:
    """Return the counts in time of a catalog that the user brought, in the finest bins that fit."""
    if (events := run.tables.get("activity_events")) is None or events.empty:
        return None
    seconds = to_ns(events["time"]) // SECOND_NS
    for bin_s in _RATE_BINS_S:
        starts, counts = np.unique(seconds // bin_s * bin_s, return_counts=True)
        if len(counts) <= MOST_POINTS:
            break
    return {"seconds": starts.tolist(), "counts": counts.tolist(), "bin_s": bin_s}


def _stations_working(run: Run) -> dict[str, Any] | None:
    if (table := run.tables.get("stations_working")) is None or len(table) < 2:
        return None
    table = table.iloc[np.unique(np.linspace(0, len(table) - 1, MOST_POINTS).round().astype(int))]
    return {
        "seconds": _listed(to_ns(table["time"]) * 1e-9, 0),
        "stations": table["stations"].tolist(),
    }
