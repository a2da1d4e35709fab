"""Find the stretches in which a station's clock or polarity differs from the rest of its record.

The events of a family are alike, so those inside a stretch must correlate with those outside it, at
no lag. No stack of all events is used: a station that is reversed half of the time has none.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.fft
import scipy.sparse
from scipy.signal.windows import tukey

from mpiapp.base.arrays import Arrays, Floats, Ints, join_rows, take_rows
from mpiapp.base.times import from_ns, iso, to_ns
from mpiapp.io.network import Day, Record
from mpiapp.lfe.days import Days
from mpiapp.lfe.sources import Sources
from mpiapp.store.outcome import join_tables

COLUMNS = ["station", "start", "end", "fault", "delay_s", "events", "significance"]
CLOCK, REVERSED = "clock", "reversed"

_MOST_EVENTS, _FEWEST_A_DAY, _STATIONS, _MOST_BINS = 40_000, 16, 10, 48
_MOST_BLOCKS, _FEWEST_EVENTS, _MOST_FAULTS = 128, 6, 8
_LEAST_SIGNIFICANCE = 7.0
_LEAST_GAIN, _LEAST_PERIODS = 0.3, 0.15


class Fault(NamedTuple):
    """Events from `first` to before `stop` come `delay_s` late, or else reversed."""

    first: int
    stop: int
    delay_s: float
    significance: float


def find_faults(
    days: Days, names: list[str], sources: Sources, events: pd.DataFrame
) -> pd.DataFrame:
    """Return a row for each stretch, from the root's families and their catalog. Collective.

    Each rank has the `events` of a stretch of time.
    """
    study, parts = days.study, days.ranks.gather(_clearest(days, events))
    chosen = days.ranks.on_root(lambda: _choose(days, names, sources, join_tables(parts)))
    width = study.samples(2 * study.settings.template_s)
    hertz = scipy.fft.rfftfreq(width, 1 / study.clock.rate_hz)
    low_hz, high_hz = study.settings.band_hz
    bins = np.flatnonzero((hertz >= low_hz) & (hertz <= high_hz))[:_MOST_BINS]
    if not (chosen["day"].size and bins.size):
        return pd.DataFrame(columns=COLUMNS)

    def of_day(day: Day) -> Arrays:
        return take_rows(chosen, chosen["day"] == days.all.index(day))

    def compute(day: Day, record: Record, _: Arrays | None) -> Arrays:
        rows = of_day(day)
        starts = (rows["s_ns"] - record.start_ns) * 1e-9 * study.clock.rate_hz - 0.35 * width
        return rows | {"spectra": _spectra(record.data, rows["site"], starts, width, bins)}

    busy = [days.all[number] for number in np.unique(chosen["day"])]
    found, rows = days.scan("lfe/stations", busy, lambda day: (of_day(day), width), compute), []
    for site, name in enumerate(study.network.stations["id"].str.rstrip(".") if found else ()):
        mine = join_rows([take_rows(part, part["site"] == site) for part in found])
        mine = take_rows(mine, np.flatnonzero(mine["spectra"].any(axis=(1, 2))))
        spectra = mine["spectra"] * mine["weight"][:, None, None]
        for fault in stretches(spectra, mine["family"], hertz[bins], study.settings.template_s / 2):
            start, end = from_ns(mine["time_ns"][[fault.first, fault.stop - 1]])
            kind, count = CLOCK if fault.delay_s else REVERSED, fault.stop - fault.first
            measures = round(fault.delay_s, 4), count, round(fault.significance, 1)
            rows.append((name, start, end, kind, *measures))
    return pd.DataFrame(rows, columns=COLUMNS)


def notes_on(faults: pd.DataFrame) -> list[str]:
    """Return a sentence for each stretch."""
    return [
        f"{row.station}: from {iso(row.start.value)[:19]} to {iso(row.end.value)[:19]} "
        + (
            "its polarity is reversed"
            if row.fault == REVERSED
            else f"its waves come {abs(row.delay_s):.2g} s {'late' if row.delay_s > 0 else 'early'}"
        )
        + f" against the rest of its record, by {row.events:,} events; mend or exclude it"
        for row in faults.itertuples()
    ]


def stretches(spectra: Floats, family: Ints, hertz: Floats, longest_s: float) -> list[Fault]:
    """Return the faults of one station, from spectra [event, ZNE, frequency] in order of time."""
    if len(spectra) < 2 * _FEWEST_EVENTS:
        return []
    lags_s = np.arange(_LEAST_PERIODS / hertz.mean(), longest_s, 1 / (16 * hertz.max()))
    delays_s = np.concatenate([[0], lags_s, -lags_s])
    undoing = np.exp(2j * np.pi * hertz[:, None] * delays_s).astype(np.complex64)
    undoing[:, 0] = -1
    spectra, family = spectra.astype(np.complex64), np.unique(family, return_inverse=True)[1]
    faults: list[Fault] = []
    for _ in range(_MOST_FAULTS):
        first, stop, way, significance = _worst_stretch(spectra, family, undoing)
        if significance < _LEAST_SIGNIFICANCE:
            break
        first, stop = _exact_ends(spectra, family, first, stop, undoing[:, way])
        undo, delay_s = undoing[:, way], float(delays_s[way])
        parts = [(first, stop)]
        if stop - first > len(spectra) / 2:
            # The longer part of the record is taken to be right.
            parts, undo, delay_s = [(0, first), (stop, len(spectra))], undo.conj(), -delay_s
        for begin, end in parts:
            spectra[begin:end] *= undo
            if end - begin >= _FEWEST_EVENTS:
                faults.append(Fault(begin, end, delay_s, significance))
    return sorted(faults)


def _summed(spectra: Floats, groups: Ints, count: int) -> Floats:
    """Return the sums [group, ZNE, frequency]."""
    events = np.arange(len(spectra))
    adding = scipy.sparse.csr_array(
        (np.ones(events.size, np.float32), (groups, events)), (count, events.size)
    )
    return (adding @ spectra.reshape(events.size, -1)).reshape(count, *spectra.shape[1:])


def _worst_stretch(spectra: Floats, family: Ints, undoing: Floats) -> tuple[int, int, int, float]:
    """Return first, stop, the column of `undoing` that fits it best to the rest, and how surely."""
    count, families = len(spectra), int(family.max()) + 1
    blocks = min(_MOST_BLOCKS, count // 3)
    edges = np.linspace(0, count, blocks + 1).astype(int)
    cells = np.repeat(np.arange(blocks), np.diff(edges)) * families + family
    sums = _summed(spectra, cells, blocks * families).reshape(blocks, 3 * families, -1)
    sums = np.ascontiguousarray(sums.transpose(2, 0, 1))
    energy = np.bincount(cells, np.sum(np.abs(spectra) ** 2, axis=(1, 2)), blocks * families)
    energy = energy.reshape(1, blocks, families)
    first, stop = np.triu_indices(blocks + 1, 2)

    def inside_by_outside(parts: Floats) -> Floats:
        pairs = parts @ parts.conj().transpose(0, 2, 1)
        total = np.pad(pairs.astype(complex).cumsum(1).cumsum(2), ((0, 0), (1, 0), (1, 0)))
        inside = total[:, stop, stop] - total[:, first, stop] - total[:, stop, first]
        return (total[:, stop, -1] - total[:, first, -1] - inside - total[:, first, first]).T

    cross = inside_by_outside(sums).astype(np.complex64)
    fits, as_it_is = (cross @ undoing).real, cross.real.sum(axis=1)
    way, best = fits.argmax(axis=1), fits.max(axis=1)
    variance = inside_by_outside(energy).real[:, 0] / spectra[0].size
    gains = np.where(variance > 1e-9 * variance.max(), best - np.maximum(as_it_is, -best), 0)
    gains *= (best > 0) & (gains > _LEAST_GAIN * best)
    surely = np.minimum(gains, best) / np.sqrt(np.maximum(variance, 1e-30))
    row = int(np.argmax(gains * (surely >= min(_LEAST_SIGNIFICANCE, surely.max()))))
    return int(edges[first[row]]), int(edges[stop[row]]), int(way[row]), float(surely[row])


def _exact_ends(
    spectra: Floats, family: Ints, first: int, stop: int, undo: Floats
) -> tuple[int, int]:
    """Return the run of events that gain most by the cure, against their families once cured."""
    cured = spectra.copy()
    cured[first:stop] *= undo
    others = _summed(cured, family, int(family.max()) + 1)[family] - cured
    gains = np.append(0, np.cumsum(np.sum(spectra * (undo - 1) * others.conj(), axis=(1, 2)).real))
    end = int(np.argmax(gains - np.minimum.accumulate(gains)))
    return (int(np.argmin(gains[: end + 1])), end) if end else (first, stop)


def _clearest(days: Days, events: pd.DataFrame) -> pd.DataFrame:
    day = days.owner(to_ns(events["time"]))
    places = events["significance"].astype(float).groupby(day).rank(method="first", ascending=False)
    return events[(places <= max(_FEWEST_A_DAY, _MOST_EVENTS // len(days.all))) & (day >= 0)]


def _choose(days: Days, names: list[str], sources: Sources, events: pd.DataFrame) -> Arrays:
    """Return a row for each of the nearest stations of each day's clearest events, by time."""
    events = _clearest(days, events)
    times_ns, family = to_ns(events["time"]), pd.Index(names).get_indexer(events["family"])
    sites = np.argsort(sources.s_s, axis=1, kind="stable")[family, :_STATIONS]
    travel_s = np.take_along_axis(sources.s_s[family], sites, 1) - sources.origin_s[family, None]
    columns = {"day": days.owner(times_ns), "family": family, "time_ns": times_ns}
    columns["weight"] = np.minimum(events["significance"].to_numpy(float), 12).astype(np.float32)
    chosen = {name: np.repeat(column, sites.shape[1]) for name, column in columns.items()}
    s_ns = chosen["time_ns"] + np.round(1e9 * travel_s.ravel()).astype(np.int64)
    return chosen | {"site": sites.ravel(), "s_ns": s_ns}


def _spectra(data: Floats, sites: Ints, starts: Floats, width: int, bins: Ints) -> Floats:
    """Return [row, ZNE, bin] of unit norm, from fractional `starts`; zeros where data lack."""
    whole = np.floor(starts).astype(np.int64)
    spectra = np.zeros((sites.size, 3, bins.size), np.complex64)
    inside = np.flatnonzero((whole >= 0) & (whole + width <= data.shape[-1]))
    for rows in np.array_split(inside, 1 + inside.size // 4096) if inside.size else ():
        views = np.lib.stride_tricks.sliding_window_view(data, width, axis=-1)
        windows = views[sites[rows], :, whole[rows]].astype(float)
        windows *= np.count_nonzero(windows, axis=-1, keepdims=True) >= width - 1
        part = scipy.fft.rfft(windows * tukey(width, 0.5))[..., bins]
        part *= np.exp(2j * np.pi * bins / width * (starts - whole)[rows, None, None])
        spectra[rows] = part / np.maximum(np.linalg.norm(part, axis=(1, 2), keepdims=True), 1e-300)
    return spectra
