"""The events of the whole record, which no one rank can hold: each family's stay with its owner."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Bools, Floats, Ints, join_rows, take_rows
from mpiapp.base.times import to_ns
from mpiapp.lfe import evidence
from mpiapp.lfe.overlap import local_maxima
from mpiapp.lfe.sources import Sources
from mpiapp.parallel.ranks import Ranks
from mpiapp.store.outcome import join_tables

_PROBES, _FEWEST_PROBES = 1_000_000, 128
_MARKS_A_RANK = 1024


class Owners:
    """Deals the families out by their numbers. Its methods are collective.

    What is computed from one family's events is right on its owner alone, and `agree` tells the
    others. With the default of one rank, this rank holds every event and nothing is sent.
    """

    def __init__(self, ranks: Ranks | None = None) -> None:
        self.ranks = ranks or Ranks()

    def deal(self, sources: Sources, events: Arrays) -> Arrays:
        """Take the events out of `events`, and return those of this rank's families."""
        owner = self._of(sources)[events["family"]] if events else np.zeros(0)
        return self.send(events, [np.flatnonzero(owner == r) for r in range(self.ranks.size)])

    def send(self, events: Arrays, rows: Sequence[Ints]) -> Arrays:
        """Send each rank its `rows`; return what arrives, by family and time. Empties `events`."""
        names = next(filter(None, self.ranks.allgather(list(events))))
        arrived: Arrays = {}
        # A column at a time, so that there is never a second copy of all.
        for name in names:
            column = events.pop(name, None)
            parts = self.ranks.exchange([None if column is None else column[some] for some in rows])
            arrived[name] = np.concatenate([part for part in parts if part is not None])
        order = np.lexsort((arrived["sample"], arrived["family"]))
        return {name: arrived.pop(name)[order] for name in names}

    def agree(self, sources: Sources, values: Floats) -> Floats:
        """Return `values` [family], each as its owner has it."""
        owner, values = self._of(sources), np.array(values)
        for rank, theirs in enumerate(self.ranks.allgather(values[owner == self.ranks.rank])):
            values[owner == rank] = theirs
        return values

    def echo_of(self, sources: Sources, events: Arrays, within: int, slack: int) -> Ints:
        """Return `evidence.echo_of`. Each rank looks among its families for the parents of all."""
        count = len(sources)
        strength = self.agree(sources, evidence.strengths(events, count))
        mine = evidence.strongest(events, max(_FEWEST_PROBES, _PROBES // max(count, 1)))
        probes = join_rows(self.ranks.allgather(mine))
        found = evidence.echo_of(events, count, within, slack, probes, strength)
        parents = np.min(self.ranks.allgather(np.where(found < 0, count, found)), axis=0)
        return np.where(parents < count, parents, -1)

    def best_within(self, events: Arrays, origins_s: Floats, within_s: float) -> Bools:
        """Return which events no event of any family exceeds within so many seconds."""
        edges = _edges(self.ranks, origins_s)
        spans = list(zip([-np.inf, *edges], [*edges, np.inf], strict=True))
        rows = [
            np.flatnonzero((origins_s > start - within_s) & (origins_s < end + within_s))
            for start, end in spans
        ]
        mine = {name: events[name] for name in ("family", "significance")} | {"origin_s": origins_s}
        parts = self.ranks.exchange([take_rows(mine, some) for some in rows])
        near, (start, end) = join_rows(parts), spans[self.ranks.rank]
        order = np.lexsort((near["family"], near["origin_s"]))
        best = np.zeros(order.size, bool)
        best[order] = local_maxima(
            0 * order, near["origin_s"][order], near["significance"][order], within_s
        )
        best &= (near["origin_s"] >= start) & (near["origin_s"] < end)
        cuts, kept = (
            np.cumsum([part["family"].size for part in parts]),
            np.zeros(origins_s.size, bool),
        )
        for some, verdicts in zip(
            rows, self.ranks.exchange(np.split(best, cuts[:-1])), strict=True
        ):
            kept[some] |= verdicts
        return kept

    def _of(self, sources: Sources) -> Ints:
        return (sources.number % self.ranks.size).astype(np.int32)


def spread_in_time(ranks: Ranks, names: Sequence[str], table: pd.DataFrame) -> pd.DataFrame:
    """Return this rank's stretch of the catalog that the ranks' tables make together. Collective.

    All are in order of time, and then of the family's place in `names`.
    """
    if ranks.size == 1:
        return table
    times_ns = to_ns(table["time"])
    cuts = [0, *np.searchsorted(times_ns, _edges(ranks, times_ns)), len(table)]
    table = join_tables(ranks.exchange([table[a:b] for a, b in pairwise(cuts)]))
    order = np.lexsort((pd.Index(names).get_indexer(table["family"]), to_ns(table["time"])))
    return table.take(order).reset_index(drop=True)


def _edges(ranks: Ranks, times: Floats) -> Floats:
    """Return the times that cut all ranks' times into a like number for each rank."""
    step = max(1, sum(ranks.allgather(times.size)) // (_MARKS_A_RANK * ranks.size))
    marks = np.sort(np.concatenate([times[:0], *ranks.gather(times[step // 2 :: step].copy())]))
    marks = marks if marks.size else np.zeros(1, times.dtype)
    return ranks.broadcast(marks[np.arange(1, ranks.size) * marks.size // ranks.size])
