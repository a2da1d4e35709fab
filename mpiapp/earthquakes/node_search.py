"""Find the node whose moveouts fit most onsets, without scoring most of the nodes.

A node's score is the sum over arrivals of the best 1 - (miss / tolerance)^2 above 0, times the
worth of a match. That is its log likelihood ratio against chance, so that in a swarm a distant
node's loose tolerance does not win by joining the P of one event to the S of the next.

Nodes lie in cells of one vector. The range of a cell's moveouts bounds its scores, and only cells
whose bound reaches the best score so far are scored.
"""

from typing import NamedTuple

import numpy as np

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.kernels.compile import inlined, kernel
from mpiapp.kernels.simd import (
    LANES,
    lane,
    lanes_at_least,
    largest,
    load,
    maximum,
    splat,
    spread,
    store,
)

_LEAST_WORTH = float(np.log(1.1))
_ROUNDING_S = _ROUNDING_SCORE = 1e-3
# After each so many arrivals, a cell is left if the rest cannot make it the best.
_STAGE = 4


class Cells(NamedTuple):
    """The nodes, in cells of LANES. The last fill up with copies, to a multiple of LANES cells."""

    nodes: Ints
    """[cell, lane]."""
    times: Floats
    """[cell, arrival, (travel time, 1 / tolerance), lane]."""
    log_widths: Floats
    """[cell, lane]: of the time in which an onset matches by chance."""
    ranges: Floats
    """[LANES cells, arrival, (earliest, latest, 1 / widest tolerance), cell], about mean times."""
    least_log_widths: Floats
    lags_s: Floats
    """[seed's arrival, arrival, (least, most)] that match at some node."""


def in_cells(travel_s: Floats, tolerances_s: Floats, widths_s: Floats) -> Cells:
    """Return the cells for times and tolerances [node, arrival], and widths [node]."""
    moveouts_s = (travel_s - travel_s.mean(axis=1, keepdims=True)).astype(np.float32)
    order = _alike_together(moveouts_s, np.arange(len(travel_s)))
    nodes = np.pad(order, (0, -order.size % LANES**2), "edge").reshape(-1, LANES)
    early_s = moveouts_s[nodes].min(axis=1).T - _ROUNDING_S
    late_s = moveouts_s[nodes].max(axis=1).T + _ROUNDING_S
    widest_s = tolerances_s[nodes].max(axis=1).T
    lags_s = [
        [(early_s - widest_s - late).min(axis=1), (late_s + widest_s - early).max(axis=1)]
        for early, late in zip(early_s, late_s, strict=True)
    ]
    ranges = np.stack([early_s, late_s, 1 / widest_s], axis=1)
    arrays = (
        np.stack([travel_s, 1 / tolerances_s], axis=-1)[nodes].transpose(0, 2, 3, 1),
        np.log(widths_s)[nodes],
        ranges.reshape(len(ranges), 3, -1, LANES).transpose(2, 0, 1, 3),
        np.log(widths_s)[nodes].min(axis=1),
        np.transpose(lags_s, (0, 2, 1)),
    )
    return Cells(nodes, *(np.ascontiguousarray(array, np.float32) for array in arrays))


def _alike_together(moveouts_s: Floats, nodes: Ints) -> Ints:
    """Return the nodes, halved again and again across their widest moveout."""
    if nodes.size <= LANES:
        return nodes
    own_s = moveouts_s[nodes]
    order = nodes[own_s[:, np.ptp(own_s, axis=0).argmax()].argsort(kind="stable")]
    halves = np.split(order, [LANES * -(-nodes.size // (2 * LANES))])
    return np.concatenate([_alike_together(moveouts_s, half) for half in halves])


@inlined
def _bound_cells(
    cells: Cells,
    own: int,
    ends: Ints,
    lags_s: Floats,
    log_rate: float,
    bounds: Floats,
    sums: Floats,
) -> None:
    """Fill `bounds` [cell], and `sums` [stage, cell] with the matches counted so far."""
    ranges, count = cells.ranges, bounds.size
    for cell in range(0, count, LANES):
        at, total, row = 3 * (cell * ends.size + own * LANES), splat(0), 0
        own_early, own_late = load(ranges, at), load(ranges, at + LANES)
        for arrival in range(ends.size):
            at, best = 3 * (cell * ends.size + arrival * LANES), splat(0)
            while row < ends[arrival]:
                lag, row = spread(lags_s, row), row + 1
                early, late = load(ranges, at) - own_late, load(ranges, at + LANES) - own_early
                miss = maximum(maximum(early - lag, lag - late), splat(0))
                miss = miss * load(ranges, at + 2 * LANES)
                best = maximum(best, splat(1) - miss * miss)
            total = total + best
            store(sums, arrival // _STAGE * count + cell, total)
        worth = maximum(splat(-log_rate) - load(cells.least_log_widths, cell), splat(_LEAST_WORTH))
        store(bounds, cell, total * worth)


@kernel
def best_node(
    cells: Cells, seed: int, onsets_s: Floats, arrivals: Ints, free: Bools, reach_s: float
) -> tuple[float, int, Ints]:
    """Return the best score, the lowest node that has it, and its closest onset of each arrival.

    `seed` is one of the sorted onsets. Those within `reach_s` of it give the rate of chance.
    """
    times, count, own, first, stop = cells.times, cells.times.shape[1], arrivals[seed], seed, seed
    while first > 0 and onsets_s[first - 1] >= onsets_s[seed] - reach_s:
        first -= 1
    while stop < onsets_s.size and onsets_s[stop] < onsets_s[seed] + reach_s:
        stop += 1
    log_rate = np.log((stop - first) / (2 * reach_s * count))
    # Sort the onsets that can match by arrival. Each arrival's then stop at its end.
    ends, rows = np.zeros(count, np.int64), np.empty(stop - first, np.int64)
    lags_s, limits_s = np.empty(stop - first, np.float32), cells.lags_s[own]
    for placing in (False, True):
        for i in range(first, stop):
            arrival, lag_s = arrivals[i], onsets_s[i] - onsets_s[seed]
            if free[i] and limits_s[arrival, 0] < lag_s < limits_s[arrival, 1]:
                if placing:
                    rows[ends[arrival]], lags_s[ends[arrival]] = i, lag_s
                ends[arrival] += 1
        before = 0
        for arrival in range(0 if placing else count):
            ends[arrival], before = before, before + ends[arrival]
    bounds = np.empty(cells.nodes.shape[0], np.float32)
    sums = np.empty((-(-count // _STAGE), bounds.size), np.float32)
    _bound_cells(cells, own, ends, lags_s, log_rate, bounds, sums)
    highest = np.float32(0)
    for bound in bounds:
        highest = max(highest, bound)
    score, place, node = np.float32(-1), (0, 0), 0
    # The highest bounds go first, to leave a score that few others reach.
    for share in (1.0, 0.85, 0.7, 0.5, 0.0):
        for cell in range(bounds.size):
            if bounds[cell] < max(score, share * highest):
                continue
            bounds[cell], total, row = -2, splat(0), 0
            own_s = load(times, 2 * LANES * (cell * count + own))
            worth = splat(-log_rate) - load(cells.log_widths, cell * LANES)
            worth, most = maximum(worth, splat(_LEAST_WORTH)), sums[-1, cell] + _ROUNDING_SCORE
            for arrival in range(count):
                at, best = 2 * LANES * (cell * count + arrival), splat(0)
                while row < ends[arrival]:
                    miss = (spread(lags_s, row) - load(times, at) + own_s) * load(times, at + LANES)
                    best, row = maximum(best, splat(1) - miss * miss), row + 1
                total = total + best
                if arrival % _STAGE == _STAGE - 1:
                    rest = splat(most - sums[arrival // _STAGE, cell])
                    if not lanes_at_least((total + rest) * worth, splat(score)):
                        break
            total = total * worth
            top = largest(total)
            for i in range(LANES if top >= score else 0):
                if lane(total, i) == top and (top > score or cells.nodes[cell, i] < node):
                    score, place, node = top, (cell, i), cells.nodes[cell, i]
    (cell, i), members, found, row = place, np.empty(count, np.int64), 0, 0
    for arrival in range(count):
        moveout_s, closest = times[cell, arrival, 0, i] - times[cell, own, 0, i], 1.0
        while row < ends[arrival]:
            off = abs(lags_s[row] - moveout_s) * times[cell, arrival, 1, i]
            if off < closest:
                closest, members[found] = off, rows[row]
            row += 1
        found += closest < 1
    return float(score), node, members[:found]
