"""Distances and directions on the WGS84 ellipsoid."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyproj import Geod

from mpiapp.base.arrays import Floats

EARTH_RADIUS_KM = 6371.0
KM_PER_DEGREE = EARTH_RADIUS_KM * np.pi / 180

PLACE = ["latitude", "longitude", "depth_km"]
"""The columns that place a row of any table."""

WGS84 = Geod(ellps="WGS84")


def wrap_longitude(longitude: Any) -> Floats:
    """Return longitudes within -180 to 180; those already there are unchanged."""
    longitude = np.asarray(longitude, float)
    return longitude - 360 * np.round(longitude / 360)


def east_of(longitude: Any, reference: float) -> Floats:
    """Return longitudes within 180 degrees of `reference`, unbroken across the date line."""
    return (np.asarray(longitude, float) - reference + 180) % 360 - 180 + reference


def geodesic(lat1: Any, lon1: Any, lat2: Any, lon2: Any) -> tuple[Floats, Floats, Floats]:
    """Return km, azimuth at point 1 and back azimuth at point 2 (degrees). Broadcasts."""
    points = np.broadcast_arrays(*(np.asarray(x, float) for x in (lon1, lat1, lon2, lat2)))
    azimuth, back, metres = WGS84.inv(*_flat(points))
    shape = points[0].shape
    return (
        np.reshape(metres, shape) / 1000,
        np.reshape(azimuth, shape) % 360,
        np.reshape(back, shape) % 360,
    )


def distance_km(lat1: Any, lon1: Any, lat2: Any, lon2: Any) -> Floats:
    """Return the distance along the surface. Broadcasts."""
    return geodesic(lat1, lon1, lat2, lon2)[0]


def geodesics_between(sources: Any, stations: Any) -> tuple[Floats, Floats, Floats]:
    """Return `geodesic` as [source, station], for two tables with latitude and longitude."""
    north, east = (np.asarray(sources[name], float)[:, None] for name in ("latitude", "longitude"))
    return geodesic(north, east, stations["latitude"], stations["longitude"])


def walk(latitude: Any, longitude: Any, azimuth_deg: Any, km: Any) -> tuple[Floats, Floats]:
    """Return the (latitude, longitude) that a geodesic of some length leads to. Broadcasts."""
    points = np.broadcast_arrays(longitude, latitude, azimuth_deg, np.multiply(km, 1000.0))
    east, north, _ = WGS84.fwd(*_flat(points))
    return np.reshape(north, points[0].shape), np.reshape(east, points[0].shape)


def _flat(arrays: Any) -> list[Any]:
    # pyproj takes an array of one value for a scalar, with a warning.
    return [x.item() if x.size == 1 else x.ravel() for x in arrays]


@dataclass(frozen=True)
class LocalFrame:
    """East and north in km about a centre: the azimuthal equidistant projection."""

    latitude: float
    longitude: float

    @classmethod
    def around(cls, latitude: Any, longitude: Any) -> "LocalFrame":
        """Return the frame centred on some points, which may straddle 180 degrees."""
        middle = np.angle(np.mean(np.exp(1j * np.radians(np.asarray(longitude, float)))), deg=True)
        return cls(float(np.mean(latitude)), float(middle))

    def to_km(self, latitude: Any, longitude: Any) -> tuple[Floats, Floats]:
        """Return (east, north)."""
        km, azimuth, _ = geodesic(self.latitude, self.longitude, latitude, longitude)
        return km * np.sin(np.radians(azimuth)), km * np.cos(np.radians(azimuth))

    def to_degrees(self, east_km: Any, north_km: Any) -> tuple[Floats, Floats]:
        """Return (latitude, longitude)."""
        azimuth, km = np.degrees(np.arctan2(east_km, north_km)), np.hypot(east_km, north_km)
        return walk(self.latitude, self.longitude, azimuth, km)
