"""What is studied: the archive, the velocity model, the grid and the span of time."""

from collections.abc import Callable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import compress, groupby
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mpiapp.base.messages import listing
from mpiapp.base.settings import DataSettings, GridSettings
from mpiapp.earth.geometry import LocalFrame, distance_km
from mpiapp.earth.grid import Grid
from mpiapp.earth.velocity import VelocityModel
from mpiapp.io import archive
from mpiapp.io.matching import match_stations
from mpiapp.io.network import Network
from mpiapp.io.text import find_files
from mpiapp.io.velocity import read_velocity_model
from mpiapp.parallel.ranks import SharedInputError
from mpiapp.store.checkpoints import digest, file_stamp
from mpiapp.workflow.work import Work

T = TypeVar("T")

_FILES_PER_CHECKPOINT = 64
_FARTHEST_STATION_KM = 2000


@dataclass
class Subject:
    """`network`, `model` and `open_network` are collective on first use."""

    _work: Work
    data: DataSettings
    grid_settings: GridSettings | None
    lfe_stations: tuple[str, ...] = ("*",)
    on_network: Callable[[Network], None] | None = None
    """Is shown `network` as soon as it is open."""

    @cached_property
    def network(self) -> Network:
        """The archive of data.waveforms with its stations."""
        pattern = _required(self.data.waveforms, "data.waveforms")
        network = self.open_network(pattern, "data.waveforms")
        if self.on_network:
            self.on_network(network)
        return network

    @cached_property
    def lfe_network(self) -> Network:
        """The part of `network` with which LFEs are found, measured and counted."""
        return self.at_lfe_stations(self.network)

    def at_lfe_stations(self, network: Network) -> Network:
        """Return the stations of a network whose code or id matches lfe.stations."""
        names = network.stations[["station", "id"]].to_numpy()
        matches = np.array(
            [[any(fnmatchcase(n, p) for n in both) for both in names] for p in self.lfe_stations]
        )
        if not matches.any():
            raise SharedInputError(
                f"lfe.stations matches no station with data; those are {listing(names[:, 0])}"
            )
        if absent := list(compress(self.lfe_stations, ~np.any(matches, axis=1))):
            network.problems.append(f"in lfe.stations, but without data: {listing(absent)}")
        chosen = np.any(matches, axis=0)
        return network if chosen.all() else network.only(chosen)

    @property
    def has_network(self) -> bool:
        """Whether a workflow has opened `network`."""
        return "network" in vars(self)

    @cached_property
    def model(self) -> VelocityModel:
        """The model of data.velocity_model."""
        path = _required(self.data.velocity_model, "data.velocity_model")
        layers = self.data.velocity_between_depths == "constant"
        return self._work.ranks.on_root(lambda: read_velocity_model(path, layers))

    @cached_property
    def grid(self) -> Grid:
        """The grid of [grid]."""
        return Grid.from_settings(_required(self.grid_settings, "the section [grid]"))

    def within_study(self, events: pd.DataFrame) -> pd.DataFrame:
        """Return the rows whose time lies from data.start to before data.end."""
        if self.data.start:
            events = events[events["time"] >= self.data.start]
        if self.data.end:
            events = events[events["time"] < self.data.end]
        return events.reset_index(drop=True)

    def open_network(self, pattern: Path, key: str) -> Network:
        """Index the waveform files at `pattern`, set by the config key `key`, across the ranks."""
        files = self._work.ranks.on_root(lambda: [str(path) for path in find_files(pattern, key)])
        chunks = []
        for _, in_folder in groupby(map(Path, files), lambda path: path.parent):
            paths = list(in_folder)
            chunks += [
                paths[i : i + _FILES_PER_CHECKPOINT]
                for i in range(0, len(paths), _FILES_PER_CHECKPOINT)
            ]
        parts = self._work.map(
            f"index/{key}",
            chunks,
            archive.read_headers,
            key=lambda paths: [(path, file_stamp(path)) for path in paths],
            name=lambda paths: digest(paths[0]),
        )
        return self._work.ranks.on_root(
            lambda: match_stations(*archive.join_headers(parts), self.data, key)
        )

    def require_near(
        self, stations: pd.DataFrame, latitude: Any, longitude: Any, what: str | Path
    ) -> None:
        """Refuse sources that are nowhere near the stations, as swapped coordinates are."""
        if not len(latitude):
            return
        centre = LocalFrame.around(latitude, longitude)
        nearest = distance_km(
            centre.latitude, centre.longitude, stations["latitude"], stations["longitude"]
        ).min()
        if nearest > _FARTHEST_STATION_KM:
            raise SharedInputError(
                f"{what} lies {nearest:,.0f} km from the nearest station (one is at latitude "
                f"{stations['latitude'].iloc[0]:.2f}, longitude "
                f"{stations['longitude'].iloc[0]:.2f}): "
                "are latitude and longitude swapped, or is a sign wrong?"
            )


def _required(value: T | None, key: str) -> T:
    if value is None:
        raise SharedInputError(f"{key} is missing from the config")
    return value
