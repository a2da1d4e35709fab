"""Travel times and their gradients. A path is P at one station or, after all of those, S."""

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats
from mpiapp.earth.geometry import LocalFrame
from mpiapp.earth.traveltimes import TravelTimes
from mpiapp.earth.velocity import VelocityModel

_LEVELS = 240


class Rays:
    """Places are [family, (east, north, down)] in km about the families' centre."""

    def __init__(
        self, model: VelocityModel, families: pd.DataFrame, stations: pd.DataFrame
    ) -> None:
        self.frame = LocalFrame.around(families["latitude"], families["longitude"])
        self.sites_km, places_km = self.to_km(stations), self.to_km(families)
        lengths_km = np.linalg.norm(places_km[:, None] - self.sites_km, axis=-1)
        self.nearest_km = float(np.median(lengths_km.min(axis=1)))
        """The usual length of a family's shortest path: the scale of the problem."""
        room_km = max(self.nearest_km / 2, 0.1)
        shallowest_km, deepest_km = places_km[:, 2].min(), places_km[:, 2].max()
        top_km = min(max(shallowest_km - room_km, self.sites_km[:, 2].min()), shallowest_km)
        self.depths_km = np.linspace(top_km, deepest_km + room_km, _LEVELS)
        reach_km = lengths_km.max() + 2 * room_km
        self._tables = [
            TravelTimes(model, phase, self.sites_km[:, 2], self.depths_km, reach_km)
            for phase in ("P", "S")
        ]

    def to_km(self, table: pd.DataFrame) -> Floats:
        """Return the places of a table's rows."""
        east, north = self.frame.to_km(table["latitude"], table["longitude"])
        return np.column_stack([east, north, table["depth_km"]])

    def times_s(self, places_km: Floats) -> Floats:
        """Return [family, path]."""
        km = np.linalg.norm(places_km[:, None, :2] - self.sites_km[:, :2], axis=-1)
        return np.hstack([table(km, places_km[:, 2]) for table in self._tables])

    def gradients_s_km(self, places_km: Floats) -> Floats:
        """Return [family, path, axis], over steps wide enough to round off a layer's edge."""
        step_km = 2 * (self.depths_km[1] - self.depths_km[0])
        changes = [
            self.times_s(places_km + step) - self.times_s(places_km - step)
            for step in step_km * np.eye(3)
        ]
        return np.stack(changes, axis=-1) / (2 * step_km)
