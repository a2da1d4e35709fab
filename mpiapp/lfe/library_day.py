"""Seek a library's families in one day. Nothing here depends on another day.

The noise and the nulls are taken clear of the day's ends, where the next day's files reach in.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpiapp.base.arrays import Arrays, Floats, Ints, join_rows, take_rows
from mpiapp.io.network import Day, Record
from mpiapp.kernels.bank import Bank, live_windows
from mpiapp.kernels.matched_filter import Audit, audit_screen, find_peaks
from mpiapp.lfe import features, planting
from mpiapp.lfe.days import Days
from mpiapp.lfe.known import Known, no_events
from mpiapp.lfe.library import LibraryStudy
from mpiapp.lfe.matching import mean_correlation, measure_peaks
from mpiapp.lfe.passes import Passes
from mpiapp.lfe.patterns import noise_spectra
from mpiapp.lfe.pursuit import Scene
from mpiapp.lfe.rounds import FALSE_SHARE
from mpiapp.signal.calibration import Tail

EVENT_COLUMNS = {
    "family": np.int32,
    "sample": np.int64,
    **dict.fromkeys(("significance", "fraction", "correlation", "size", "channels"), np.float32),
    **dict.fromkeys(("amplitude", "threshold"), np.float32),
}
_NULL_PERIODS, _FEWEST_NULLS, _MOST_NULLS = 8e6, 32, 256
_PLANTED_SHARE = 0.08


@dataclass
class LibraryDay:
    """What both kinds of scan share. The methods are collective in the day's group of ranks."""

    days: Days
    study: LibraryStudy
    day: Day
    record: Record

    @cached_property
    def steady(self) -> slice:
        """The samples that no other day's files change."""
        clock, first = self.record.clock, self.record.first_sample
        start, stop = (clock.sample_from(ns) - first for ns in (self.day.start_ns, self.day.end_ns))
        reach = self.study.samples(self.study.processing.margin_s) + 2 * self.study.stack_span[1]
        margin = min(reach, (stop - start) // 8)
        return slice(start + margin, stop - margin)

    @cached_property
    def levels(self) -> Floats:
        """[station, ZNE]: the day's noise; 0 for a channel that has no data."""
        return features.noise_rms(self.record.data[..., self.steady])

    @cached_property
    def null_rows(self) -> Ints:
        """The families whose nulls are sought; in a short day, each several times."""
        seconds, count = self.days.seconds([self.day]), len(self.study.sources)
        wanted = _NULL_PERIODS / (seconds * np.mean(self.study.settings.band_hz))
        nulls = int(np.clip(wanted, _FEWEST_NULLS, _MOST_NULLS))
        return (np.arange(nulls) * max(1, count // nulls) + self.day.start_ns // 10**9) % count

    def tail(self, levels: Floats, samples: Ints, nulls: int, floor: float) -> Tail:
        """Return the false matches of one family in this day, from those of some nulls."""
        steady = self.steady
        inside = (samples >= steady.start) & (samples < steady.stop)
        share = (steady.stop - steady.start) / self.study.samples(self.days.seconds([self.day]))
        # A Gaussian tail falls by e in 1 / floor. The floor stands in where nothing was matched.
        return Tail.fit(np.append(levels[inside], floor), max(nulls, 1) * share, 1 / floor)

    def result(self, events: Arrays, thresholds: Floats, false: Floats) -> Arrays:
        """Return the events that pass, at absolute samples, and each family's threshold."""
        events = take_rows(events, events["significance"] >= thresholds[events["family"]])
        share = thresholds[events["family"]] / events["significance"]
        events["threshold"] = events["correlation"] * share
        events["sample"] = events["sample"] + self.record.first_sample
        columns = {name: events[name].astype(kind) for name, kind in EVENT_COLUMNS.items()}
        return columns | {"thresholds": thresholds.astype(np.float32), "false": false}

    def nothing(self) -> Arrays:
        """Return the result of a day on which no family can be sought."""
        count = len(self.study.sources)
        none = {name: np.zeros(0, kind) for name, kind in EVENT_COLUMNS.items()}
        return self.result(none, np.full(count, np.nan), np.zeros(count))


class StackDay(LibraryDay):
    """The scan that ends a run which learns its families, on the day's stations and noise."""

    @cached_property
    def _prepared(self) -> tuple[Passes, Known, Scene]:
        study, library, record = self.study, self.study.library, self.record
        sites = np.flatnonzero(self.levels.any(axis=1))
        levels = self.levels[sites]
        # Where the units differ, all that the two records have in common is their noise.
        same_unit = library.unit in ("", study.network.unit)
        scales = levels if same_unit else library.noise[sites]
        gains = ((levels > 0) / np.where(levels > 0, scales, 1)).astype(np.float32)
        traces = library.traces[:, sites]
        traces *= gains[..., None]
        variances = library.variances[:, sites] * gains**2
        stacked = library.families["stacked"].to_numpy()
        known = Known(study, study.sources, traces, variances, stacked, no_events())
        if sites.size < len(record.data):
            record = replace(record, data=record.data[sites], valid=record.valid[sites])
        passes = Passes(self.days, np.where(levels > 0, levels, 1).ravel())
        return passes, known, passes.scene(self.day, record, known.patterns, self.steady)

    def scan(self, rng: np.random.Generator) -> Arrays:
        """Return the events, the thresholds and, if it is asked for, what `planting` finds."""
        if not self.levels.any():
            return self.nothing()
        settings, families = self.study.settings, self.study.library.families
        passes, known, scene = self._prepared
        events = passes.explain(scene, known)
        thresholds = np.full(len(known), float(settings.threshold))
        false = np.full(len(known), np.nan)
        if settings.false_detection_days or self.study.is_calibrated:
            tail = self._null(passes, known, scene)
            if self.study.is_calibrated:
                per_day = families.reindex(columns=["per_day"])["per_day"].fillna(1).clip(lower=0.1)
                allowed = FALSE_SHARE * per_day * self.days.seconds([self.day]) / 86_400
                thresholds = np.maximum([tail.level(count) for count in allowed], passes.floor)
            false = tail.expected(thresholds) * known.patterns.weights.any(axis=(1, 2))
        found = self.result(events, thresholds, false)
        if settings.completeness:
            where = scene, self.day, self.record
            found |= planting.survey_day(passes, known, *where, thresholds, _PLANTED_SHARE, rng)
        return found

    def audit(self, rows: Ints) -> Audit:
        """Return what the screen loses of some families' peaks."""
        if not self.levels.any():
            return Audit(0, 0, 0.0)
        passes, known, scene = self._prepared
        return passes.audit_scene(scene, known.patterns, rows)

    def _null(self, passes: Passes, known: Known, scene: Scene) -> Tail:
        rows = np.unique(self.null_rows)
        rows = rows[known.patterns.weights[rows].any(axis=(1, 2))]
        if not rows.size:
            return Tail.fit(np.zeros(0))
        copies = max(1, self.null_rows.size // rows.size)
        nulls = known.patterns.take(rows).nulls(copies)
        # A null has the spectrum of its pattern.
        variances = np.tile(scene.variances[rows], (copies, 1))
        found = passes.measure(scene._replace(probes=nulls.probes, variances=variances), nulls)
        return self.tail(found["significance"], found["sample"], len(nulls), passes.floor)


class TribeDay(LibraryDay):
    """EQcorrscan's scan: each template on its own, by the plain sum of its correlations."""

    def scan(self, _: np.random.Generator) -> Arrays:
        """Return the events and the thresholds."""
        if not self._banks:
            return self.nothing()
        settings, count = self.study.settings, len(self.study.sources)
        found, nulls, tried, sought = [], [], 0, np.zeros(count, bool)
        for rows, bank, leads, scale in self._banks:
            events = self._peaks(bank, scale, settings.threshold)
            events["sample"] -= leads[events["template"]]
            found.append(events | {"family": rows[events["template"]]})
            sought[rows] = True
            mine = np.searchsorted(rows, self.null_rows[np.isin(self.null_rows, rows)])
            if settings.false_detection_days and mine.size:
                signs = np.random.default_rng(0).choice(
                    [-1, 1], (mine.size, bank.windows.shape[1], 1)
                )
                null = bank.take(mine)
                null = null._replace(windows=(null.windows[..., ::-1] * signs).astype(np.float32))
                nulls.append(self._peaks(null, scale[mine], self._floor))
                tried += mine.size
        false = np.full(count, np.nan)
        if nulls:
            chance = join_rows([{n: p[n] for n in ("significance", "sample")} for p in nulls])
            tail = self.tail(chance["significance"], chance["sample"], tried, self._floor)
            false = tail.expected(settings.threshold) * sought
        names = [name for name in EVENT_COLUMNS if name != "threshold"]
        events = join_rows([{name: part[name] for name in names} for part in found])
        return self.result(events, np.full(count, float(settings.threshold)), false)

    def audit(self, rows: Ints) -> Audit:
        """Return what the screen loses of some templates' peaks."""
        settings, audits = self.study.settings, []
        rules = settings.threshold, settings.min_channels, self.days.work.device
        for theirs, bank, _, scale in self._banks:
            if (mine := np.flatnonzero(np.isin(theirs, rows))).size:
                where = *self._data(bank), bank.take(mine)
                audits.append(audit_screen(*where, *rules, scale[mine], self.study.band))
        return Audit.of_all(audits)

    @property
    def _floor(self) -> float:
        return min(self.study.settings.threshold, self.study.settings.threshold_floor)

    def _data(self, bank: Bank) -> tuple[Floats, Floats]:
        data = self.record.data.reshape(-1, self.record.data.shape[-1])
        return data, live_windows(self.record.valid.reshape(data.shape), bank.windows.shape[-1])

    @cached_property
    def _banks(self) -> list[tuple[Ints, Bank, Ints, Floats]]:
        """For each length: families, bank, samples from anchor to bank time, and RMS in noise."""
        library, banks = self.study.library, []
        assert library.cuts is not None
        cuts = library.cuts.assign(channel=3 * library.cuts["site"] + library.cuts["component"])
        cuts = cuts[self.levels.ravel()[cuts["channel"]] > 0]
        traces = library.traces.reshape(len(library.traces), -1, library.traces.shape[-1])
        data = self.record.data.reshape(-1, self.record.data.shape[-1])[:, self.steady]
        data = data / np.where(self.levels > 0, self.levels, 1).astype(np.float32).reshape(-1, 1)
        for width, part in cuts.groupby(cuts.groupby("row")["width"].transform("min")):
            rows, row = np.unique(part["row"], return_inverse=True)
            slot = part.groupby("row").cumcount().to_numpy()
            channels, starts = np.full((2, rows.size, (slot.max() // 3 + 1) * 3), -1)
            channels[row, slot], starts[row, slot] = part["channel"], part["start"]
            leads = part.groupby("row")["start"].min().to_numpy()
            samples = starts[..., None] + np.arange(width)
            windows = traces[rows[:, None, None], channels[..., None], samples]
            bank = Bank.of(windows, channels, starts - leads[:, None])
            power = np.abs(np.fft.rfft(bank.windows, 2 * width)) ** 2
            variances = np.sum(power * noise_spectra(data, width)[channels], axis=-1) / width
            used = bank.channels >= 0
            scale = np.sqrt(np.sum(variances * used, axis=1) / np.maximum(used.sum(axis=1), 1))
            if (kept := np.flatnonzero(scale > 0)).size:
                leads = leads[kept] - self.study.stack_span[0]
                banks.append((rows[kept], bank.take(kept), leads, scale[kept]))
        return banks

    def _peaks(self, bank: Bank, scale: Floats, floor: float) -> Arrays:
        settings, work, group = self.study.settings, self.days.work, self.days.group
        mine, (data, live) = np.arange(group.rank, len(scale), group.size), self._data(bank)
        share, rules = bank.take(mine), (floor, settings.min_channels, work.device)
        how = settings.exact, scale[mine], self.study.band
        peaks = find_peaks(data, live, share, *rules, work.memory_bytes // 8, *how)
        separation = settings.min_separation_s * self.study.clock.rate_hz
        rows = measure_peaks(data, live, share, peaks, separation)
        rows |= {"correlation": mean_correlation(rows), "channels": rows["counts"].sum(axis=1)}
        rows |= {"template": mine[rows["template"]], "size": np.full(rows["rms"].size, np.nan)}
        return join_rows(group.allgather(rows))
