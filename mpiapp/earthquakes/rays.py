"""Travel times at one point, for the kernels that locate. Arrivals are 2 x station + phase."""

from typing import NamedTuple

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.earth.geometry import EARTH_RADIUS_KM
from mpiapp.earth.traveltimes import between, column_at
from mpiapp.kernels.compile import inlined, kernel, step

STEP_KM = 0.05
"""The step of the differences that give slopes."""
WORK_ROWS = 4


class Rays(NamedTuple):
    """The tables of `earth.traveltimes.TravelTimes` for P and S together."""

    slowness: Floats
    """[arrival, depth, distance]."""
    depths_km: Floats
    reach_km: float


@inlined
def _surface_km(point: Floats, east: float, north: float) -> float:
    """Return the distance to a station along the surface, less the stretch of the projection."""
    stretch = (point[0] * north - point[1] * east) ** 2 * (1 / (3 * EARTH_RADIUS_KM**2))
    return np.sqrt(max((point[0] - east) ** 2 + (point[1] - north) ** 2 - stretch, 0.0))


@step
def times_at(
    rays: Rays,
    sites_km: Floats,
    arrivals: Ints,
    point: Floats,
    farther_km: float,
    deeper_km: float,
    columns: Floats,
    times_s: Floats,
) -> None:
    """Fill `times_s` for some arrivals, whose stations are at `sites_km` [axis, pick]."""
    depth_km, depths_km = point[2] + deeper_km, rays.depths_km
    level, stop = 0, depths_km.size - 1
    while stop - level > 1:
        middle = (level + stop) // 2
        level, stop = (middle, stop) if depths_km[middle] <= depth_km else (level, middle)
    down = min(max((depth_km - depths_km[level]) / (depths_km[stop] - depths_km[level]), 0.0), 1.0)
    # The roots come first, in a loop of their own that can use vectors.
    for i in range(arrivals.size):
        km = _surface_km(point, sites_km[0, i], sites_km[1, i]) + farther_km
        columns[i] = column_at(km, rays.reach_km)
        times_s[i] = np.sqrt(km * km + (depth_km - sites_km[2, i]) ** 2)
    for i in range(arrivals.size):
        times_s[i] *= between(rays.slowness, arrivals[i], level, stop, down, columns[i])


@kernel
def slopes_at(
    rays: Rays, sites_km: Floats, arrivals: Ints, point: Floats, work: Floats, slopes: Floats
) -> None:
    """Fill `slopes` [pick, axis] in s/km, and `work[0]` with the times."""
    here, farther, deeper, columns = work[0], work[1], work[2], work[3]
    times_at(rays, sites_km, arrivals, point, 0.0, 0.0, columns, here)
    times_at(rays, sites_km, arrivals, point, STEP_KM, 0.0, columns, farther)
    times_at(rays, sites_km, arrivals, point, 0.0, STEP_KM, columns, deeper)
    for i in range(arrivals.size):
        east, north = point[0] - sites_km[0, i], point[1] - sites_km[1, i]
        outwards = (farther[i] - here[i]) / STEP_KM / max(np.sqrt(east**2 + north**2), 1e-9)
        slopes[i, 0], slopes[i, 1] = outwards * east, outwards * north
        slopes[i, 2] = (deeper[i] - here[i]) / STEP_KM
