"""Find where a weighted sum of curves, each a function of one pair's delay, is highest.

Both correlation locators come down to this: a scan of the coarse nodes, then a climb.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter

from mpiapp.base.arrays import Floats, Ints
from mpiapp.kernels.compile import fast_kernel, kernel
from mpiapp.tremor.pairs import Window
from mpiapp.tremor.rays import Rays, RayTable, trace_point

_FINE = 8
_MOST_STEPS = 60
_LONGEST_STEP_KM = 10.0
_CLOSE_ENOUGH_KM = 0.005


@dataclass(frozen=True)
class Curves:
    """Values [pair, lag], with zero lag in the middle, for pairs of stations [pair, 2]."""

    values: Floats
    ends: Ints
    rate_hz: float

    @classmethod
    def by_link(cls, window: Window, values: Floats, weights: Floats) -> tuple["Curves", Floats]:
        """Return the weighted mean curve of each pair of stations, and its summed weight."""
        used = np.flatnonzero(weights)
        starts = np.flatnonzero(np.diff(window.link[used], prepend=-1))
        total = np.add.reduceat(weights[used], starts)
        summed = np.add.reduceat(values[used] * weights[used, None], starts)
        return cls(summed / total[:, None], window.ends[used[starts]], window.rate_hz), total

    def at(self, times_s: Floats) -> Floats:
        """Return each curve at the delay between the arrival times of its stations."""
        return _read_all(self.values, np.diff(times_s[self.ends])[:, 0] * self.rate_hz)


def scan(volume: RayTable, curves: Curves, weights: Floats, favour_near: bool) -> Floats:
    """Return the weighted mean of the curves at every node; `favour_near` weights by 1 / R^2."""
    near = volume.node_weights if favour_near else np.ones_like(volume.node_weights)
    total, norm = sum_at_nodes(volume, curves, weights, near)
    return (total / norm).reshape(volume.nodes_km.shape[:-1])


def sum_at_nodes(
    volume: RayTable, curves: Curves, weights: Floats, near: Floats
) -> tuple[Floats, Floats]:
    """Return the sums of the curves and of their weights, times `near` [station, node] twice."""
    # Finely sampled once, the curves need no interpolation at each node.
    lower, part = np.divmod(np.arange((curves.values.shape[1] - 1) * _FINE), _FINE)
    values = curves.values.astype(np.float32)
    fine = values[:, lower] + np.diff(values)[:, lower] * (part / _FINE).astype(np.float32)
    total, norm = np.zeros((2, near.shape[1]), np.float32)
    _scan(
        volume.node_times_s,
        near,
        np.ascontiguousarray(fine),
        curves.ends,
        weights.astype(np.float32),
        np.float32(curves.rate_hz * _FINE),
        total,
        norm,
        np.empty(total.size, np.uint32),
    )
    return total, norm


def summits(volume: RayTable, values: Floats, most: int) -> Floats:
    """Return the points of the highest local maxima of a scan in map view, best first."""
    best = values.max(-1)
    rows, columns = np.nonzero(best == maximum_filter(best, 3, mode="nearest"))
    order = np.argsort(-best[rows, columns], kind="stable")[:most]
    rows, columns = rows[order], columns[order]
    return volume.nodes_km[rows, columns, values[rows, columns].argmax(-1)]


def climb(volume: RayTable, curves: Curves, weights: Floats, start_km: Floats) -> Floats:
    """Return the maximum [..., 3] uphill from a point, for each set of weights [..., pair]."""
    sets = np.ascontiguousarray(weights).reshape(-1, weights.shape[-1])
    points = np.tile(start_km, (len(sets), 1))
    work = np.empty((len(volume.stations_km) + 5, 4))
    for row, point in zip(sets, points, strict=True):
        _climb(volume.rays, curves.values, curves.ends, curves.rate_hz, row, point, work)
    return points.reshape(*weights.shape[:-1], 3)


@fast_kernel
def _scan(
    times: Floats,
    near: Floats,
    curves: Floats,
    ends: Ints,
    weights: Floats,
    rate: np.float32,
    total: Floats,
    norm: Floats,
    places: Ints,
) -> None:
    middle, last = np.float32(curves.shape[1] // 2 + 0.5), np.int32(curves.shape[1] - 1)
    for pair in range(ends.shape[0]):
        a, b, curve, scale = ends[pair, 0], ends[pair, 1], curves[pair], weights[pair]
        first, second, near_first, near_second = times[a], times[b], near[a], near[b]
        # Three loops, so that the look-up does not keep the other two from being vectorized.
        for node in range(total.size):
            place = np.int32((second[node] - first[node]) * rate + middle)
            places[node] = min(max(place, np.int32(0)), last)
        for node in range(total.size):
            norm[node] += scale * near_first[node] * near_second[node]
        for node in range(total.size):
            total[node] += scale * near_first[node] * near_second[node] * curve[places[node]]


@kernel
def _read(curves: Floats, pair: int, lag: float) -> tuple[float, float, float]:
    """Return a curve's value, slope and curvature on a Catmull-Rom cubic, exact for parabolas."""
    place = min(max(lag + curves.shape[1] // 2, 1.0), curves.shape[1] - 2.001)
    i = int(place)
    x = place - i
    p, q, r, s = curves[pair, i - 1], curves[pair, i], curves[pair, i + 1], curves[pair, i + 2]
    a, b, c = 0.5 * (r - p), p - 2.5 * q + 2 * r - 0.5 * s, 0.5 * (s - p) + 1.5 * (q - r)
    return q + x * (a + x * (b + x * c)), a + x * (2 * b + 3 * x * c), 2 * b + 6 * x * c


@kernel
def _read_all(curves: Floats, lags: Floats) -> Floats:
    for pair in range(lags.size):
        lags[pair] = _read(curves, pair, lags[pair])[0]
    return lags


@kernel
def _climb(
    rays: Rays,
    curves: Floats,
    ends: Ints,
    rate: float,
    weights: Floats,
    point: Floats,
    work: Floats,
) -> None:
    """Move `point` uphill by Gauss-Newton steps, halving any that goes down."""
    bounds = rays[3]
    system, step, trial, traced = work[:3], work[3], work[4], work[5:]
    best = -np.inf
    for axis in range(3):
        step[axis] = 0.0
    for _ in range(_MOST_STEPS):
        for axis in range(3):
            trial[axis] = min(max(point[axis] + step[axis], bounds[0, axis]), bounds[1, axis])
            for other in range(4):
                system[axis, other] = 0.0
        trace_point(rays, trial, traced)
        height = 0.0
        for pair in range(weights.size):
            a, b = ends[pair, 0], ends[pair, 1]
            value, slope, bend = _read(curves, pair, (traced[b, 3] - traced[a, 3]) * rate)
            height += weights[pair] * value
            for axis in range(3):
                pull = weights[pair] * (traced[b, axis] - traced[a, axis])
                system[axis, 3] += pull * slope
                pull *= abs(bend) * rate
                for other in range(3):
                    system[axis, other] += pull * (traced[b, other] - traced[a, other])
        if height > best:
            best = height
            for axis in range(3):
                point[axis] = trial[axis]
            _solve_inside(system, point, bounds, step)
            scale = min(1.0, _LONGEST_STEP_KM / (_length(step) + 1e-30))
        else:
            scale = 0.5
        for axis in range(3):
            step[axis] *= scale
        if not _length(step) > _CLOSE_ENOUGH_KM:
            return


@kernel
def _length(step: Floats) -> float:
    return np.sqrt(step[0] * step[0] + step[1] * step[1] + step[2] * step[2])


@kernel
def _solve_inside(system: Floats, point: Floats, bounds: Floats, step: Floats) -> None:
    """Solve the normal equations [3, 4], holding any axis that presses against its bound."""
    size = system[0, 0] + system[1, 1] + system[2, 2] + 1e-300
    for axis in range(3):
        uphill = system[axis, 3]
        held = point[axis] <= bounds[0, axis] if uphill < 0 else point[axis] >= bounds[1, axis]
        system[axis, axis] += size * (1e12 if held else 1e-5)
    for axis in range(3):
        for row in range(3):
            if row != axis:
                ratio = system[row, axis] / system[axis, axis]
                for column in range(4):
                    system[row, column] -= ratio * system[axis, column]
    for axis in range(3):
        step[axis] = system[axis, 3] / system[axis, axis]
