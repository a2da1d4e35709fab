"""What a workflow's stage is given: the ranks, the shared inputs and the checkpoints."""

import hashlib
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import groupby
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays
from mpiapp.base.settings import DataSettings, GridSettings, ParallelSettings
from mpiapp.earth.geometry import LocalFrame, distance_km
from mpiapp.earth.grid import Grid
from mpiapp.earth.velocity import VelocityModel
from mpiapp.io import archive
from mpiapp.io.matching import match_stations
from mpiapp.io.network import Network
from mpiapp.io.text import find_files
from mpiapp.io.velocity import read_velocity_model
from mpiapp.parallel.progress import progress
from mpiapp.parallel.ranks import Ranks, SharedInputError, undeal
from mpiapp.store.checkpoints import Checkpoints, digest, file_stamp
from mpiapp.store.outcome import Outcome
from mpiapp.store.run_folder import write_state

log = logging.getLogger(__name__)
T = TypeVar("T")

_FILES_PER_CHECKPOINT = 64
_FARTHEST_STATION_KM = 2000


@dataclass
class Job:
    """`network`, `model`, `grid`, `open_network`, `each` and `map` are collective on first use."""

    ranks: Ranks
    folder: Path | None
    """None while only checking: nothing is written."""
    data: DataSettings = field(default_factory=DataSettings)
    grid_settings: GridSettings | None = None
    parallel: ParallelSettings = field(default_factory=ParallelSettings)
    seed: int = 0
    device: str = "cpu"
    outcomes: dict[str, Outcome] = field(default_factory=dict)
    """On the root: the results so far, by workflow."""
    stages: dict[str, int] = field(default_factory=dict)

    @cached_property
    def checkpoints(self) -> Checkpoints:
        """The store under work/."""
        return Checkpoints(self.folder and self.folder / "work")

    @property
    def memory_bytes(self) -> int:
        """The memory budget of this rank."""
        return int(self.parallel.memory_gib * 2**30)

    @cached_property
    def network(self) -> Network:
        """The archive of data.waveforms with its stations."""
        return self.open_network(_required(self.data.waveforms, "data.waveforms"), "data.waveforms")

    @property
    def has_network(self) -> bool:
        """Whether a workflow has opened `network`."""
        return "network" in vars(self)

    @cached_property
    def model(self) -> VelocityModel:
        """The model of data.velocity_model."""
        path = _required(self.data.velocity_model, "data.velocity_model")
        layers = self.data.velocity_between_depths == "constant"
        return self.ranks.on_root(lambda: read_velocity_model(path, layers))

    @cached_property
    def grid(self) -> Grid:
        """The grid of [grid]."""
        return Grid.from_settings(_required(self.grid_settings, "the section [grid]"))

    def table(self, name: str) -> pd.DataFrame | None:
        """Return, on the root, a catalog or table that an earlier workflow made, if any did."""
        for outcome in self.outcomes.values():
            for tables in (outcome.catalogs, outcome.tables):
                if name in tables:
                    return tables[name]
        return None

    def within_study(self, events: pd.DataFrame) -> pd.DataFrame:
        """Return the rows whose time lies from data.start to before data.end."""
        if self.data.start:
            events = events[events["time"] >= self.data.start]
        if self.data.end:
            events = events[events["time"] < self.data.end]
        return events.reset_index(drop=True)

    def random(self, *identity: object) -> np.random.Generator:
        """Return a generator that depends on the seed and on what is drawn for, not on the rank."""
        return np.random.default_rng(
            [self.seed, *hashlib.sha256(" ".join(map(str, identity)).encode()).digest()]
        )

    def open_network(self, pattern: Path, key: str) -> Network:
        """Index the waveform files at `pattern`, set by the config key `key`, across the ranks."""
        files = self.ranks.on_root(lambda: [str(path) for path in find_files(pattern, key)])
        chunks = []
        for _, in_folder in groupby(map(Path, files), lambda path: path.parent):
            paths = list(in_folder)
            chunks += [
                paths[i : i + _FILES_PER_CHECKPOINT]
                for i in range(0, len(paths), _FILES_PER_CHECKPOINT)
            ]
        parts = self.map(
            f"index/{key}",
            chunks,
            archive.read_headers,
            key=lambda paths: [(path, file_stamp(path)) for path in paths],
            name=lambda paths: digest(paths[0]),
        )
        return self.ranks.on_root(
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

    def each(self, stage: str, items: Sequence[T], group: Ranks | None = None) -> Iterator[T]:
        """Yield this rank's items, or its group's, with progress; raise Stopped after a signal."""
        group = group or Ranks()
        mine = self.share(items, group)
        self.stages[stage] = len(items)
        self.record_state("running")
        with progress(stage, len(mine), shown=self.ranks.is_root) as advance:
            for item in mine:
                if any(group.allgather(self.ranks.stop_requested())):
                    break
                yield item
                advance()
            self.ranks.stop_if_requested()

    def share(self, items: Sequence[T], group: Ranks) -> Sequence[T]:
        """Return the items that `each` gives this rank's group."""
        return items[self.ranks.rank // group.size :: self.ranks.size // group.size]

    def map(
        self,
        stage: str,
        items: Sequence[T],
        compute: Callable[[T], Arrays],
        key: Callable[[T], object],
        name: Callable[[T], str] = str,
    ) -> list[Arrays]:
        """Compute each item on one rank, or load its checkpoint; the root gets all, in order.

        Every rank passes the same items. `key(item)` is all that its result depends on (see
        `digest`), and `name(item)` names its checkpoint. Other ranks get an empty list.
        """
        keep = self.checkpoints.load_or_compute
        mine = [
            keep(stage, name(item), digest(key(item)), partial(compute, item))
            for item in self.each(stage, items)
        ]
        return undeal(self.ranks.gather(mine))

    def record_state(self, state: str) -> None:
        """Leave word for `mpiapp status`."""
        if self.folder and self.ranks.is_root:
            write_state(self.folder, state, self.stages)


def _required(value: T | None, key: str) -> T:
    if value is None:
        raise SharedInputError(f"{key} is missing from the config")
    return value
