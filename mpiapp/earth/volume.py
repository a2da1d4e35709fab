"""The box in which sources are sought, and the nodes of a coarse search in it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats
from mpiapp.earth.geometry import LocalFrame, east_of
from mpiapp.earth.grid import Grid

_NODES_ACROSS = 40
_MOST_NODES_ACROSS = 200
_WIDEST_STEP_KM = 8.0
_MOST_LEVELS = 4
_MARGIN_SHARE = 0.3
_DEEPEST_KM = 70.0


@dataclass
class Volume:
    """Points are (east, north, depth) in km in `frame`. A locator adds its own table of times."""

    frame: LocalFrame
    stations_km: Floats
    bounds_km: Floats
    """The lowest and the highest corner."""

    def at_limits(self, point_km: Floats) -> Floats:
        """Return, for each axis, whether a point lies on a face of the box."""
        low, high = self.bounds_km
        return (high > low) & (np.minimum(point_km - low, high - point_km) < 1e-3 * (high - low))


def in_frame(frame: LocalFrame, places: pd.DataFrame) -> Floats:
    """Return [place, (east, north, depth)] in km."""
    east_north = frame.to_km(places["latitude"], places["longitude"])
    return np.column_stack([*east_north, places["depth_km"]])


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
