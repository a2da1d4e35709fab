"""P and S times from any point of the volume in which earthquakes are sought."""

from functools import cached_property

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats, Ints
from mpiapp.earth import volume
from mpiapp.earth.geometry import EARTH_RADIUS_KM, LocalFrame
from mpiapp.earth.traveltimes import TravelTimes
from mpiapp.earth.velocity import Phase, VelocityModel
from mpiapp.earthquakes.rays import STEP_KM, WORK_ROWS, Rays, slopes_at

PHASES: tuple[Phase, Phase] = ("P", "S")

_NODES_ACROSS = 31
_NODE_LEVELS = 10


class ArrivalTable(volume.Volume):
    """A box about the stations. Arrivals are numbered 2 x station + phase (P 0, S 1)."""

    def __init__(
        self,
        model: VelocityModel,
        stations: pd.DataFrame,
        max_depth_km: float,
        margin_km: float | None = None,
        include: tuple[Floats, Floats] | None = None,
    ) -> None:
        """`include` holds latitudes and longitudes that the box must cover too."""
        self.model = model
        self.frame = LocalFrame.around(stations["latitude"], stations["longitude"])
        self.stations_km = self.sites_km = volume.in_frame(self.frame, stations)
        self._arrivals = np.arange(2 * len(stations))
        self._ends_km = np.ascontiguousarray(self.sites_km.repeat(2, axis=0).T, float)
        self._receivers_km = stations["depth_km"].to_numpy(float)
        self._network_km = self.sites_km[:, :2].min(axis=0), self.sites_km[:, :2].max(axis=0)
        low, high = self._network_km
        margin_km = margin_km or float(np.clip((high - low).max(), 30, 150))
        low, high = low - margin_km, high + margin_km
        if include is not None:
            corners = np.column_stack(self.frame.to_km(*include))
            low, high = np.minimum(low, corners.min(axis=0)), np.maximum(high, corners.max(axis=0))
        top_km = float(self._receivers_km.min())
        self.bounds_km = np.array([[*low, top_km], [*high, max(max_depth_km, top_km + 1)]])
        self.low, self.high = self.bounds_km

    @cached_property
    def _tables(self) -> list[TravelTimes]:
        top, bottom = self.low[2], self.high[2] + 2 * STEP_KM
        depths = top + (bottom - top) * np.linspace(0, 1, 100) ** 1.7
        reach_km = 1.02 * float(np.hypot(*(self.high - self.low)[:2]))
        return [TravelTimes(self.model, p, self._receivers_km, depths, reach_km) for p in PHASES]

    @cached_property
    def rays(self) -> Rays:
        """The tables, for kernels."""
        p, s = self._tables
        both = np.stack([p.mean_slowness, s.mean_slowness], axis=1)
        return Rays(both.reshape(-1, *both.shape[2:]), p.depths_km, p.reach_km)

    def ends_km(self, arrivals: Ints) -> Floats:
        """Return the stations of arrivals, [axis, arrival]."""
        return self._ends_km.take(arrivals, axis=1)

    def distances_km(self, points: Floats) -> Floats:
        """Return km [point, station] along the surface, less the stretch of the projection."""
        east, north, (site_east, site_north, _) = points[:, :1], points[:, 1:2], self.sites_km.T
        stretch = (east * site_north - north * site_east) ** 2 / (3 * EARTH_RADIUS_KM**2)
        return np.sqrt((east - site_east) ** 2 + (north - site_north) ** 2 - stretch)

    def times(self, points: Floats) -> Floats:
        """Return seconds [point, arrival]."""
        km = self.distances_km(points)
        times = np.stack([table(km, points[:, 2]) for table in self._tables], axis=-1)
        return times.reshape(len(points), -1)

    def at_point(self, point: Floats) -> tuple[Floats, Floats]:
        """Return seconds [arrival] and their derivatives [arrival, axis] in s/km."""
        count = self._arrivals.size
        work, slopes = np.empty((WORK_ROWS, count)), np.empty((count, 3))
        slopes_at(self.rays, self._ends_km, self._arrivals, point, work, slopes)
        return work[0], slopes

    @cached_property
    def nodes(self) -> tuple[Floats, Floats, Floats]:
        """Trial points, their times [node, arrival], and how far off those may be in each cell.

        Nodes lie closest beneath the network, where a step changes the moveout most.
        """
        axes = []
        for axis in range(2):
            near, far = (ends[axis] for ends in self._network_km)
            middle, scale = (near + far) / 2, max((far - near) / 2, 2.0)
            ends = np.arcsinh((np.array([self.low[axis], self.high[axis]]) - middle) / scale)
            axes.append(middle + scale * np.sinh(np.linspace(ends[0], ends[1], _NODES_ACROSS)))
        levels = ((np.arange(_NODE_LEVELS) + 0.5) / _NODE_LEVELS) ** 2
        axes.append(self.low[2] + (self.high[2] - self.low[2]) * levels)
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        times = self.times(points.reshape(-1, 3)).reshape(*points.shape[:3], -1)
        moveouts = times - times.mean(axis=-1, keepdims=True)
        slack = np.sqrt(
            sum((step**2).mean(axis=-1) for step in np.gradient(moveouts, axis=(0, 1, 2)))
        )
        return points.reshape(-1, 3), times.reshape(slack.size, -1), 0.5 * slack.ravel()

    @cached_property
    def crossing_s(self) -> Floats:
        """The time that S takes from each station to each other."""
        return self._tables[1](self.distances_km(self.sites_km), self._receivers_km)

    def on_edge(self, point: Floats) -> bool:
        """Return whether a point lies on a side or the floor."""
        return bool((point >= self.high - 1e-3).any() or (point <= self.low + 1e-3)[:2].any())
