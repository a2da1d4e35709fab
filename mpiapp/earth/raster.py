"""A quantity on a grid of latitudes and longitudes: relief, gravity or the depth of a slab."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiapp.base.arrays import Floats, Ints

Region = tuple[float, float, float, float]
"""South, north, west and east in degrees; east exceeds west, so it may pass 180."""

_ROUNDING = 1e-6


@dataclass(frozen=True)
class Raster:
    """`values[latitude, longitude]`, NaN where unknown. Both axes rise; longitudes may pass 180."""

    latitude: Floats
    longitude: Floats
    values: Floats
    unit: str = ""
    pixel: bool = False
    """Whether nodes are the centres of cells: GMT's pixel registration."""

    def sample(self, latitude: Any, longitude: Any) -> Floats:
        """Interpolate bilinearly; NaN off the grid and beside unknown nodes. Broadcasts."""
        west = self.longitude[0] - _ROUNDING
        row, north = _cell(self.latitude, np.asarray(latitude, float))
        column, east = _cell(self.longitude, (np.asarray(longitude, float) - west) % 360 + west)
        total: Any = 0.0
        for up, right in ((0, 0), (0, 1), (1, 0), (1, 1)):
            weight = (north if up else 1 - north) * (east if right else 1 - east)
            # A point on a node does not need that node's neighbours to be known.
            corner = np.where(weight < _ROUNDING**2, 0, self.values[row + up, column + right])
            total = total + weight * corner
        return np.asarray(total)


def _cell(axis: Floats, points: Floats) -> tuple[Ints, Floats]:
    """Return the node below each point and the share of the way to the next; NaN outside."""
    below = np.clip(np.searchsorted(axis, points, "right") - 1, 0, axis.size - 2)
    share = np.clip((points - axis[below]) / (axis[below + 1] - axis[below]), 0, 1)
    inside = (points >= axis[0] - _ROUNDING) & (points <= axis[-1] + _ROUNDING)
    return below, np.where(inside, share, np.nan)
