"""The passes over the days that work on what the known families leave. All are collective."""

import time
from collections import ChainMap
from collections.abc import Callable, Sequence

import numpy as np

from mpiapp.base.arrays import Arrays, Bools, Floats, Ints, ranges, take_rows
from mpiapp.io.network import Day, Record
from mpiapp.kernels.bank import live_windows
from mpiapp.kernels.matched_filter import Audit, audit_screen, find_peaks
from mpiapp.lfe import peeling, pursuit
from mpiapp.lfe.audit import audit
from mpiapp.lfe.days import Days
from mpiapp.lfe.known import Known, no_events
from mpiapp.lfe.match_pass import times_ns
from mpiapp.lfe.overlap import local_maxima
from mpiapp.lfe.owners import Owners
from mpiapp.lfe.patterns import Patterns, noise_spectra
from mpiapp.lfe.peeling import Fitted, WeightedSums
from mpiapp.lfe.pursuit import Scene
from mpiapp.lfe.sources import Sources
from mpiapp.lfe.stack_pass import WORTH_KEEPING_S
from mpiapp.signal.runs import true_runs
from mpiapp.store.checkpoints import digest

RESCANS = 2

_SCREEN_SHARE = 0.95
"""The scan lacks the weights and some channels, so it passes on peaks from this much lower."""
_HIDING_CORRELATION = 0.35
_HEAVIEST = 3.0


class Passes:
    """`levels` [channel] is the usual noise, which is the unit of all work."""

    def __init__(self, days: Days, levels: Floats) -> None:
        self.days, self.study, self.levels = days, days.study, levels
        self.gains = (1 / levels).astype(np.float32)
        self._room = np.empty(0, np.float32)
        """One day's samples: fresh memory for each would cost more than the subtraction."""
        settings = self.study.settings
        self.floor = float(min(settings.threshold, settings.threshold_floor))
        self.separation = settings.min_separation_s * self.study.clock.rate_hz

    def near(self, day: Day, events: Arrays) -> Arrays:
        """Return the events that the record of a day holds."""
        first, stop = self._reach(day)
        return take_rows(
            events, np.flatnonzero((events["sample"] > first) & (events["sample"] < stop))
        )

    def peeled(self, day: Day, record: Record, known: Known | None) -> tuple[Floats, Fitted]:
        """Return a record [channel, sample] less the known events, and those."""
        data = record.data.reshape(self.gains.size, -1)
        if self._room.size < data.size:
            self._room = np.empty(data.size, np.float32)
        rest = np.multiply(data, self.gains[:, None], self._room[: data.size].reshape(data.shape))
        waves = known.waves if known else np.zeros((0, 0, 0), np.float32)
        events = self.near(day, known.events if known else no_events())
        fitted = Fitted.of(waves, events, record.first_sample + self.study.stack_span[0])
        peeling.subtract(rest, fitted)
        return rest, fitted

    def scan(
        self,
        stage: str,
        chosen: Sequence[Day],
        known: Known | None,
        key: object,
        compute: Callable[[Day, Record], Arrays],
        gathered: bool = True,
    ) -> list[Arrays]:
        """Compute each day or load it, and return all on every rank, or else each on one."""
        settings = self.study.settings
        rules = self.floor, self.separation, settings.min_channels, settings.exact
        shared = digest(key, self.levels, rules, self.days.work.device, known.key if known else "")
        parts = self.days.scan(
            stage,
            chosen,
            lambda day: (shared, self.near(day, known.events) if known else None),
            lambda day, record, _: compute(day, record),
            gathered=gathered,
        )
        return self.days.ranks.broadcast(parts) if gathered else parts

    def matches(
        self,
        stage: str,
        chosen: Sequence[Day],
        known: Known | None,
        patterns: Patterns,
        origins_s: Floats,
        fewer: tuple[int, Sequence[Day]] = (0, ()),
    ) -> Arrays:
        """Return every match of some patterns with what the known events leave.

        `fewer` gives a count and days: on those, only so many of the patterns are sought.
        """

        def compute(day: Day, record: Record) -> Arrays:
            scene = self._scene(record, self.peeled(day, record, known)[0], patterns)
            rows = np.arange(fewer[0] if day in fewer[1] else len(patterns))
            candidates = self._candidates(scene, patterns, rows)
            found = pursuit.measure_all(scene, *candidates, self.floor)
            return found | {"sample": found["sample"] + record.first_sample}

        parts = self.scan(stage, chosen, known, (patterns, fewer), compute)
        return by_family(self._owned(chosen, parts, origins_s))

    def events(
        self,
        stage: str,
        chosen: Sequence[Day],
        known: Known,
        sought: Bools,
        rescans: int = 0,
        owners: Owners | None = None,
    ) -> Arrays:
        """Return the events of all families. Those not `sought` only defend the ones they have.

        Each of `rescans` looks again where a subtracted event may have hidden another. With
        `owners`, each rank gets only the events of its own families.
        """
        patterns = known.patterns

        def compute(day: Day, record: Record) -> Arrays:
            scene = self.scene(day, record, patterns)
            held = self.near(day, known.events)
            held = take_rows(held, ~sought[held["family"]])
            pattern, anchor = self._candidates(scene, patterns, np.flatnonzero(sought))
            candidates = (
                np.append(pattern, held["family"]),
                np.append(anchor, held["sample"] - record.first_sample),
            )
            found = self.explain(scene, known, candidates, rescans)
            return found | {"sample": found["sample"] + record.first_sample}

        parts = self.scan(stage, chosen, known, (sought, rescans), compute, gathered=not owners)
        events = self._owned(chosen, parts, known.sources.origin_s)
        return (owners or Owners()).deal(known.sources, events)

    def scene(
        self, day: Day, record: Record, patterns: Patterns, steady: slice = slice(None)
    ) -> Scene:
        """Return a record with nothing subtracted. Its noise is that of the `steady` samples."""
        return self._scene(record, self.peeled(day, record, None)[0], patterns, steady)

    def explain(
        self,
        scene: Scene,
        known: Known,
        candidates: tuple[Ints, Ints] | None = None,
        rescans: int = RESCANS,
    ) -> Arrays:
        """Subtract and return a scene's events: by default, as the final scan does."""
        patterns, before, found = known.patterns, self.study.stack_span[0], no_events()
        candidates = candidates or self._candidates(scene, patterns, np.arange(len(known)))
        for left in range(rescans, -1, -1):
            count = found["family"].size
            found = pursuit.pursue(
                scene, known.waves, before, candidates, found, self.floor, self.separation
            )
            hiding = found["sample"][count:][found["correlation"][count:] > _HIDING_CORRELATION]
            if not (left and hiding.size):
                break
            candidates = self._candidates_near(scene, patterns, hiding)
        found = take_rows(found, np.argsort(-found["significance"], kind="stable"))
        return pursuit.refit(scene, known.waves, before, found, self.floor)

    def measure(self, scene: Scene, patterns: Patterns) -> Arrays:
        """Return every match of some patterns with what is left of a scene."""
        candidates = self._candidates(scene, patterns, np.arange(len(patterns)))
        return pursuit.measure_all(scene, *candidates, self.floor)

    def audit(self, patterns: Patterns) -> Audit | None:
        """Return what the screen loses of some patterns' peaks."""

        def of_day(day: Day, record: Record, rows: Ints) -> Audit:
            return self.audit_scene(self.scene(day, record, patterns), patterns, rows)

        return audit(self.days, len(patterns), (patterns, self.levels, self.floor), of_day)

    def audit_scene(self, scene: Scene, patterns: Patterns, rows: Ints) -> Audit:
        """Return the same for one scene. Sends no message."""
        rows, scale = _scales(scene, patterns, rows)
        rules = _SCREEN_SHARE * self.floor, scene.min_channels, self.days.work.device
        bank = patterns.screen[0].take(rows)
        return audit_screen(scene.rest, scene.live, bank, *rules, scale, self.study.band)

    def around(self, chosen: Sequence[Day], events: Arrays, owners: Owners) -> Arrays:
        """Return, of all owners' events, those that this rank needs for its share of some days."""
        ranks, shards = owners.ranks, self.days.group.size
        if ranks.size == 1:
            return events
        order = np.argsort(events["sample"])
        samples, groups, rows = events["sample"][order], ranks.size // shards, []
        for theirs in (chosen[group::groups] for group in range(groups)):
            wanted = np.isin(events["day"], [self.days.all.index(day) for day in theirs])
            for day in theirs:
                wanted[order[slice(*np.searchsorted(samples, self._reach(day)))]] = True
            rows += [np.flatnonzero(wanted)] * shards
        del order, samples
        return owners.send(dict(events), rows)

    def stack(
        self,
        stage: str,
        known: Known | None,
        sources: Sources,
        events: Arrays,
        owners: Owners | None = None,
    ) -> Known:
        """Return families stacked from their events, each with the other known ones subtracted.

        With `owners`, `events` are this rank's part of the known events.
        """
        events = members = events | {"weight": _weights(events, self.study.settings.max_stacked)}
        numbers = np.flatnonzero(np.bincount(events["day"][events["weight"] > 0]))
        if owners and known:
            numbers = np.unique(np.concatenate(owners.ranks.allgather(numbers)))
            members = self.around([self.days.all[n] for n in numbers], events, owners)
            known = known.with_events(members)
        chosen = {self.days.all[number]: int(number) for number in numbers}
        stacks = self._sum(stage, known, members, chosen, len(sources))
        return Known.of(self.study, sources, stacks, events)

    def _sum(
        self, stage: str, known: Known | None, events: Arrays, numbers: dict[Day, int], count: int
    ) -> Arrays:
        """Stack all families in one reading of the days: every rank holds all stacks anyway."""
        days, (before, length), group = self.days, self.study.stack_span, self.days.group

        def members(day: Day) -> Arrays:
            return take_rows(events, np.flatnonzero((events["day"] == numbers[day]) & used))

        def day_key(day: Day) -> str:
            near = self.near(day, known.events) if known else {}
            peeled = [near.get(name) for name in ("family", "sample", "fraction", "size")]
            return digest(days.key(day), members(day), peeled)

        used = events["weight"] > 0
        mine = {day.name: day_key(day) for day in days.work.share(list(numbers), group)}
        inputs = dict(ChainMap(*days.ranks.gather(mine))), self.levels, self.separation
        key = digest(
            count, inputs, known.key if known else "", before, length, self.study.smoothing
        )
        checkpoints, started = days.work.checkpoints, time.monotonic()
        if saved := days.ranks.on_root(lambda: checkpoints.load(stage, "0", key)):
            return saved
        sums = WeightedSums.empty(count, self.gains.size, length)
        for day, record in days.records(stage, list(numbers)):
            rows = members(day)
            order = np.argsort(rows["family"], kind="stable")
            rows = take_rows(rows, order[rows["family"][order] % group.size == group.rank])
            start = rows["sample"] - before - record.first_sample
            rows["start"] = start + rows["fraction"].astype(float)
            peeling.add_members(*self.peeled(day, record, known), rows, self.separation, sums)
        for part in sums:
            days.ranks.add_up(part)
        result = sums.result(self.study.smoothing)
        if days.ranks.is_root and time.monotonic() - started > WORTH_KEEPING_S:
            checkpoints.save(stage, "0", key, result)
        return result

    def _reach(self, day: Day) -> tuple[int, int]:
        halo = self.study.samples(self.study.halo_s)
        first, stop = (self.study.clock.sample_from(ns) for ns in (day.start_ns, day.end_ns))
        return first - halo, stop + halo

    def _scene(
        self, record: Record, rest: Floats, patterns: Patterns, steady: slice = slice(None)
    ) -> Scene:
        width = patterns.windows.shape[-1]
        return Scene(
            record.data.reshape(rest.shape),
            self.gains,
            rest,
            live_windows(record.valid.reshape(rest.shape), width),
            patterns.probes,
            patterns.variances(noise_spectra(rest[:, steady], width)),
            self.study.settings.min_channels,
        )

    def _candidates(self, scene: Scene, patterns: Patterns, rows: Ints) -> tuple[Ints, Ints]:
        """Return pattern and anchor of the peaks of some patterns, which the shards share out."""
        group, (bank, _, leads) = self.days.group, patterns.screen
        mine, scale = _scales(scene, patterns, rows[group.rank :: group.size])
        peaks = find_peaks(
            scene.rest,
            scene.live,
            bank.take(mine),
            _SCREEN_SHARE * self.floor,
            scene.min_channels,
            self.days.work.device,
            self.days.work.memory_bytes // 8,
            self.study.settings.exact,
            scale,
            self.study.band,
        )
        best = local_maxima(peaks.template, peaks.sample, peaks.score, self.separation)
        pattern = mine[peaks.template[best]]
        found = np.hstack(group.allgather(np.stack([pattern, peaks.sample[best] - leads[pattern]])))
        pattern, anchor = found[:, np.lexsort(found)]
        return np.ascontiguousarray(pattern), np.ascontiguousarray(anchor)

    def _candidates_near(
        self, scene: Scene, patterns: Patterns, anchors: Ints
    ) -> tuple[Ints, Ints]:
        """Return the candidates within a window of some anchors, from those stretches joined."""
        width, starts = patterns.windows.shape[-1], patterns.starts
        early, late = int(np.median(starts.min(axis=1))), int(np.median(starts.max(axis=1)))
        near = np.zeros(scene.rest.shape[1], bool)
        for anchor in anchors.tolist():
            near[max(0, anchor + early - width) : max(0, anchor + late + 2 * width)] = True
        firsts, stops = true_runs(near).T
        samples = ranges(firsts, stops - firsts)
        joined = scene._replace(rest=scene.rest.take(samples, 1), live=scene.live.take(samples, 1))
        pattern, anchor = self._candidates(joined, patterns, np.arange(len(patterns)))
        leads = patterns.screen[2][pattern]
        return pattern, samples[np.clip(anchor + leads, 0, samples.size - 1)] - leads

    def _owned(self, chosen: Sequence[Day], parts: list[Arrays], origins_s: Floats) -> Arrays:
        """Return each day's own rows. Empties `parts`, to spare their memory."""
        owned = []
        for day in chosen:
            if not (rows := parts.pop(0)):
                continue
            origins_ns = times_ns(self.study.clock, rows, origins_s[rows["family"]])
            rows = take_rows(rows, self.days.owns(day, origins_ns))
            number = np.full(rows["family"].size, self.days.all.index(day), np.int32)
            owned.append(rows | {"day": number, "weight": np.zeros(number.size, np.float32)})
        names = list(owned[0]) if owned else []
        return {name: np.concatenate([rows.pop(name) for rows in owned]) for name in names}


def _scales(scene: Scene, patterns: Patterns, rows: Ints) -> tuple[Ints, Floats]:
    """Return those of some patterns that have data, and the RMS that noise gives their scan."""
    bank, slots, _ = patterns.screen
    variances = np.take_along_axis(scene.variances[rows], slots[rows], 1)
    used = (bank.channels[rows] >= 0) & (variances > 0)
    scale = np.sqrt(np.sum(variances * used, axis=1) / np.maximum(used.sum(axis=1), 1))
    return rows[scale > 0], scale[scale > 0]


def by_family(events: Arrays) -> Arrays:
    """Return events in order of family and time."""
    return take_rows(events, np.lexsort((events["sample"], events["family"])))


def _weights(events: Arrays, most: int) -> Floats:
    """Return each event's signal over noise, up to a few times its family's median and up to 1."""
    clear = events["significance"] / np.sqrt(1 - np.minimum(events["correlation"], 0.95) ** 2)
    order = np.lexsort((-clear, events["family"]))
    family = events["family"][order]
    first, stop = (np.searchsorted(family, family, side) for side in ("left", "right"))
    median = clear[order][(first + np.minimum(stop, first + most)) // 2]
    weights = np.zeros(order.size, np.float32)
    among_best = np.arange(order.size) - first < most
    weights[order] = among_best * np.minimum(clear[order] / (_HEAVIEST * median), 1)
    return weights
