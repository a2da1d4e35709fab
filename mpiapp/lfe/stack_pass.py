"""The passes over the days that stack each family, and the location of the stacks."""

import time
from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from mpiapp.base.arrays import Arrays, Bools, Floats, Ints, join_rows, take_rows
from mpiapp.lfe.days import Days
from mpiapp.lfe.sources import Sources
from mpiapp.lfe.stacking import Sums, add_multiplets
from mpiapp.lfe.study import Study
from mpiapp.store.checkpoints import digest

# Stacks are large: those that take less time than this are made again rather than written.
WORTH_KEEPING_S = 20.0


@dataclass
class Stacks:
    """Some families' stacks, and their sources as the stacks locate them."""

    sources: Sources
    traces: Floats
    """float32 [family, station, ZNE, sample], from `Study.stack_span` before the anchor."""
    stacked: Ints
    errors_km: Floats
    on_edge: Bools
    resolved: Bools
    """Whether the depth is."""

    @classmethod
    def blank(cls, study: Study, sources: Sources) -> "Stacks":
        """Return stacks that are yet to be filled in, with their own copy of the sources."""
        count, shape = len(sources), (len(study.network.stations), 3, study.stack_span[1])
        traces, stacked = np.zeros((count, *shape), np.float32), np.zeros(count, np.int64)
        flags = np.zeros((2, count), bool)
        return cls(deepcopy(sources), traces, stacked, np.full((count, 3), np.nan), *flags)

    def take(self, rows: Ints | Bools) -> "Stacks":
        """Return some families."""
        if np.array_equal(np.arange(len(self.sources))[rows], np.arange(len(self.sources))):
            return self
        return Stacks(
            self.sources.take(rows),
            self.traces[rows],
            self.stacked[rows],
            self.errors_km[rows],
            self.on_edge[rows],
            self.resolved[rows],
        )

    def put(self, rows: Ints, other: "Stacks") -> None:
        """Overwrite some families."""
        self.sources.put(rows, other.sources)
        self.traces[rows], self.stacked[rows] = other.traces, other.stacked
        self.errors_km[rows], self.on_edge[rows] = other.errors_km, other.on_edge
        self.resolved[rows] = other.resolved


def stack_and_locate(
    days: Days, stage: str, sources: Sources, detections: Arrays, final: bool
) -> Stacks:
    """Stack the root's detections, whose `family` is a row of its `sources`. Collective.

    The other ranks get no stacks. Only `final` ones have location errors.
    """
    study, ranks = days.study, days.ranks
    count, members = ranks.on_root(
        lambda: (len(sources), _best_members(detections, study.settings.max_stacked))
    )
    stacks = Stacks.blank(study, sources if ranks.is_root else sources.take(slice(0)))
    found = _checkpointed(days, stage, members, count, final) if count else {}
    if found and ranks.is_root:
        stacks.traces, stacks.stacked = found.pop("traces"), found["stacked"]
        place(stacks, study, np.arange(count), found, -study.stack_span[0] / study.clock.rate_hz)
    return stacks


def place(stacks: Stacks, study: Study, rows: Ints, found: Arrays, zero_s: float) -> None:
    """Move some rows to where their stacks, from `zero_s` after the anchor, were `found`."""
    stacks.errors_km[rows] = found["errors_km"]
    if (located := found["node"] >= 0).any():
        rows, found, old = rows[located], take_rows(found, located), stacks.sources
        old.put(rows, study.located_sources(old.number[rows], old.anchor[rows], found, zero_s))
        stacks.on_edge[rows] = study.subject.grid.on_edge(found["node"])
        levels = study.subject.grid.shape[2]
        inside = (found["node"] % levels > 0) & (found["node"] % levels < levels - 1)
        stacks.resolved[rows] = found.get("resolved", inside)


def locate_into(stacks: Stacks, days: Days, traces: Floats) -> Bools:
    """Locate stacks that every rank holds; return which are a wave from one place. Collective."""
    study, found = days.study, _locate(days, traces[days.ranks.rank :: days.ranks.size], True)
    place(stacks, study, np.arange(len(traces)), found, -study.stack_span[0] / study.clock.rate_hz)
    return found.get("from_one_place", np.ones(len(traces), bool))


def _best_members(detections: Arrays, most: int) -> Arrays:
    """Return each family's `most` most significant detections, by day and family."""
    order = np.lexsort((-detections["significance"], detections["family"]))
    family = detections["family"][order]
    chosen = np.sort(order[np.arange(order.size) - np.searchsorted(family, family) < most])
    members = {name: detections[name][chosen] for name in ("family", "day", "sample", "fraction")}
    return take_rows(members, np.lexsort((members["family"], members["day"])))


def _checkpointed(days: Days, stage: str, members: Arrays, count: int, final: bool) -> Arrays:
    study, settings, work = days.study, days.study.settings, days.work

    def key() -> str:
        inputs = [days.key(days.all[number]) for number in np.unique(members["day"])]
        method = type(study.locator).__name__ if study.has_grid else ""
        location = study.grid_key, settings.location, method, final, study.onset_samples
        return digest(
            members, count, inputs, study.stack_span, settings.stack_outlier_fraction, location
        )

    saved = work.checkpoints.load(stage, "0", key()) if days.ranks.is_root else None
    if days.ranks.broadcast(saved is not None):
        return saved or {}
    started = time.monotonic()
    days = days.in_groups_of(_shards_that_fit(days, count))
    sums = _sweep(days, stage, members, count, None)
    if settings.stack_outlier_fraction:
        outliers = _sweep(days, f"{stage} outliers", members, count, sums)
        for total, removed in zip(sums, outliers, strict=True):
            total -= removed
        del outliers
    # Of its shard's families, those that `Ranks.share` gives this rank.
    ranks, peers = days.ranks, days.ranks.peers_of(days.group.size)
    sums = Sums(*(part[peers.rank :: peers.size] for part in sums))
    shape = len(study.network.stations), 3, study.stack_span[1]
    traces, stacked = sums.stacks().reshape(-1, *shape), sums.counts.max(axis=1)
    del sums
    result = _locate(days, traces, final) | {"traces": traces, "stacked": stacked}
    if ranks.is_root and ranks.size > 1:
        result["traces"], result["stacked"] = (
            np.empty((count, *shape), np.float32),
            np.empty(count, int),
        )
    for rank, part in enumerate(ranks.in_turn([(traces, stacked)]) if ranks.size > 1 else ()):
        result["traces"][rank :: ranks.size], result["stacked"][rank :: ranks.size] = part
    if days.ranks.is_root and time.monotonic() - started > WORTH_KEEPING_S:
        work.checkpoints.save(stage, "0", key(), result)
    return result


def _shards_that_fit(days: Days, count: int) -> int:
    """Return how many ranks must share a day for the sums of all families to fit among them."""
    study, size = days.study, days.ranks.size
    needed = 2 * 4 * count * 3 * len(study.network.stations) * study.stack_span[1]
    divisors = [shards for shards in range(days.group.size, size + 1) if size % shards == 0]
    return next((n for n in divisors if needed / n <= days.work.memory_bytes / 4), size)


def _sweep(days: Days, stage: str, members: Arrays, count: int, judge: Sums | None) -> Sums:
    """Return the sums of this shard's families, from one reading of the days."""
    study, group = days.study, days.group
    before, length = study.stack_span
    sums = Sums.empty(len(group.share(range(count))), 3 * len(study.network.stations), length)
    numbers = {days.all[number]: number for number in np.unique(members["day"])}
    for day, record in days.records(stage, list(numbers)):
        rows = np.arange(*np.searchsorted(members["day"], [numbers[day], numbers[day] + 1]))
        mine = take_rows(members, rows[members["family"][rows] % group.size == group.rank])
        starts = (mine["sample"] - before - record.first_sample) + mine["fraction"].astype(float)
        data = record.data.reshape(-1, record.data.shape[-1])
        add_multiplets(
            data,
            mine["family"].astype(np.int64) // group.size,
            starts,
            sums,
            judge,
            study.settings.stack_outlier_fraction,
        )
    for part in sums:
        days.ranks.peers_of(group.size).add_up(part)
    return sums


def _locate(days: Days, traces: Floats, errors: bool) -> Arrays:
    """Return where all stacks lie, from this rank's share of them."""
    ranks, count = days.ranks, sum(days.ranks.allgather(len(traces)))
    if not days.study.has_grid:
        return {
            "node": np.full(count, -1),
            "origin_s": np.zeros(count),
            "errors_km": np.full((count, 3), np.nan),
        }
    mine = days.study.locator.locate(traces, errors=errors)
    rows = np.arange(count)[ranks.rank :: ranks.size]
    located = join_rows(ranks.allgather({**mine, "row": rows}))
    return take_rows(located, np.argsort(located.pop("row")))
