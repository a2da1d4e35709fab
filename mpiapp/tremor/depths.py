"""What is known of a source's depth beforehand: a slab, or the depths of the whole catalog.

Beside a line of stations, depth trades against the distance from the line. One source cannot tell
the two apart, but many at like depths can.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mpiapp.base.arrays import Floats
from mpiapp.earth.raster import Raster
from mpiapp.tremor.rays import RayTable

LAYERS = 30
_SLAB_NODES = 200
_FEWEST_SOURCES = 8
# As shares of the box's height.
_SPREADS = np.geomspace(0.07, 1, 10)
_ANYWHERE = 0.05


@dataclass(frozen=True)
class Slab:
    """A surface near which sources lie."""

    depth_km: Floats
    """[east, north] across the box; NaN where unknown, which leaves the depth free."""
    spread_km: float

    @classmethod
    def under(cls, volume: RayTable, depth_km: Raster, spread_km: float) -> "Slab":
        """Return the part of a grid of depths that lies under the box."""
        east, north = np.linspace(volume.bounds_km[0, :2], volume.bounds_km[1, :2], _SLAB_NODES).T
        places = volume.frame.to_degrees(*np.meshgrid(east, north, indexing="ij"))
        return cls(depth_km.sample(*places), spread_km)

    def log_density(self, volume: RayTable, points_km: Floats, blur_km: Floats) -> Floats:
        """Return the logarithm of the prior density in depth."""
        low, sides = volume.bounds_km[0], np.maximum(np.ptp(volume.bounds_km, axis=0), 1e-9)
        nodes = np.rint((points_km - low)[:, :2] / sides[:2] * (_SLAB_NODES - 1)).astype(int)
        spread_km = np.hypot(self.spread_km, blur_km / 2)
        off = (points_km[:, 2] - self.depth_km[tuple(nodes.T)]) / spread_km
        free = -np.log(max(sides[2], self.spread_km))
        return np.nan_to_num(-(off**2) / 2 - np.log(np.sqrt(2 * np.pi) * spread_km), nan=free)


@dataclass(frozen=True)
class Band:
    """The depths at which a catalog's sources lie."""

    shares: Floats
    """Of each of the box's LAYERS, from the top."""

    @classmethod
    def fit(cls, likelihoods: Floats) -> Self | None:
        """Return the band for likelihoods [source, layer]; None if the sources are too few.

        It is the mean of Gaussians of every centre and width, each weighted by how well it explains
        all the sources. So it stays broad if they disagree or say little.
        """
        if len(likelihoods) < _FEWEST_SOURCES:
            return None
        middles = (np.arange(LAYERS) + 0.5) / LAYERS
        trials = np.exp(-0.5 * ((middles - middles[:, None]) / _SPREADS[:, None, None]) ** 2)
        trials = (trials / trials.sum(-1, keepdims=True)).reshape(-1, LAYERS)
        trials = (1 - _ANYWHERE) * trials + _ANYWHERE / LAYERS
        support = np.log(likelihoods @ trials.T).sum(0)
        return cls(np.average(trials, 0, np.exp(support - support.max())))

    def log_density(self, volume: RayTable, points_km: Floats, blur_km: Floats) -> Floats:
        """Return the logarithm of the mean density within `blur_km` of each depth."""
        top_km, bottom_km = volume.bounds_km[:, 2]
        edges_km = np.linspace(top_km, bottom_km, LAYERS + 1)
        above = np.append(0, self.shares.cumsum())
        upper, lower = (
            np.interp(points_km[:, 2] + km, edges_km, above) for km in (-blur_km, blur_km)
        )
        return np.log((lower - upper) / blur_km)
