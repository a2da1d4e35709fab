"""Share the days out and stack them at the tremors of each reference point."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Floats, Ints
from mpiapp.base.times import DAY_NS, from_ns, to_ns
from mpiapp.earth.geometry import LocalFrame
from mpiapp.io.network import Day
from mpiapp.io.remarks import as_problems, reading_notes
from mpiapp.vlf import stacks
from mpiapp.vlf.records import DayRecords, nearest_samples
from mpiapp.vlf.settings import StackSettings
from mpiapp.vlf.significance import NULL_REACH_S, NULL_STACKS, NULL_STEP
from mpiapp.vlf.weights import Layout
from mpiapp.workflow.work import Work


def recorded_tremors(tremors: pd.DataFrame, days: list[Day]) -> pd.DataFrame:
    """Return the tremors that fall within the data of some day."""
    edges_ns = [edge for day in days for edge in (day.start_ns, day.end_ns)]
    inside = np.searchsorted(edges_ns, to_ns(tremors["time"]), side="right") % 2 == 1
    return tremors[inside].reset_index(drop=True)


def choose_points(tremors: pd.DataFrame, settings: StackSettings) -> pd.DataFrame:
    """Return a row for each reference point with tremors; `rows` lists those."""
    latitude, longitude = tremors[["latitude", "longitude"]].to_numpy(float).T
    points: tuple[Any, Any, Any] = (
        stacks.reference_points(
            latitude, longitude, settings.spacing_km, settings.azimuth_deg, settings.radius_km
        )
        if len(tremors)
        else ([], [], [])
    )
    times_ns, table = to_ns(tremors["time"]), []
    for *point, rows in zip(*points, strict=True):
        centroid = LocalFrame.around(latitude[rows], longitude[rows])
        place = (
            (centroid.latitude, centroid.longitude) if settings.source_at == "centroid" else point
        )
        depth_km = tremors["depth_km"].iloc[rows].dropna().median()
        table.append((times_ns[rows[rows.size // 2]], *place, depth_km, *point, rows.size, rows))
    names = "time latitude longitude depth_km reference_latitude reference_longitude tremors rows"
    frame = pd.DataFrame(table, columns=names.split())
    frame = frame.astype({**dict.fromkeys(names.split()[1:6], float), "tremors": int})
    return frame.assign(time=from_ns(frame["time"]))


def stack(
    work: Work,
    settings: StackSettings,
    tremors: pd.DataFrame,
    members: list[Ints],
    records: DayRecords,
    layout: Layout,
    random: Callable[[str], np.random.Generator],
) -> tuple[Floats, Floats, list[str]]:
    """Return on every rank the stacks, stacks at random times near the tremors', and notes.

    They are [point, station, ZNE, sample] and [point, draw, station, ZNE, thinned]. Collective.
    """
    points_of: dict[int, list[int]] = {}
    for point, rows in enumerate(members):
        for row in rows.tolist():
            points_of.setdefault(row, []).append(point)
    wanted = np.array(sorted(points_of))
    times_ns = to_ns(tremors["time"])[wanted]
    samples = nearest_samples(times_ns, layout.rate_hz)
    spans = {
        day: range(*np.searchsorted(times_ns // DAY_NS, day.start_ns // DAY_NS + np.arange(2)))
        for day in records.days
    }
    days = [day for day, span in spans.items() if span]
    length = layout.stop - layout.start

    def cut(day: Day) -> tuple[Floats, Collection[str]]:
        stretch = records.read(day)
        windows = [stretch.cut(s + layout.start, s + layout.stop) for s in samples[spans[day]]]
        return np.reshape(windows, (len(windows), -1, length)), stretch.problems

    def measure(day: Day) -> Arrays:
        windows, problems = cut(day)
        rms = np.sqrt(np.mean(np.square(windows, dtype=float), axis=-1))
        return {"rms": rms, **as_problems(problems)}

    levels = work.map(
        "vlf/levels", days, measure, lambda day: (records.key(day), samples[spans[day]], layout)
    )
    usable, typical = work.ranks.on_root(
        lambda: stacks.usable_records(
            np.concatenate([part["rms"] for part in levels]), settings.outlier_ratio
        )
    )
    amplitudes = np.ones(wanted.size)
    if settings.weighting == "amplitude":
        amplitudes = stacks.relative_amplitudes(tremors.iloc[wanted])
    stacker = stacks.Stacker(len(members), typical, length)
    thinned = range(layout.signal_start, layout.stop, NULL_STEP)
    nulls = stacks.Stacker(len(members), np.tile(typical, NULL_STACKS), len(thinned))
    for day in work.each("vlf/stacks", days):
        stretch = records.read(day)
        others = _other_times(samples[spans[day]], layout, random(day.name))
        for i, moved in zip(spans[day], others, strict=True):
            points = np.array(points_of[wanted[i]])
            window = stretch.cut(samples[i] + layout.start, samples[i] + layout.stop)
            stacker.add(points, window.reshape(-1, length), usable[i], amplitudes[i])
            first = thinned.start - (thinned.start - layout.start) // NULL_STEP * NULL_STEP
            drawn = stretch.thinned(moved, first, layout.stop, NULL_STEP)
            rms = np.sqrt(np.mean(np.square(drawn, dtype=float), axis=-1)).reshape(NULL_STACKS, -1)
            quiet = usable[i] & (rms > 0) & (rms <= settings.outlier_ratio * typical)
            signal = drawn[..., -len(thinned) :].reshape(-1, len(thinned))
            nulls.add(points, signal, quiet.ravel(), amplitudes[i])
    work.ranks.add_up(stacker.sums)
    work.ranks.add_up(nulls.sums)

    notes = reading_notes(levels)
    whole = sum(int(np.sum(part["rms"] > 0)) for part in levels)
    if whole > usable.sum():
        notes.append(
            f"{whole - usable.sum():,} of {whole:,} records at tremor times are louder than "
            "vlf.stack.outlier_ratio allows, and are not stacked"
        )
    at_random = nulls.stacks().reshape(len(members), NULL_STACKS, -1, 3, len(thinned))
    return stacker.stacks().reshape(len(members), -1, 3, length), at_random, notes


def _other_times(samples: Ints, layout: Layout, random: np.random.Generator) -> Ints:
    """Return [tremor, draw]: samples near each tremor's, but clear of its own waves.

    Tremors at nearly one time share their noise, so they move together.
    """
    least = layout.stop - layout.signal_start
    cells, cell = np.unique(samples // (least // 2), return_inverse=True)
    shape = cells.size, NULL_STACKS
    shifts = random.integers(least, farthest_shift(layout), shape) * random.choice([-1, 1], shape)
    return samples[:, None] + shifts[cell]


def farthest_shift(layout: Layout) -> int:
    """Return how many samples from a tremor its random times can lie."""
    return max(
        round(NULL_REACH_S * layout.rate_hz * 2 / 3), 4 * (layout.stop - layout.signal_start)
    )
