"""A trench as a line on the ellipsoid, and positions across and along it."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from mpiapp.base.arrays import Floats, ranges
from mpiapp.earth.geometry import WGS84, geodesic, walk

_LONGEST_LEG_KM = 2.0
_SAME_POINT_KM = 1e-3


class Trench:
    """Vertices joined by geodesics. The upper plate lies to the right, as for a fault's strike."""

    def __init__(self, latitude: Any, longitude: Any) -> None:
        latitude, longitude = np.asarray(latitude, float), np.asarray(longitude, float)
        km, azimuth, _ = geodesic(latitude[:-1], longitude[:-1], latitude[1:], longitude[1:])
        parts = np.where(km < _SAME_POINT_KM, 0, np.ceil(km / _LONGEST_LEG_KM)).astype(int)
        if not parts.any():
            raise ValueError("a trench needs two different points")
        leg = np.repeat(np.arange(km.size), parts)
        share = ranges(0, parts) / parts[leg]
        north, east = walk(latitude[leg], longitude[leg], azimuth[leg], share * km[leg])
        self.latitude = np.append(north, latitude[-1])
        self.longitude = np.append(east, longitude[-1])
        self.along_km = np.append(0, np.cumsum(km[leg] / parts[leg]))
        self.length_km = float(self.along_km[-1])

    def reversed(self) -> "Trench":
        """Return the same line with the upper plate on the other side."""
        return Trench(self.latitude[::-1], self.longitude[::-1])

    def facing(self, latitude: Any, longitude: Any) -> "Trench":
        """Return the line with most of these points on its upper plate."""
        across_km, _ = self.locate(latitude, longitude)
        return self.reversed() if np.sum(across_km < 0) > np.sum(across_km > 0) else self

    def dipping(self, azimuth_deg: float) -> "Trench":
        """Return the line under which the slab, on average, dips towards `azimuth_deg`."""
        ahead, _ = self._directions
        agreement = np.sin(np.radians(azimuth_deg) - ahead[:-1]) @ np.diff(self.along_km)
        return self if agreement >= 0 else self.reversed()

    def locate(self, latitude: Any, longitude: Any) -> tuple[Floats, Floats]:
        """Return (across, along) in km: to the nearest point of the line, and from its start.

        Across is positive on the upper plate. The line runs straight on past its ends, where
        along is negative or exceeds `length_km`. Unknown positions give NaN.
        """
        latitude, longitude = np.broadcast_arrays(np.asarray(latitude, float), longitude)
        vertex = self._tree.query(np.nan_to_num(_cartesian_km(latitude, longitude)))[1]
        km, azimuth, _ = geodesic(
            self.latitude[vertex], self.longitude[vertex], latitude, longitude
        )
        ahead, behind = (np.radians(azimuth) - direction[vertex] for direction in self._directions)
        # The foot lies on the leg ahead of the vertex, on the leg behind it, or at a corner.
        forward, back = np.maximum(km * np.cos(ahead), 0), np.minimum(km * np.cos(behind), 0)
        shift = np.where(forward >= -back, forward, back)
        side = np.sign(np.sin(ahead) + np.sin(behind))
        return side * np.sqrt(np.maximum(km**2 - shift**2, 0)), self.along_km[vertex] + shift

    def point(self, along_km: Any) -> tuple[Floats, Floats]:
        """Return (latitude, longitude) on the line."""
        along_km = np.clip(along_km, 0, self.length_km)
        vertex = np.searchsorted(self.along_km, along_km, "right") - 1
        azimuth = np.degrees(self._directions[0][vertex])
        rest_km = along_km - self.along_km[vertex]
        return walk(self.latitude[vertex], self.longitude[vertex], azimuth, rest_km)

    def profiles(
        self, along_km: Floats, offsets_km: Floats, span_km: float
    ) -> tuple[Floats, Floats]:
        """Return (latitude, longitude) as [profile, offset] on geodesics square to the line.

        The line's direction is that of a chord `span_km` long, which evens out small kinks.
        """
        latitude, longitude = self.point(along_km)
        chord: Any = 0
        for sign in (-1, 1):
            km, azimuth, _ = geodesic(
                latitude, longitude, *self.point(along_km + sign * span_km / 2)
            )
            chord = chord + sign * km * np.exp(1j * np.radians(azimuth))
        dip_azimuth = np.angle(chord, deg=True) + 90
        return walk(latitude[:, None], longitude[:, None], dip_azimuth[:, None], offsets_km)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(_cartesian_km(self.latitude, self.longitude))

    @cached_property
    def _directions(self) -> tuple[Floats, Floats]:
        """The azimuths in radians with which the line leaves and reaches each vertex."""
        _, leaving, back = geodesic(
            self.latitude[:-1], self.longitude[:-1], self.latitude[1:], self.longitude[1:]
        )
        leaving, reaching = np.radians(leaving), np.radians(back + 180)
        return np.append(leaving, reaching[-1]), np.append(leaving[0], reaching)


def _cartesian_km(latitude: Floats, longitude: Floats) -> Floats:
    north, east = np.radians(latitude), np.radians(longitude)
    radius = WGS84.a / 1000 / np.sqrt(1 - WGS84.es * np.sin(north) ** 2)
    flat, up = radius * np.cos(north), radius * (1 - WGS84.es) * np.sin(north)
    return np.stack([flat * np.cos(east), flat * np.sin(east), up], axis=-1)
