"""Straight streaks in an image of evidence, [strip, time step]: a slant stack of free length."""

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.kernels.compile import kernel

UNITS_PER_NAT = 16
"""Evidence is held as int8, in sixteenths of a natural logarithm."""
TOLL = 2 * UNITS_PER_NAT
"""What a streak pays for each strip that it crosses: twice the mean evidence of chance."""

_TILE_STEPS = 2048
_CLAIMED_STEPS = 3


def find_streaks(
    evidence: Ints,
    position_km: Floats,
    delays: Ints,
    min_score: int,
    min_strips: int,
    min_length_km: float,
) -> Ints:
    """Return [streak, (score, slope, step, first strip, last strip)], best first.

    The line (slope, step) meets strip s at `step + delays[slope, s]`; the image is blank that far
    from its ends. Its streak is the run of strips with the greatest sum of evidence less the toll.
    Streaks claim their cells in order of score, and one that loses a third of its score that way
    is dropped. All sums are integers.
    """
    margin = int(np.abs(delays).max()) + _CLAIMED_STEPS + 1
    room = np.empty((len(delays) * _TILE_STEPS, 5), np.int64)
    found = [room[:0]]
    limits = (min_score, min_strips, float(min_length_km))
    for start in range(margin, evidence.shape[1] - margin, _TILE_STEPS):
        size = min(_TILE_STEPS, evidence.shape[1] - margin - start)
        best, running = np.empty((2, size + 2), np.int32)
        count = _scan(evidence, position_km, delays, start - 1, limits, best, running, room)
        found.append(room[:count].copy())
    streaks = np.concatenate(found)
    streaks = streaks[np.argsort(-streaks[:, 0], kind="stable")]
    _claim(evidence.copy(), delays, streaks)
    return streaks[streaks[:, 0] > 0]


@kernel
def _scan(
    evidence: Ints,
    position_km: Floats,
    delays: Ints,
    start: int,
    limits: tuple[int, int, float],
    best: Ints,
    running: Ints,
    found: Ints,
) -> int:
    """Kadane's maximum subarray across the strips, for a tile of steps at once."""
    min_score, min_strips, min_length_km = limits
    count = 0
    for slope in range(delays.shape[0]):
        for i in range(best.size):
            best[i] = running[i] = 0
        for strip in range(evidence.shape[0]):
            row = evidence[strip, start + delays[slope, strip] :]
            for i in range(best.size):
                running[i] = max(np.int32(running[i] + row[i] - TOLL), np.int32(0))
                best[i] = max(best[i], running[i])
        for i in range(1, best.size - 1):
            if best[i] < min_score or best[i] <= best[i - 1] or best[i] < best[i + 1]:
                continue
            total = first = active = 0
            last = -1
            while total < best[i]:
                last += 1
                gain = evidence[last, start + i + delays[slope, last]] - TOLL
                total += gain
                active += gain > 0
                if total <= 0:
                    total, first, active = 0, last + 1, 0
            if active >= min_strips and position_km[last] - position_km[first] >= min_length_km:
                found[count, 0], found[count, 1], found[count, 2] = total, slope, start + i
                found[count, 3], found[count, 4] = first, last
                count += 1
    return count


@kernel
def _claim(evidence: Ints, delays: Ints, streaks: Ints) -> None:
    for streak in streaks:
        slope, step = streak[1], streak[2]
        left = 0
        for strip in range(streak[3], streak[4] + 1):
            left += evidence[strip, step + delays[slope, strip]] - TOLL
        if 3 * left < 2 * streak[0]:
            streak[0] = 0
            continue
        for strip in range(streak[3], streak[4] + 1):
            for offset in range(-_CLAIMED_STEPS, _CLAIMED_STEPS + 1):
                evidence[strip, step + delays[slope, strip] + offset] = 0
