"""The 3-D grid of possible sources."""

from dataclasses import dataclass

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.base.settings import GridSettings, axis_length
from mpiapp.earth.geometry import wrap_longitude


@dataclass(frozen=True)
class Grid:
    """Nodes are numbered with depth running fastest, then longitude, then latitude."""

    latitude: Floats
    longitude: Floats
    """Rising, so beyond 180 where the grid crosses it."""
    depth_km: Floats

    @classmethod
    def from_settings(cls, settings: GridSettings) -> "Grid":
        """Return the grid of a [grid] section."""
        return cls(*(np.round(a[0] + a[2] * np.arange(axis_length(a)), 9) for a in settings.axes))

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of latitudes, longitudes and depths."""
        return self.latitude.size, self.longitude.size, self.depth_km.size

    @property
    def size(self) -> int:
        """The number of nodes."""
        return int(np.prod(self.shape))

    def coordinates(self, nodes: Ints) -> tuple[Floats, Floats, Floats]:
        """Return latitude, longitude (-180 to 180) and depth of numbered nodes."""
        row, column, level = np.unravel_index(nodes, self.shape)
        longitude = np.round(wrap_longitude(self.longitude[column]), 9)
        return self.latitude[row], longitude, self.depth_km[level]

    def on_edge(self, nodes: Ints) -> Ints:
        """Return whether nodes lie on a face of the grid, on an axis of more than two values."""
        places = zip(np.unravel_index(nodes, self.shape), self.shape, strict=True)
        return np.any([(size > 2) & ((at == 0) | (at == size - 1)) for at, size in places], axis=0)
