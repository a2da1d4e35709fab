"""Find activity that moves at a steady speed, and measure that speed.

Frank et al. 2014 (section 4.3) read migrations off a plot of distance against time. Here that plot
is searched for straight streaks, and catalogs with shuffled positions tell how many are chance.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.ndimage import convolve1d

from mpiapp.activity.settings import MigrationSettings
from mpiapp.activity.streaks import UNITS_PER_NAT, find_streaks
from mpiapp.base.arrays import Floats, Ints
from mpiapp.base.errors import InputError
from mpiapp.base.verdicts import KEPT, is_kept
from mpiapp.kernels.threads import thread_map
from mpiapp.signal.coincidence import grouped_order

COLUMNS = {
    "start_ns": np.int64,
    "end_ns": np.int64,
    "from_km": float,
    "to_km": float,
    "speed_km_h": float,
    "speed_error_km_h": float,
    "detections": np.int64,
    "score": float,
    "false_share": float,
    "status": object,
}

_BLOCK_STEPS = 256
_SMOOTHING = np.array([1, 3, 5, 6, 5, 3, 1])
_MIN_SCORE = 3 * UNITS_PER_NAT
_SHUFFLED_STRIPS = 12
_SHUFFLED_CELLS = 40_000_000
_MAX_CELLS = 1_000_000_000
_LISTED_FALSE_SHARE = 0.5
_FIT_STEPS = 5.0


@dataclass
class _Plot:
    """The detections on a plot of position against time, in order of time."""

    times_ns: Ints
    step: Floats
    """Time in steps, with long silences cut short."""
    km: Floats
    strip: Ints
    step_ns: float


def find_migrations(
    times_ns: Ints,
    position_km: Floats,
    settings: MigrationSettings,
    random: np.random.Generator,
    notes: list[str],
) -> tuple[pd.DataFrame, int]:
    """Return the migrations of sorted detections, and the number of streaks looked at.

    Streaks that are more likely chance than not are counted but not listed.
    """
    strip, strip_km = strips(position_km, settings.strip_km)
    if strip_km.size < settings.min_strips or np.ptp(strip_km) < settings.min_length_km:
        if times_ns.size:
            notes.append(
                f"no search for migrations: the families fill {strip_km.size} strip(s) over "
                f"{np.ptp(strip_km):.0f} km, below migration.min_strips or min_length_km"
            )
        return _table([]), 0
    slowest, fastest = settings.speed_km_h
    step_h = settings.strip_km / np.sqrt(slowest * fastest) / 2
    slopes = _slopes(1 / (slowest * step_h), 3 * settings.min_length_km)
    middle_km = (strip_km[0] + strip_km[-1]) / 2
    delays = np.round(np.outer(slopes, strip_km - middle_km)).astype(np.int64)
    margin = 2 * int(delays.max()) + 2 * _SMOOTHING.size
    step_ns = step_h * 3600e9
    step = np.cumsum(np.minimum(np.diff(times_ns, prepend=times_ns[0]) / step_ns, 4 * _BLOCK_STEPS))
    if (cells := strip_km.size * (step[-1] + 2 * margin)) > _MAX_CELLS:
        raise InputError(
            f"activity.migration: {cells:,.0f} cells of distance and time exceed the limit of "
            f"{_MAX_CELLS:,}: raise strip_km or lower speed_km_h"
        )
    evidence = _evidence(step, strip, strip_km.size, margin)

    def search(order: Ints) -> Ints:
        limits = (_MIN_SCORE, settings.min_strips, settings.min_length_km)
        return find_streaks(evidence[order], strip_km, delays, *limits)

    shuffles = int(np.clip(_SHUFFLED_CELLS // evidence.size, 3, 200))
    orders = [_shuffled(strip_km.size, random) for _ in range(shuffles)]
    streaks, *by_chance = thread_map(search, [np.arange(strip_km.size), *orders])
    moving = np.abs(slopes) >= 1 / (fastest * step_h) - slopes[1] / 2
    chance = [found[moving[found[:, 1]], 0] for found in by_chance]
    plot = _Plot(times_ns, step + margin, position_km, strip, step_ns)
    rows = []
    listed = false_shares(streaks[:, 0], chance) <= _LISTED_FALSE_SHARE
    for score, slope, at, first, last in streaks[listed]:
        ends_km = strip_km[[first, last]]
        line = at + slopes[slope] * (ends_km - middle_km)
        *measures, status = _measure(plot, range(first, last + 1), ends_km, line, settings)
        rows.append((*measures, score / UNITS_PER_NAT, np.nan, status))
    table = _table(rows)
    # Simultaneous bursts beat the shuffles too, and must not vouch for weaker streaks.
    steady = is_kept(table)
    table.loc[steady, "false_share"] = false_shares(streaks[listed, 0][steady], chance)
    table.loc[table["false_share"] > settings.false_share, "status"] = "may be chance"
    return table.sort_values("start_ns", kind="stable", ignore_index=True), len(streaks)


def strips(position_km: Floats, width_km: float) -> tuple[Ints, Floats]:
    """Return each detection's strip, and the mean position in each. Empty strips are left out."""
    cell = ((position_km - position_km.min(initial=np.inf)) // width_km).astype(np.int64)
    strip = (np.cumsum(np.bincount(cell) > 0) - 1)[cell]
    return strip, np.bincount(strip, position_km) / np.bincount(strip)


def false_shares(scores: Ints, by_chance: list[Ints]) -> Floats:
    """Return the least share of chance streaks in any list, from the best down, that holds each.

    `scores` fall. One streak is added to those of the shuffles, so no share is ever 0.
    """
    chance = np.sort(np.concatenate(by_chance))
    expected = (chance.size - np.searchsorted(chance, scores) + 1) / len(by_chance)
    shares = expected / np.searchsorted(-scores, -scores, "right")
    return np.minimum(np.minimum.accumulate(shares[::-1])[::-1], 1)


def _table(rows: list[tuple[object, ...]]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)


def _slopes(steepest: float, length_km: float) -> Floats:
    """Return slopes in steps per km, from 0 out: 2 steps apart over `length_km`, or 6% apart."""
    slopes = [0.0]
    while slopes[-1] < steepest:
        slopes.append(slopes[-1] + max(2 / length_km, 0.06 * slopes[-1]))
    return np.outer(slopes, [1, -1]).ravel()[1:]


def _evidence(step: Floats, strip: Ints, n_strips: int, margin: int) -> Ints:
    """Return -ln p [strip, step], where p is the share of nearby steps that are at least as busy.

    Ranks within a block of time make busy and quiet strips, and busy and quiet days, alike.
    """
    cell = np.round(step).astype(np.int64)
    blocks = max(round((cell[-1] + 1) / _BLOCK_STEPS), 1)
    size = -(-(cell[-1] + 1) // blocks)
    surprise = np.round(UNITS_PER_NAT * np.log(size / (size - np.arange(size)))).astype(np.int8)
    evidence = np.zeros((n_strips, blocks * size + 2 * margin), np.int8)
    by_strip = np.split(cell[grouped_order(strip)], np.cumsum(np.bincount(strip))[:-1])
    for row, cells in zip(evidence, by_strip, strict=True):
        counts = convolve1d(
            np.bincount(cells, minlength=blocks * size), _SMOOTHING, mode="constant"
        )
        keys = counts.reshape(blocks, size) + (counts.max() + 1) * np.arange(blocks)[:, None]
        busy = np.flatnonzero(counts)
        quieter = np.searchsorted(np.sort(keys).ravel(), keys.ravel()[busy]) % size
        row[margin + busy] = surprise[quieter]
    return evidence


def _shuffled(n_strips: int, random: np.random.Generator) -> Ints:
    """Return an order that mixes neighbouring strips: what fires together then still does."""
    order = []
    for group in np.array_split(np.arange(n_strips), -(-n_strips // _SHUFFLED_STRIPS)):
        mixed = group
        # An order close to the true one, or to its reverse, would keep the real migrations.
        while abs(np.corrcoef(group, mixed)[0, 1]) > 0.5:
            mixed = random.permutation(group)
        order.append(mixed)
    return np.concatenate(order)


def _measure(
    plot: _Plot, crossed: range, ends_km: Floats, line: Floats, settings: MigrationSettings
) -> tuple[int, int, float, float, float, float, int, str]:
    """Fit time against position to the detections along a streak, and judge the fit."""
    reach = line.min() - 2 * _FIT_STEPS, line.max() + 2 * _FIT_STEPS
    near = np.arange(*np.searchsorted(plot.step, reach))
    near = near[(plot.strip[near] >= crossed.start) & (plot.strip[near] < crossed.stop)]
    km, step, strip = plot.km[near] - ends_km[0], plot.step[near] - line[0], plot.strip[near]
    length_km = ends_km[1] - ends_km[0]
    slope, offset = (line[1] - line[0]) / length_km, 0.0
    for _ in range(20):
        weight = np.maximum(1 - ((step - offset - slope * km) / _FIT_STEPS) ** 2, 0) ** 2
        total = np.bincount(strip, weight)
        x, y = (np.bincount(strip, weight * v)[total > 0] / total[total > 0] for v in (km, step))
        before, (slope, offset, error) = slope, _fit_line(x, y)
        if abs(slope - before) * length_km < 0.01:
            break
    km_h = 3600e9 / plot.step_ns
    speed = km_h / abs(slope) if slope else np.inf
    # Bursts in separate places can line up too, but as a staircase: most neighbours fire together.
    half = (x.size + 1) // 2
    halves = [_fit_line(x[part], y[part])[0] for part in (slice(half), slice(-half, None))]
    local = np.median(np.diff(y) / np.diff(x)) if x.size > 1 else 0.0
    if not settings.speed_km_h[0] <= speed <= settings.speed_km_h[1]:
        status = "too slow" if speed < settings.speed_km_h[0] else "too fast or simultaneous"
    elif local / slope < 0.5 or not all(0.5 <= part / slope <= 2 for part in halves):
        status = "speed not steady"
    else:
        status = KEPT
    at_ends = line[0] + offset + slope * np.array([0, length_km]) - plot.step[near[0]]
    times_ns = plot.times_ns[near[0]] + np.round(at_ends * plot.step_ns, -6).astype(np.int64)
    order = np.argsort(times_ns)
    (start_ns, end_ns), (from_km, to_km) = times_ns[order], ends_km[order]
    speed_error = error * speed**2 / km_h if slope else np.nan
    return start_ns, end_ns, from_km, to_km, speed, speed_error, int(np.sum(weight > 0)), status


def _fit_line(x: Floats, y: Floats) -> tuple[float, float, float]:
    """Return the least-squares slope, the intercept and the slope's standard error."""
    dx, dy = x - x.mean(), y - y.mean()
    spread = max(dx @ dx, 1e-12)
    slope = dx @ dy / spread
    misfit = np.sum((dy - slope * dx) ** 2) / max(x.size - 2, 1)
    return slope, y.mean() - slope * x.mean(), np.sqrt(misfit / spread)
