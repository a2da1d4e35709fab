"""Explain a record event by event: take the best match, subtract it, and judge the rest anew.

A match's significance is its weighted sum of correlations over that sum's deviation in noise. The
best station counts for no more than the second, so that none makes a detection alone.
"""

import heapq
from typing import NamedTuple

import numpy as np

from mpiapp.base.arrays import Arrays, Bools, Floats, Ints
from mpiapp.kernels.compile import fast_kernel, kernel
from mpiapp.lfe.patterns import Probes
from mpiapp.lfe.peeling import add_event

MEASURES = ("significance", "fraction", "correlation", "size", "channels")
_SIGNIFICANCE, _FRACTION, _CORRELATION, _SIZE, _CHANNELS = range(len(MEASURES))
_LEAST_OF_REMOVED = 0.2
"""A match with less of the power that was subtracted at its place is what that fit left over."""


class Scene(NamedTuple):
    """A record and what is sought in it."""

    data: Floats
    """[channel, sample], as read."""
    gains: Floats
    """[channel]: what turns `data` into units of its usual noise."""
    rest: Floats
    """The record in those units, less the events that are fitted."""
    live: Bools
    probes: Probes
    variances: Floats
    min_channels: int


def as_columns(pattern: Ints, anchor: Ints, measures: Floats) -> Arrays:
    """Return matches as family, sample and the `MEASURES`."""
    columns = dict(zip(MEASURES, np.ascontiguousarray(measures.T, np.float32), strict=True))
    return {"family": pattern.astype(np.int32), "sample": anchor.astype(np.int64), **columns}


def measure_all(scene: Scene, pattern: Ints, anchor: Ints, floor: float) -> Arrays:
    """Return the candidates that reach `floor`, each judged as if it were the only one."""
    measures = np.zeros((pattern.size, len(MEASURES)))
    _measure_each(scene, pattern, anchor, floor, measures)
    found = measures[:, _SIGNIFICANCE] >= floor
    return as_columns(pattern[found], anchor[found], measures[found])


def pursue(
    scene: Scene,
    waves: Floats,
    before: int,
    candidates: tuple[Ints, Ints],
    earlier: Arrays,
    floor: float,
    separation: float,
) -> Arrays:
    """Subtract the candidates (pattern, anchor) that stand; return them after the `earlier` ones.

    `waves` start `before` samples before the anchor. A family's events are `separation` apart.
    """
    pattern = np.concatenate([earlier["family"], candidates[0]], dtype=np.int64)
    anchor = np.concatenate([earlier["sample"], candidates[1]], dtype=np.int64)
    measures, known = np.zeros((pattern.size, len(MEASURES))), earlier["family"].size
    measures[:known] = np.column_stack([earlier[name] for name in MEASURES])
    _measure_each(scene, pattern[known:], anchor[known:], floor, measures[known:])
    taken = np.arange(pattern.size) < known
    _take_best_first(scene, waves, before, pattern, anchor, measures, taken, floor, separation)
    return as_columns(pattern[taken], anchor[taken], measures[taken])


def refit(scene: Scene, waves: Floats, before: int, events: Arrays, floor: float) -> Arrays:
    """Return the events that stand when each is fitted again with all the others subtracted.

    They gain `amplitude`: the median over the channels of the window's largest |sample|.
    """
    pattern, anchor = events["family"].astype(np.int64), events["sample"]
    measures = np.column_stack([events[name] for name in MEASURES]).astype(float)
    largest = np.full((pattern.size, scene.probes.channels.shape[1]), np.nan, np.float32)
    _refit(scene, waves, before, pattern, anchor, measures, floor, largest)
    stands = measures[:, _SIGNIFICANCE] >= floor
    largest = np.sort(largest[stands], axis=1)
    used = np.isfinite(largest).sum(axis=1, keepdims=True)
    middle = np.take_along_axis(largest, np.hstack([(used - 1) // 2, used // 2]), 1)
    return as_columns(pattern[stands], anchor[stands], measures[stands]) | {
        "amplitude": middle.mean(axis=1)
    }


@fast_kernel
def _measure(scene: Scene, pattern: int, anchor: int, stations: Floats, out: Floats) -> None:
    """Fill `out` with the `MEASURES` at the best time within a sample of `anchor`."""
    probes = scene.probes
    width = probes.windows.shape[2]
    level = slope = variance = weights = size_level = size_slope = precision = channels = 0.0
    for slot in range(probes.channels.shape[1]):
        if slot % 3 == 0:
            stations[slot // 3, 0] = stations[slot // 3, 1] = 0.0
        channel, start = probes.channels[pattern, slot], anchor + probes.starts[pattern, slot]
        if channel < 0 or not 0 < start < scene.rest.shape[1] - width:
            continue
        if not scene.live[channel, start]:
            continue
        window, trace = probes.windows[pattern, slot], scene.rest[channel, start - 1 :]
        product = change = energy = np.float32(0)
        for j in range(width):
            product += window[j] * trace[j + 1]
            change += window[j] * (trace[j + 2] - trace[j])
            energy += trace[j + 1] * trace[j + 1]
        if energy <= 0:
            continue
        # A station counts for less while it is loud, and a dead one does not count for more.
        power = max(energy / width, 0.5)
        weight = probes.weights[pattern, slot] / np.sqrt(power)
        share = weight / np.sqrt(energy)
        stations[slot // 3, 0] += share * product
        stations[slot // 3, 1] += share * change
        level, slope = level + share * product, slope + share * change
        variance += weight * weight * scene.variances[pattern, slot]
        norm = probes.norms[pattern, slot]
        size_level += norm * product / power
        size_slope += norm * change / power
        precision += norm * norm / power
        weights, channels = weights + weight, channels + 1
    out[_SIGNIFICANCE] = 0.0
    if channels < scene.min_channels or variance <= 0 or level <= 0:
        return
    # Near its peak a correlation is a cosine, whose three samples give its top.
    turn = probes.turns[pattern]
    angle = min(turn, max(-turn, np.arctan2(slope / (2 * np.sin(turn)), level)))
    along, across = np.cos(angle), np.sin(angle) / (2 * np.sin(turn))
    total, best, second = along * level + across * slope, 0.0, 0.0
    for station in range(len(stations)):
        part = along * stations[station, 0] + across * stations[station, 1]
        best, second = max(best, part), max(second, min(best, part))
    excess = best - second if len(stations) > 1 else 0.0
    out[_SIGNIFICANCE], out[_FRACTION] = (total - excess) / np.sqrt(variance), angle / turn
    out[_CORRELATION], out[_CHANNELS] = min(1.0, total / weights), channels
    out[_SIZE] = max(1e-9, (along * size_level + across * size_slope) / precision)


@fast_kernel
def _is_leftover(scene: Scene, pattern: int, anchor: int, size: float) -> bool:
    """Return whether a match lies under a much larger event that was subtracted."""
    probes, own, removed = scene.probes, 0.0, 0.0
    for slot in range(probes.channels.shape[1]):
        channel, start = probes.channels[pattern, slot], anchor + probes.starts[pattern, slot]
        if channel >= 0 and 0 <= start < scene.rest.shape[1] and scene.live[channel, start]:
            window, gain = probes.windows[pattern, slot], scene.gains[channel]
            whole, rest = scene.data[channel, start:], scene.rest[channel, start:]
            peaked = under = np.float32(0)
            for j in range(window.size):
                peaked += window[j] * window[j] * window[j] * window[j]
                under += ((gain * whole[j] - rest[j]) * window[j]) ** 2
            own += (size * probes.norms[pattern, slot]) ** 2 * peaked
            removed += float(under)
    # Two waves out of phase overlap by two thirds of what one does with itself.
    return own < 1.5 * _LEAST_OF_REMOVED * removed


@kernel
def _measure_each(scene: Scene, pattern: Ints, anchor: Ints, floor: float, out: Floats) -> None:
    stations = np.empty((scene.probes.channels.shape[1] // 3, 2))
    for row in range(pattern.size):
        _measure(scene, pattern[row], anchor[row], stations, out[row])
        if out[row, _SIGNIFICANCE] >= floor and _is_leftover(
            scene, pattern[row], anchor[row], out[row, _SIZE]
        ):
            out[row, _SIGNIFICANCE] = 0.0


@kernel
def _take_best_first(
    scene: Scene,
    waves: Floats,
    before: int,
    pattern: Ints,
    anchor: Ints,
    measures: Floats,
    taken: Bools,
    floor: float,
    separation: float,
) -> None:
    stations, span = np.empty((scene.probes.channels.shape[1] // 3, 2)), waves.shape[2]
    # Events are chained by bucket of time. A measure holds until one is taken in reach of it.
    buckets = scene.rest.shape[1] // span + 6
    latest, earlier = np.full(buckets, -1), np.full(pattern.size, -1)
    changes, seen = np.full(buckets, 0), np.full(pattern.size, 0)
    queue = [(0.0, 0) for _ in range(0)]
    for row in range(pattern.size):
        bucket = anchor[row] // span + 3
        if taken[row]:
            earlier[row], latest[bucket] = latest[bucket], row
        elif measures[row, _SIGNIFICANCE] >= floor:
            heapq.heappush(queue, (-measures[row, _SIGNIFICANCE], row))
    while queue:
        row = heapq.heappop(queue)[1]
        bucket, own = anchor[row] // span + 3, measures[row]
        if seen[row] != changes[bucket]:
            seen[row] = changes[bucket]
            _measure(scene, pattern[row], anchor[row], stations, own)
            if own[_SIGNIFICANCE] >= floor:
                heapq.heappush(queue, (-own[_SIGNIFICANCE], row))
            continue
        repeated = False
        for near in range(bucket - 1, bucket + 2):
            other = latest[near]
            while other >= 0:
                close = abs(anchor[other] - anchor[row]) < separation
                repeated |= close and pattern[other] == pattern[row]
                other = earlier[other]
        if repeated or _is_leftover(scene, pattern[row], anchor[row], own[_SIZE]):
            continue
        start = anchor[row] - before + own[_FRACTION]
        add_event(scene.rest, waves[pattern[row]], start, -own[_SIZE])
        taken[row], earlier[row], latest[bucket] = True, latest[bucket], row
        for near in range(bucket - 1, bucket + 2):
            changes[near] += 1


@kernel
def _refit(
    scene: Scene,
    waves: Floats,
    before: int,
    pattern: Ints,
    anchor: Ints,
    measures: Floats,
    floor: float,
    largest: Floats,
) -> None:
    probes = scene.probes
    stations = np.empty((probes.channels.shape[1] // 3, 2))
    for row in range(pattern.size):
        family, own = pattern[row], measures[row]
        add_event(scene.rest, waves[family], anchor[row] - before + own[_FRACTION], own[_SIZE])
        _measure(scene, family, anchor[row], stations, own)
        if own[_SIGNIFICANCE] < floor:
            continue
        for slot in range(probes.channels.shape[1]):
            channel, start = (
                probes.channels[family, slot],
                anchor[row] + probes.starts[family, slot],
            )
            if channel >= 0 and 0 <= start < scene.rest.shape[1] and scene.live[channel, start]:
                peak = np.float32(0)
                for j in range(start, start + probes.windows.shape[2]):
                    peak = max(peak, abs(scene.rest[channel, j]))
                largest[row, slot] = peak / scene.gains[channel]
        add_event(scene.rest, waves[family], anchor[row] - before + own[_FRACTION], -own[_SIZE])
