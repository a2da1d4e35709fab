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
from mpiapp.kernels.compile import fast_kernel, kernel
from mpiapp.kernels.threads import thread_map

_DISTANCES = 400
_RAYS = 200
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
        self._depths_km = np.unique(np.asarray(source_depths_km, float))
        self._reach_km = max(float(max_distance_km), 1.0)
        # Closer together near the source, where the curve bends most.
        distances = self._reach_km * np.linspace(1e-4, 1, _DISTANCES) ** 2
        ends = np.concatenate([self._receivers_km, self._depths_km])
        deepest_km = min(ends.max() + 0.5 * self._reach_km + 1, 2800)
        tops, slowness = _thin_layers(model, phase, ends.min() - 0.01, deepest_km)
        delays, offsets = _head_wave_integrals(tops, slowness)

        def to_receiver(depth_km: float) -> Floats:
            pairs = np.sort(_flatten(np.stack(np.broadcast_arrays(depth_km, self._depths_km), 1)))
            times = _first_arrivals(tops, slowness, delays, offsets, pairs, distances)
            # Time over straight-line distance is nearly constant, so it interpolates well.
            return times / np.hypot(distances, (self._depths_km - depth_km)[:, None])

        self._mean_slowness = np.array(thread_map(to_receiver, self._receivers_km))

    def __call__(self, distances_km: Any, depths_km: Any) -> Floats:
        """Return seconds [..., receiver] for distances [..., receiver] and source depths [...]."""
        shape = np.broadcast_shapes(
            np.shape(distances_km), (*np.shape(depths_km), self._receivers_km.size)
        )
        distances = np.broadcast_to(distances_km, shape).reshape(-1, shape[-1]).astype(float)
        depths = np.broadcast_to(depths_km, shape[:-1]).reshape(-1).astype(float)
        levels = np.interp(depths, self._depths_km, np.arange(self._depths_km.size))
        table = self._mean_slowness, self._receivers_km, self._reach_km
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
    """Return the delay and offset per km [refractor, layer] of rays critical at each refractor."""
    vertical = np.sqrt(np.maximum(slowness**2 - slowness[:, None] ** 2, 1e-30))
    return vertical, slowness[:, None] / vertical


@fast_kernel
def _first_arrivals(
    tops: Floats,
    slowness: Floats,
    delays: Floats,
    offsets: Floats,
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
        for layer in range(slowness.size):
            path[layer] = max(0.0, min(tops[layer + 1], lower) - max(tops[layer], upper))
        _direct_ray(path[first:stop], slowness[first:stop], distances, times[pair])
        fastest = slowness[first:stop].min()
        for refractor in range(stop, slowness.size):
            # The ray crosses what lies below the lower end twice.
            above = refractor - 1
            path[above] += 2 * (tops[refractor] - max(tops[above], lower))
            if slowness[refractor] >= fastest:
                continue
            fastest = slowness[refractor]
            delay = critical_km = 0.0
            for layer in range(first, refractor):
                delay += path[layer] * delays[refractor, layer]
                critical_km += path[layer] * offsets[refractor, layer]
            for i in range(np.searchsorted(distances, critical_km), distances.size):
                times[pair, i] = min(times[pair, i], delay + fastest * distances[i])
    return times


@fast_kernel
def _direct_ray(path: Floats, slowness: Floats, distances: Floats, times: Floats) -> None:
    """Fill `times` with the maximum over ray parameters p of p x + tau(p)."""
    fastest = slowness.min()
    i = 0
    previous_p = previous_delay = 0.0
    for ray in range(_RAYS + 1):
        p = fastest * np.sin(0.5 * np.pi * ray / _RAYS)
        delay = offset = 0.0
        for layer in range(path.size):
            vertical = np.sqrt(max(slowness[layer] ** 2 - p * p, 1e-30))
            delay += path[layer] * vertical
            offset += path[layer] * p / vertical
        while i < distances.size and (distances[i] <= offset or ray == _RAYS):
            times[i] = max(delay + p * distances[i], previous_delay + previous_p * distances[i])
            i += 1
        previous_p, previous_delay = p, delay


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
            place = (np.sqrt(min(km / reach_km, 1.0)) - 1e-4) / (1 - 1e-4) * (_DISTANCES - 1)
            i = max(0, min(int(place), _DISTANCES - 2))
            out = place - i
            upper = table[r, level, i] * (1 - out) + table[r, level, i + 1] * out
            lower = table[r, below, i] * (1 - out) + table[r, below, i + 1] * out
            straight_km = np.sqrt(km * km + (depths[source] - receivers[r]) ** 2)
            times[source, r] = straight_km * (upper * (1 - down) + lower * down)
    return times
