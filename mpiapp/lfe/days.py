"""Filtered days for a group of ranks: read once, cached, and fetched while the last is in use."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from copy import copy

import numpy as np

from mpiapp.base.arrays import Arrays, Bools, Floats
from mpiapp.base.times import DAY_NS, SECOND_NS, instant_ns
from mpiapp.io.network import Day, Record
from mpiapp.io.remarks import as_problems
from mpiapp.io.stations import NEVER_NS
from mpiapp.kernels.threads import thread_map
from mpiapp.lfe.study import Study
from mpiapp.parallel.ranks import choose_shards, undeal
from mpiapp.store.checkpoints import digest
from mpiapp.workflow.work import Work

_CACHE = "lfe/waveforms"
_BYTES_PER_RAW_SAMPLE = 16


class Days:
    """The days of a study on the grid of ranks. Its methods are collective."""

    def __init__(self, study: Study, work: Work) -> None:
        self.study, self.work, self.ranks = study, work, work.ranks
        self.all = study.network.days()
        shards = choose_shards(self.ranks.size, len(self.all), work.parallel.shards)
        self.group = self.ranks.group_of(shards)
        self.problems: list[Arrays] = []
        """On the root: what the reader said of each day that was scanned."""
        # Each looks at thousands of files, so the ranks share that too.
        network, processing = study.network, study.processing
        mine = [
            network.fingerprint(*self._span_ns(d), processing) for d in self.ranks.share(self.all)
        ]
        self._keys = dict(zip(self.all, undeal(self.ranks.allgather(mine)), strict=True))
        self._last: tuple[Day, Record] | None = None
        # A day owns everything from the end of the one before, so that no origin has no owner.
        data, ends = study.subject.data, [(day.start_ns // DAY_NS + 1) * DAY_NS for day in self.all]
        ends[-1] = instant_ns(data.end) if data.end else NEVER_NS
        self._starts_ns = np.array([instant_ns(data.start) if data.start else -NEVER_NS, *ends])
        for number, (day, following) in enumerate(zip(self.all, self.all[1:], strict=False)):
            if following.start_ns - day.end_ns > self.study.halo_s * SECOND_NS:
                self._starts_ns[number + 1] = (day.end_ns + following.start_ns) // 2

    def owner(self, origins_ns: Floats) -> Floats:
        """Return the number of the day that owns each origin time; -1 outside the study."""
        numbers = np.searchsorted(self._starts_ns, origins_ns, side="right") - 1
        return np.where(numbers < len(self.all), numbers, -1)

    def owns(self, day: Day, origins_ns: Floats) -> Bools:
        """Return which origin times are a day's."""
        return self.owner(origins_ns) == self.all.index(day)

    @staticmethod
    def seconds(days: Sequence[Day]) -> float:
        """Return the length of some days together."""
        return sum(day.end_ns - day.start_ns for day in days) * 1e-9

    @staticmethod
    def sample(days: Sequence[Day], most: int) -> list[Day]:
        """Return days spread evenly, each with a chance in proportion to its length."""
        lengths_ns = np.array([day.end_ns - day.start_ns for day in days], float)
        marks = (np.arange(most) + 0.5) / max(1, most) * lengths_ns.sum()
        return [days[n] for n in np.unique(np.searchsorted(np.cumsum(lengths_ns), marks))]

    def key(self, day: Day) -> str:
        """Return what a day's samples depend on."""
        return self._keys[day]

    def in_groups_of(self, shards: int) -> "Days":
        """Return the same days on another grid of ranks."""
        if shards == self.group.size:
            return self
        self._last = None
        other = copy(self)
        other.group = self.ranks.group_of(shards)
        return other

    def records(
        self, stage: str, days: Sequence[Day], needed: Callable[[Day], bool] = lambda _: True
    ) -> Iterator[tuple[Day, Record]]:
        """Yield those of this group's share of `days` that are `needed`, with their samples."""
        todo = [day for day in self.work.share(days, self.group) if needed(day)]
        following = dict(zip(todo, [*todo[1:], None], strict=False))
        ahead: Future[Record] | None = None
        room_for_two = 5 * self.study.day_bytes + self.study.grid_bytes < self.work.memory_bytes
        with ThreadPoolExecutor(1, "read-ahead") as reader:
            for day in self.work.each(stage, days, self.group):
                if day not in following:
                    continue
                if self._last is None or self._last[0] != day:
                    self._last = None  # Its memory is the next day's.
                    self._last = (
                        day,
                        self._exchange(ahead.result() if ahead else self._read_share(day)),
                    )
                upcoming = following[day]
                ahead = (
                    reader.submit(self._read_share, upcoming) if upcoming and room_for_two else None
                )
                yield self._last

    def scan(
        self,
        stage: str,
        days: Sequence[Day],
        key: Callable[[Day], object],
        compute: Callable[[Day, Record, Arrays | None], Arrays],
        is_complete: Callable[[Arrays], bool] = lambda _: True,
        trim: Callable[[Day, Arrays], Arrays] = lambda _, arrays: arrays,
        gathered: bool = True,
    ) -> list[Arrays]:
        """Compute and checkpoint each day in one group, and return all, trimmed, on the root.

        All ranks of the group call `compute(day, record, saved)`; their root's result counts, and
        it alone is given what an incomplete checkpoint holds. Unless `gathered`, each day stays on
        its group's root, and is {} on every other rank.
        """
        results: dict[Day, tuple[Arrays, Arrays]] = {}

        def load(day: Day) -> Arrays | None:
            return self.work.checkpoints.load(stage, day.name, digest(self.key(day), key(day)))

        def keep(day: Day, arrays: Arrays) -> None:
            problems = {"problems": arrays.pop("problems")}
            results[day] = trim(day, arrays), problems

        for day in self.work.share(days, self.group) if self.group.is_root else ():
            if (saved := load(day)) is not None and is_complete(saved):
                keep(day, saved)
        done = self.group.broadcast(set(results))
        for day, record in self.records(stage, days, lambda day: day not in done):
            arrays = compute(day, record, load(day) if self.group.is_root else None)
            if self.group.is_root:
                arrays |= as_problems(record.problems)
                self.work.checkpoints.save(stage, day.name, digest(self.key(day), key(day)), arrays)
                keep(day, arrays)
        sent = {day: (arrays if gathered else {}, said) for day, (arrays, said) in results.items()}
        found = {day: pair for part in self.ranks.gather(sent) for day, pair in part.items()}
        self.problems += [problems for _, problems in found.values()]
        if not gathered:
            return [results.pop(day, [{}])[0] for day in days]
        return [found[day][0] for day in days] if self.ranks.is_root else []

    def _span_ns(self, day: Day) -> tuple[int, int]:
        halo_ns = round(self.study.halo_s * SECOND_NS)
        return day.start_ns - halo_ns, day.end_ns + halo_ns

    def _read_share(self, day: Day) -> Record:
        """Return a day with this shard's stations filled in. Sends no message: a thread runs it."""
        study, network = self.study, self.study.network
        start_ns, end_ns = self._span_ns(day)
        first = study.clock.sample_from(start_ns)
        shape = len(network.stations), 3, study.clock.sample_from(end_ns) - first
        record = Record(study.clock, first, np.zeros(shape, np.float32), np.zeros(shape, bool))
        key = self.key(day)

        def fill(site: int) -> None:
            item = f"{_CACHE}/{day.name}", network.stations["id"][site], key
            if (saved := self.work.checkpoints.load(*item)) is None:
                part = network.read(start_ns, end_ns, study.processing, [site])
                saved = {
                    "data": part.data[0],
                    "valid": np.packbits(part.valid[0], axis=-1),
                    **as_problems(part.problems),
                }
                if study.settings.cache_waveforms:
                    self.work.checkpoints.save(*item, saved)
            record.data[site] = saved["data"]
            record.valid[site] = np.unpackbits(saved["valid"], axis=-1, count=shape[-1])
            record.problems.update(saved["problems"].tolist())

        raw_bytes = (
            _BYTES_PER_RAW_SAMPLE * (end_ns - start_ns) * 1e-9 * network.index["rate_hz"].max()
        )
        at_once = max(1, int(self.work.memory_bytes / 4 / raw_bytes))
        sites = self.group.share(range(shape[0]))
        for begin in range(0, len(sites), at_once):
            thread_map(fill, sites[begin : begin + at_once])
        return record

    def _exchange(self, record: Record) -> Record:
        for site in range(len(record.data)) if self.group.size > 1 else ():
            self.group.fill_from(site % self.group.size, record.data[site])
            self.group.fill_from(site % self.group.size, record.valid[site])
        record.problems = set().union(*self.group.allgather(record.problems))
        self.study.network.mask_common_pulses(record, self.study.processing)
        return self.study.network.one_sensor_a_place(record)
