"""Where the families lie: distances, zones and location density (Frank et al. 2014, 4.1)."""

from collections.abc import Iterable

import numpy as np
from scipy.spatial import KDTree

from mpiapp.base.arrays import Floats, Ints


def long_axis_deg(east_km: Floats, north_km: Floats, depth_km: Floats) -> float:
    """Return the azimuth in which the points spread most: towards the deep end, or else north."""
    offsets = (north_km - north_km.mean()) + 1j * (east_km - east_km.mean())
    azimuth = np.angle(np.sum(offsets**2)) / 2
    along_km = (offsets * np.exp(-1j * azimuth)).real
    deepening = np.nansum(along_km * (depth_km - np.fmin.reduce(depth_km)))
    return float(np.degrees(azimuth) + (180 if deepening < 0 else 0)) % 360


def project(east_km: Floats, north_km: Floats, dip_azimuth_deg: float) -> tuple[Floats, Floats]:
    """Return km down dip and along strike, each from the first point in that direction."""
    turned = (north_km + 1j * east_km) * np.exp(-1j * np.radians(dip_azimuth_deg))
    return turned.real - turned.real.min(), turned.imag.max() - turned.imag


def location_density(east_km: Floats, north_km: Floats, depth_km: Floats, radius_km: float) -> Ints:
    """Return the number of other points within `radius_km`; on the map if a depth is unknown."""
    axes = [east_km, north_km, depth_km] if np.isfinite(depth_km).all() else [east_km, north_km]
    points = np.column_stack(axes)
    return KDTree(points).query_ball_point(points, radius_km, return_length=True) - 1


def zone_index(distance_km: Floats, zones_km: Iterable[tuple[float, float]]) -> Ints:
    """Return the position of the zone [first, last) that holds each distance, or -1."""
    index = np.full(distance_km.shape, -1)
    for zone, (first, last) in enumerate(zones_km):
        index[(distance_km >= first) & (distance_km < last)] = zone
    return index
