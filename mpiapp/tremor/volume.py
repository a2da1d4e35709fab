"""The box in which sources are sought: its coarse nodes, and S times from any point inside it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats
from mpiapp.earth.geometry import LocalFrame, east_of
from mpiapp.earth.grid import Grid
from mpiapp.earth.traveltimes import TravelTimes
from mpiapp.earth.velocity import VelocityModel
from mpiapp.kernels.compile import kernel

Rays = tuple[Floats, Floats, Floats, Floats]
"""Mean slowness [station, depth, distance], its (depth, distance) steps, stations and bounds."""

_TABLE_DISTANCES = 400
_NODES_ACROSS = 40
_MOST_NODES_ACROSS = 200
_WIDEST_STEP_KM = 8.0
_MOST_LEVELS = 4
_MARGIN_SHARE = 0.3
_DEEPEST_KM = 70.0
_NEAREST_KM = 1.0


@dataclass(frozen=True)
class Volume:
    """Points are (east, north, depth) in km in `frame`."""

    frame: LocalFrame
    nodes_km: Floats
    """[latitude, longitude, depth, 3]."""
    rays: Rays

    @classmethod
    def build(cls, grid: Grid, stations: pd.DataFrame, model: VelocityModel) -> "Volume":
        """Return the box around a grid, whose nodes become the coarse search."""
        frame = LocalFrame.around(grid.latitude, grid.longitude)
        east, north = frame.to_km(grid.latitude[:, None], grid.longitude)
        nodes = np.stack(np.broadcast_arrays(east[..., None], north[..., None], grid.depth_km), -1)
        bounds = np.stack([nodes.min((0, 1, 2)), nodes.max((0, 1, 2))])
        sites = np.column_stack(
            [*frame.to_km(stations["latitude"], stations["longitude"]), stations["depth_km"]]
        )
        reach_km = np.hypot(*np.abs(sites[:, None, :2] - bounds[:, :2]).max(1).T).max() + 1
        top, bottom = bounds[0, 2], max(bounds[1, 2], bounds[0, 2] + 1)
        depths = np.linspace(top, bottom, int(np.clip(bottom - top, 20, 100)) + 1)
        distances = np.linspace(1e-3, reach_km, _TABLE_DISTANCES)[:, None]
        table = TravelTimes(model, "S", sites[:, 2], depths, reach_km)
        straight = np.hypot(distances, depths[:, None, None] - sites[:, 2])
        slowness = (table(distances, depths[:, None]) / straight).transpose(2, 0, 1).copy()
        steps = np.array([depths[1] - depths[0], reach_km / (_TABLE_DISTANCES - 1)])
        return cls(frame, nodes, (slowness, steps, sites, bounds))

    @property
    def stations_km(self) -> Floats:
        """[station, 3]."""
        return self.rays[2]

    @property
    def bounds_km(self) -> Floats:
        """The lowest and the highest corner."""
        return self.rays[3]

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
        out = out.reshape(*np.shape(points_km)[:-1], -1, 4)
        return out[..., 3], out[..., :3]

    def distances_km(self, points_km: Floats) -> Floats:
        """Return hypocentral distances [..., station], of at least a kilometre."""
        offsets = points_km[..., None, :] - self.stations_km
        return np.maximum(np.sqrt(np.square(offsets).sum(-1)), _NEAREST_KM)

    def at_limits(self, point_km: Floats) -> Floats:
        """Return, for each axis, whether a point lies on a face of the box."""
        low, high = self.bounds_km
        return (high > low) & (np.minimum(point_km - low, high - point_km) < 1e-3 * (high - low))


def search_grid(
    stations: pd.DataFrame,
    region: Grid | None,
    depth_km: tuple[float, float] | None = None,
    step_km: float | None = None,
) -> Grid:
    """Return coarse nodes across `region`, or else across the stations and a margin."""
    frame = LocalFrame.around(stations["latitude"], stations["longitude"])
    east, north = frame.to_km(stations["latitude"], stations["longitude"])
    aperture_km = max(float(np.hypot(np.ptp(east), np.ptp(north))), 1.0)
    if region is None:
        margin = min(_MARGIN_SHARE * aperture_km, 100.0)
        latitude, longitude = frame.to_degrees(
            np.array([east.min() - margin, east.max() + margin] * 2),
            np.repeat([north.min() - margin, north.max() + margin], 2),
        )
        longitude = east_of(longitude, frame.longitude)
        top_km = float(stations["depth_km"].max())
        region = Grid(latitude, longitude, top_km + np.array([0, min(aperture_km, _DEEPEST_KM)]))
    corners = np.array([[axis.min(), axis.max()] for axis in (region.latitude, region.longitude)])
    top, bottom = depth_km or (region.depth_km.min(), region.depth_km.max())
    middle = LocalFrame.around(*corners)
    sides_km = np.ptp(middle.to_km(*corners), axis=1)[::-1]
    step_km = step_km or float(np.clip(sides_km.max() / _NODES_ACROSS, 0.05, _WIDEST_STEP_KM))
    counts = np.minimum(np.ceil(sides_km / step_km), _MOST_NODES_ACROSS).astype(int) + 1
    levels = min(int(np.ceil((bottom - top) / (2 * step_km))) + 1, _MOST_LEVELS)
    return Grid(
        np.linspace(corners[0, 0], corners[0, 1], counts[0]),
        np.linspace(corners[1, 0], corners[1, 1], counts[1]),
        np.linspace(top, bottom, levels),
    )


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
