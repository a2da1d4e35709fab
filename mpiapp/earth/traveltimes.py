"""First-arrival times of P and S in a 1-D model on a sphere.

The sphere is flattened and cut into thin uniform layers. The first arrival is the earlier of the
direct ray and the head waves along each layer below; in a gradient, these add up to the diving ray.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from mpiapp.base.arrays import Floats
from mpiapp.earth.geometry import EARTH_RADIUS_KM, PLACE, distance_km, geodesics_between
from mpiapp.earth.grid import Grid
from mpiapp.earth.velocity import Phase, VelocityModel
from mpiapp.kernels.compile import fast_kernel, inlined, kernel
from mpiapp.kernels.threads import thread_map

_DISTANCES = 400
_RAYS = 200
_RAY_SINES = np.sin(0.5 * np.pi * np.arange(_RAYS + 1) / _RAYS)
_SPEED_STEP = 0.004
_THICKEST_LAYER_KM = 1.5


class TravelTimes:
    """A table of one phase's times to some receivers, over source depth and distance."""

    def __init__(
        self,
        model: VelocityModel,
        phase: Phase,
        receiver_depths_km: Any,
        source_depths_km: Any,
        max_distance_km: float,
    ) -> None:
        """Times are interpolated between `source_depths_km`: give about one a kilometre."""
        self._receivers_km = np.atleast_1d(np.asarray(receiver_depths_km, float))
        self.depths_km = np.unique(np.asarray(source_depths_km, float))
        self.reach_km = max(float(max_distance_km), 1.0)
        # Closer together near the source, where the curve bends most.
        distances = self.reach_km * np.linspace(1e-4, 1, _DISTANCES) ** 2
        ends = np.concatenate([self._receivers_km, self.depths_km])
        deepest_km = min(ends.max() + 0.5 * self.reach_km + 1, 2800)
        tops, slowness = _thin_layers(model, phase, ends.min() - 0.01, deepest_km)
        per_km, below = _head_wave_integrals(tops, slowness)

        def to_receiver(depth_km: float) -> Floats:
            pairs = np.sort(_flatten(np.stack(np.broadcast_arrays(depth_km, self.depths_km), 1)))
            times = _first_arrivals(tops, slowness, per_km, below, pairs, distances)
            # Time over straight-line distance is nearly constant, so it interpolates well.
            return times / np.hypot(distances, (self.depths_km - depth_km)[:, None])

        self.mean_slowness = np.array(thread_map(to_receiver, self._receivers_km))

    def __call__(self, distances_km: Any, depths_km: Any) -> Floats:
        """Return seconds [..., receiver] for distances [..., receiver] and source depths [...]."""
        shape = np.broadcast_shapes(
            np.shape(distances_km), (*np.shape(depths_km), self._receivers_km.size)
        )
        distances = np.broadcast_to(distances_km, shape).reshape(-1, shape[-1]).astype(float)
        depths = np.broadcast_to(depths_km, shape[:-1]).reshape(-1).astype(float)
        levels = np.interp(depths, self.depths_km, np.arange(self.depths_km.size))
        table = self.mean_slowness, self._receivers_km, self.reach_km
        return _look_up(*table, distances, depths, levels).reshape(shape)


def point_times(model: VelocityModel, phase: Phase, sources: Any, stations: Any) -> Floats:
    """Return seconds [source, station]. Both are tables with latitude, longitude and depth_km."""
    depths, receivers = (np.asarray(table["depth_km"], float) for table in (sources, stations))
    if not depths.size:
        return np.empty((0, receivers.size))
    distances = geodesics_between(sources, stations)[0]
    levels = np.unique(depths)
    if levels.size > 400:
        levels = np.linspace(depths.min(), depths.max(), 400)
    return TravelTimes(model, phase, receivers, levels, distances.max())(distances, depths)


def grid_times(model: VelocityModel, phase: Phase, grid: Grid, stations: Any) -> Floats:
    """Return float32 seconds [node, station]; `stations` has latitude, longitude and depth_km."""
    latitude, longitude, receivers = (np.asarray(stations[name], float) for name in PLACE)
    distances = distance_km(
        grid.latitude[:, None, None], grid.longitude[:, None], latitude, longitude
    )
    table = TravelTimes(model, phase, receivers, grid.depth_km, distances.max())
    times = np.empty((*grid.shape, receivers.size), np.float32)

    def fill(row: int) -> None:
        times[row] = table(distances[row, :, None], grid.depth_km)

    thread_map(fill, range(grid.latitude.size))
    return times.reshape(grid.size, -1)


def _flatten(depth_km: Floats) -> Floats:
    return -EARTH_RADIUS_KM * np.log1p(-depth_km / EARTH_RADIUS_KM)


def _thin_layers(
    model: VelocityModel, phase: Phase, top_km: float, bottom_km: float
) -> tuple[Floats, Floats]:
    """Return the flattened layer boundaries and the slowness between each two."""
    inside = model.depth_km[(model.depth_km > top_km) & (model.depth_km < bottom_km)]
    knots = np.unique([top_km, *inside, bottom_km])
    pieces = [knots[:1]]
    for upper, lower in pairwise(knots):
        speeds = model.speed_km_s(phase, [upper, lower - 1e-9])
        change = abs(np.log(speeds[1] / speeds[0]))
        count = int(max(change / _SPEED_STEP, (lower - upper) / _THICKEST_LAYER_KM)) + 1
        pieces.append(np.linspace(upper, lower, count + 1)[1:])
    bounds = np.concatenate(pieces)
    middles = (bounds[1:] + bounds[:-1]) / 2
    return _flatten(bounds), (1 - middles / EARTH_RADIUS_KM) / model.speed_km_s(phase, middles)


def _head_wave_integrals(tops: Floats, slowness: Floats) -> tuple[Floats, Floats]:
    """Return the (delay, offset) [layer, refractor] of rays critical at each refractor.

    The first array is per km in the layer, and the second from its bottom down to the refractor.
    """
    vertical = np.sqrt(np.maximum(slowness[:, None] ** 2 - slowness**2, 1e-30))
    per_km = np.stack([vertical, slowness / vertical])
    crossings = np.triu(per_km * np.diff(tops)[:, None], 1)
    below = np.zeros_like(per_km)
    below[:, :-1] = np.cumsum(crossings[:, :0:-1], axis=1)[:, ::-1]
    return per_km, below


@fast_kernel
def _first_arrivals(
    tops: Floats,
    slowness: Floats,
    per_km: Floats,
    below: Floats,
    pairs: Floats,
    distances: Floats,
) -> Floats:
    """Return times [pair, distance] between pairs of (upper, lower) flattened depths."""
    times = np.empty((pairs.shape[0], distances.size))
    path = np.empty(slowness.size)
    for pair in range(pairs.shape[0]):
        upper, lower = pairs[pair, 0], max(pairs[pair, 1], pairs[pair, 0] + 1e-9)
        first = np.searchsorted(tops, upper, side="right") - 1
        stop = np.searchsorted(tops, lower)
        for layer in range(first, stop):
            path[layer] = max(0.0, min(tops[layer + 1], lower) - max(tops[layer], upper))
        _direct_ray(path[first:stop], slowness[first:stop], distances, times[pair])
        fastest, last = slowness[first:stop].min(), stop - 1
        # A head wave goes down to the refractor from both ends.
        upper_km, lower_km = tops[first + 1] - upper, tops[stop] - lower
        for refractor in range(stop, slowness.size):
            if slowness[refractor] >= fastest:
                continue
            fastest = slowness[refractor]
            delay = _to_refractor(per_km[0], below[0], first, upper_km, refractor)
            delay += _to_refractor(per_km[0], below[0], last, lower_km, refractor)
            critical_km = _to_refractor(per_km[1], below[1], first, upper_km, refractor)
            critical_km += _to_refractor(per_km[1], below[1], last, lower_km, refractor)
            # It is faster than every wave before it, so it leads from some distance on, or never.
            for i in range(distances.size - 1, -1, -1):
                head_s = delay + fastest * distances[i]
                if distances[i] < critical_km or head_s >= times[pair, i]:
                    break
                times[pair, i] = head_s
    return times


@inlined
def _to_refractor(per_km: Floats, below: Floats, layer: int, km: float, refractor: int) -> float:
    """Return the delay or offset from `km` above the bottom of a layer."""
    return km * per_km[layer, refractor] + below[layer, refractor]


@fast_kernel
def _direct_ray(path: Floats, slowness: Floats, distances: Floats, times: Floats) -> None:
    """Fill `times` with the maximum over ray parameters p of p x + tau(p)."""
    fastest = slowness.min()
    i = 0
    previous_p = previous_delay = 0.0
    for ray in range(_RAYS + 1):
        p = fastest * _RAY_SINES[ray]
        delay = offset = 0.0
        for layer in range(path.size):
            vertical = np.sqrt(max(slowness[layer] ** 2 - p * p, 1e-30))
            delay += path[layer] * vertical
            offset += path[layer] * p / vertical
        while i < distances.size and (distances[i] <= offset or ray == _RAYS):
            times[i] = max(delay + p * distances[i], previous_delay + previous_p * distances[i])
            i += 1
        previous_p, previous_delay = p, delay


@inlined
def column_at(km: float, reach_km: float) -> float:
    """Return where a distance lies among the columns of a table."""
    return (np.sqrt(min(km / reach_km, 1.0)) - 1e-4) / (1 - 1e-4) * (_DISTANCES - 1)


@inlined
def between(table: Floats, r: int, level: int, below: int, down: float, column: float) -> float:
    """Return receiver r's mean slowness, a share `down` of the way from one level to another."""
    i = max(0, min(int(column), _DISTANCES - 2))
    out = column - i
    upper = table[r, level, i] * (1 - out) + table[r, level, i + 1] * out
    lower = table[r, below, i] * (1 - out) + table[r, below, i + 1] * out
    return upper * (1 - down) + lower * down


@kernel
def _look_up(
    table: Floats,
    receivers: Floats,
    reach_km: float,
    distances: Floats,
    depths: Floats,
    levels: Floats,
) -> Floats:
    times = np.empty(distances.shape)
    for source in range(depths.size):
        level = int(levels[source])
        below, down = min(level + 1, table.shape[1] - 1), levels[source] - level
        for r in range(receivers.size):
            km = distances[source, r]
            slowness = between(table, r, level, below, down, column_at(km, reach_km))
            straight_km = np.sqrt(km * km + (depths[source] - receivers[r]) ** 2)
            times[source, r] = straight_km * slowness
    return times
