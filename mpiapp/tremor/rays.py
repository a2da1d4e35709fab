"""S times from any point of a volume, in a form that compiled searches can use."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats
from mpiapp.earth import volume
from mpiapp.earth.geometry import LocalFrame
from mpiapp.earth.grid import Grid
from mpiapp.earth.traveltimes import TravelTimes
from mpiapp.earth.velocity import VelocityModel
from mpiapp.kernels.compile import kernel

Rays = tuple[Floats, Floats, Floats, Floats]
"""Mean slowness [station, depth, distance], its (depth, distance) steps, stations and bounds."""

_TABLE_DISTANCES = 400
_NEAREST_KM = 1.0


@dataclass
class RayTable(volume.Volume):
    """The volume around a grid, with the S rays to the stations."""

    nodes_km: Floats
    """[latitude, longitude, depth, 3]."""
    rays: Rays

    @classmethod
    def build(cls, grid: Grid, stations: pd.DataFrame, model: VelocityModel) -> "RayTable":
        """Return the box around a grid, whose nodes become the coarse search."""
        frame = LocalFrame.around(grid.latitude, grid.longitude)
        east, north = frame.to_km(grid.latitude[:, None], grid.longitude)
        nodes = np.stack(np.broadcast_arrays(east[..., None], north[..., None], grid.depth_km), -1)
        bounds = np.stack([nodes.min((0, 1, 2)), nodes.max((0, 1, 2))])
        sites = volume.in_frame(frame, stations)
        reach_km = np.hypot(*np.abs(sites[:, None, :2] - bounds[:, :2]).max(1).T).max() + 1
        top, bottom = bounds[0, 2], max(bounds[1, 2], bounds[0, 2] + 1)
        depths = np.linspace(top, bottom, int(np.clip(bottom - top, 20, 100)) + 1)
        distances = np.linspace(1e-3, reach_km, _TABLE_DISTANCES)[:, None]
        table = TravelTimes(model, "S", sites[:, 2], depths, reach_km)
        straight = np.hypot(distances, depths[:, None, None] - sites[:, 2])
        slowness = (table(distances, depths[:, None]) / straight).transpose(2, 0, 1).copy()
        steps = np.array([depths[1] - depths[0], reach_km / (_TABLE_DISTANCES - 1)])
        return cls(frame, sites, bounds, nodes, (slowness, steps, sites, bounds))

    @cached_property
    def node_times_s(self) -> Floats:
        """float32 [station, node]."""
        rows = [self.trace(row.reshape(-1, 3))[0].astype(np.float32) for row in self.nodes_km]
        return np.ascontiguousarray(np.concatenate(rows).T)

    @cached_property
    def node_weights(self) -> Floats:
        """float32 [station, node]: one over the squared distance."""
        rows = [self.distances_km(row.reshape(-1, 3)) ** -2.0 for row in self.nodes_km]
        return np.ascontiguousarray(np.concatenate(rows).T, np.float32)

    def trace(self, points_km: Floats) -> tuple[Floats, Floats]:
        """Return S times [..., station] from points [..., 3], and their gradients [..., 3]."""
        flat = np.ascontiguousarray(points_km, float).reshape(-1, 3)
        out = np.empty((len(flat), len(self.stations_km), 4))
        _trace_all(self.rays, flat, out)
        out = out.reshape(*np.shape(points_km)[:-1], *out.shape[1:])
        return out[..., 3], out[..., :3]

    def distances_km(self, points_km: Floats) -> Floats:
        """Return hypocentral distances [..., station], of at least a kilometre."""
        offsets = points_km[..., None, :] - self.stations_km
        return np.maximum(np.sqrt(np.square(offsets).sum(-1)), _NEAREST_KM)


@kernel
def trace_point(rays: Rays, point: Floats, out: Floats) -> None:
    """Fill out[station] with the gradient of the S time at a point, and then the time."""
    table, steps, stations, bounds = rays
    down = (point[2] - bounds[0, 2]) / steps[0]
    level = max(0, min(int(down), table.shape[1] - 2))
    down -= level
    for s in range(stations.shape[0]):
        east, north = point[0] - stations[s, 0], point[1] - stations[s, 1]
        below = point[2] - stations[s, 2]
        km = np.sqrt(east * east + north * north) + 1e-9
        straight = np.sqrt(km * km + below * below)
        i = min(int(km / steps[1]), table.shape[2] - 2)
        along = km / steps[1] - i
        upper_rise = table[s, level, i + 1] - table[s, level, i]
        lower_rise = table[s, level + 1, i + 1] - table[s, level + 1, i]
        upper = table[s, level, i] + along * upper_rise
        lower = table[s, level + 1, i] + along * lower_rise
        slowness = upper + down * (lower - upper)
        rise = (upper_rise + down * (lower_rise - upper_rise)) / steps[1]
        outward = rise * straight / km + slowness / straight
        out[s, 0], out[s, 1] = outward * east, outward * north
        out[s, 2] = (lower - upper) / steps[0] * straight + slowness * below / straight
        out[s, 3] = slowness * straight


@kernel
def _trace_all(rays: Rays, points: Floats, out: Floats) -> None:
    for row in range(points.shape[0]):
        trace_point(rays, points[row], out[row])
