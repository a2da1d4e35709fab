"""Share the pairs of blocks out over the ranks, with a checkpoint for each."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays
from mpiapp.base.times import to_ns
from mpiapp.parallel.ranks import undeal
from mpiapp.repeaters.cutting import unpack
from mpiapp.repeaters.pairs import Block, Comparer, Totals, cartesian_km
from mpiapp.store.checkpoints import digest
from mpiapp.workflow.work import Work

_BLOCK_WINDOWS = 16_384
BLOCK_EVENTS = 32, 512
_FEWEST_BLOCKS = 8
_RULES_OF_READING = {"events", "waveforms", "groups", "band_hz", "max_station_distance_km"}


def split_events(count: int, stations: int) -> list[slice]:
    """Return blocks of consecutive events: small enough for memory, and enough for the ranks.

    Their size is a power of two, so a longer catalog seldom moves their limits.
    """
    most = np.clip(min(count / _FEWEST_BLOCKS, _BLOCK_WINDOWS / stations), *BLOCK_EVENTS)
    size = 1 << int(np.log2(most))
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


class Search:
    """Holds two blocks of windows at a time; the others wait on disk. Methods are collective."""

    def __init__(
        self,
        work: Work,
        events: pd.DataFrame,
        comparer: Comparer,
        cut: Callable[[pd.DataFrame], Arrays],
        key: Callable[[pd.DataFrame], str],
    ) -> None:
        """`cut` gives the windows of some of the sorted events, and `key` all they depend on."""
        self._work, self._events, self._comparer, self._cut = work, events, comparer, cut
        self.blocks = split_events(len(events), len(comparer.layouts))
        mine = [key(events.iloc[rows]) for rows in work.ranks.share(self.blocks)]
        self._keys = undeal(work.ranks.allgather(mine))
        self._rules = digest(
            comparer.settings.model_dump(exclude=_RULES_OF_READING), comparer.places
        )
        self.block = lru_cache(maxsize=2)(self._block)

    def cut_windows(self) -> list[Arrays]:
        """Cut every block. The root gets, for each, its events' numbers of windows and problems."""

        def summary(number: int) -> Arrays:
            arrays, rows = self._windows(number), self.blocks[number]
            counts = np.zeros(rows.stop - rows.start, np.int64)
            for windows in unpack(arrays).values():
                counts[windows.event] += 1
            return {"windows": counts, "problems": arrays["problems"]}

        numbers = range(len(self.blocks))
        return self._work.map("repeaters/cut", numbers, summary, self._keys.__getitem__)

    def compare_all(self) -> Totals:
        """Compare every two blocks. The root then adds up the checkpoints, one at a time."""
        tiles = [(one, two) for two in range(len(self.blocks)) for one in range(two + 1)]
        for tile in self._work.each("repeaters/pairs", tiles):
            self._tile(*tile)
        totals = Totals(self._comparer)
        for one, two in tiles if self._work.ranks.is_root else ():
            totals.add(two, self._tile(one, two))
        return totals

    def _tile(self, one: int, two: int) -> Arrays:
        def compare() -> Arrays:
            later = self.block(two)
            return self._comparer.compare(self.block(one), later)

        key = digest(self._rules, [(self._keys[n], self.blocks[n].start) for n in (one, two)])
        return self._work.checkpoints.load_or_compute(
            "repeaters/pairs", f"{one}-{two}", key, compare
        )

    def _block(self, number: int) -> Block:
        rows = self.blocks[number]
        events, windows = self._events.iloc[rows], unpack(self._windows(number))
        return Block(rows.start, to_ns(events["time"]), cartesian_km(events), windows)

    def _windows(self, number: int) -> Arrays:
        events = self._events.iloc[self.blocks[number]]
        return self._work.checkpoints.load_or_compute(
            "repeaters/windows", str(number), self._keys[number], lambda: self._cut(events)
        )
