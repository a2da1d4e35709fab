"""Learn the families in rounds: find candidates in what is unexplained, try them, peel again."""

import logging
from collections.abc import Sequence

import numpy as np

from mpiapp.base.arrays import Arrays, Bools, Floats, join_rows, take_rows
from mpiapp.io.network import Day
from mpiapp.lfe import evidence, likeness, splitting
from mpiapp.lfe.evidence import Null
from mpiapp.lfe.known import Known, no_events
from mpiapp.lfe.owners import Owners
from mpiapp.lfe.passes import RESCANS, Passes, by_family
from mpiapp.lfe.patterns import Patterns
from mpiapp.lfe.seeds import Seeker
from mpiapp.lfe.selection import ECHO, Ledger, keep_families
from mpiapp.lfe.sources import Sources

log = logging.getLogger(__name__)

FALSE_SHARE = 0.01
TOO_FEW, LIKE_NOISE = "too few detections", "no more than noise gives"

_FALSE_WHILE_LEARNING = 0.05
_LITTLE = 0.03
_LOWEST_FLOOR = 4.0
_MOST_ROUNDS, _MOST_POLISHES, _MOST_SPLITS = 24, 3, 2
_NULL_PERIODS, _MOST_COPIES, _NULL_PATTERNS, _NULL_DAYS = 1e7, 32, 128, 2


class Learner:
    """Every rank takes every step and holds the same families. Its methods are collective."""

    def __init__(self, passes: Passes, ledger: Ledger) -> None:
        self.passes, self.ledger = passes, ledger
        self.study, self.days, self.settings = passes.study, passes.days, passes.study.settings
        self.seen: list[Day] = []
        """The days whose events the families hold."""
        self.latest: list[Day] = []
        self._noise = np.zeros(0), 1.0
        """The levels that nulls reached, and the seconds that all of them searched."""
        self.history: list[dict[str, int]] = []

    def discover(self, seeker: Seeker, day_sets: list[list[Day]]) -> Known | None:
        """Go on with a set of days until a round adds little, and stop when a fresh set does."""
        known: Known | None = None
        chosen, fresh = day_sets[0], True
        usual, later_sets = max(100, 16 * len(chosen)), iter(day_sets[1:])
        for number in range(1, _MOST_ROUNDS + 1):
            most = min(usual * number, 2 * usual)
            if self.study.is_given("beam.max_templates"):
                most = min(most, self.settings.beam.max_templates - seeker.tried.size)
            if most <= 0:
                break
            stage = "lfe/beam" if number == 1 else f"lfe/beam-{number}"
            sources, patterns = seeker.find(stage, chosen, known, most, usual // 2)
            sources.number[:] = len(self.ledger.table) + np.arange(len(sources))
            self._enter(sources)
            before = len(known or ())
            known = self.round(number, chosen, known, sources, patterns)
            # One that repeated and was lost to another family may have been wrongly so.
            status = np.array(self.ledger.sieve.status, object)[sources.number]
            seeker.reopen(sources.anchor[(status != TOO_FEW) & ~self.ledger.kept(sources)])
            if len(known or ()) - before > _LITTLE * before:
                fresh = False
                continue
            if (fresh and number > 1 and known) or not (chosen := next(later_sets, [])):
                break
            fresh = True
            if known:
                known = self._rescan(f"{number}-fresh", chosen, known, np.ones(len(known), bool))
        return known

    def round(
        self,
        number: int,
        chosen: list[Day],
        known: Known | None,
        sources: Sources,
        patterns: Patterns,
    ) -> Known | None:
        """Try some candidates, and return the known families with those that prove new."""
        new = self._try(str(number), chosen, known, sources, patterns) if len(sources) else None
        if new:
            first = int(sources.number.min())
            known = known.join(new) if known else new
            known = self._merge(known, known.sources.number >= first)
            if (sought := known.sources.number >= first).any():
                known = self._rescan(str(number), chosen, known, sought)
            known = self._split(str(number), known)
        counts = {"candidates": len(sources), "repeating": len(new or ())}
        counts |= {"families": len(known or ()), "events": int(known.counts.sum()) if known else 0}
        self.history.append({"round": number, "days": len(chosen), **counts})
        if self.days.ranks.is_root:
            log.info(
                "round %d: %s", number, ", ".join(f"{n:,} {what}" for what, n in counts.items())
            )
        return known

    def polish(self, known: Known, chosen: list[Day]) -> Known:
        """Let all families compete for all events of some days, until hardly any changes."""
        for number in range(1, _MOST_POLISHES + 1):
            before = len(known)
            known = self._rescan(f"polish-{number}", chosen, known, np.ones(before, bool))
            remain = len(known)
            if number < _MOST_POLISHES:
                known = self._split(f"polish-{number}", known)
            if not known or before + len(known) - 2 * remain <= _LITTLE * before:
                break
        return known

    def catalog(self, known: Known, owners: Owners) -> tuple[Known, Floats]:
        """Scan the whole record; return the families and their thresholds.

        From here on, a rank holds only the events of the families that it owns.
        """
        self.passes.floor = self._floor_for(known)
        self.seen, days = list(self.days.all), self.days.all
        events = self.passes.events(
            "lfe/match", days, known, np.ones(len(known), bool), RESCANS, owners
        )
        events = evidence.discount_members(events, known.events, known.patterns.noise_share)
        null = self._own_null(known.with_events(events), owners)
        thresholds = owners.agree(known.sources, self._thresholds(null, events, FALSE_SHARE))
        if self.settings.false_detection_days:
            self.ledger.note(known.sources, expected_false=null.expected(slice(None), thresholds))
        known, kept = self._judge(known, events, null, thresholds, owners)
        del events
        known = self.passes.stack("lfe/stack", known, known.sources, known.events, owners)
        return known, thresholds[kept]

    def _try(
        self, label: str, chosen: list[Day], known: Known | None, sources: Sources, seeds: Patterns
    ) -> Known | None:
        """Return the candidates that repeat, each stacked from the events that it fits best."""
        passes, count = self.passes, len(sources)
        sample = np.unique(np.linspace(0, count - 1, _NULL_PATTERNS).astype(int))
        with_null = self.days.sample(chosen, _NULL_DAYS)
        nulls, origins_s = self._nulls(seeds.take(sample), sources.take(sample), with_null)
        found = passes.matches(
            f"lfe/try-{label}",
            chosen,
            known,
            Patterns.join([seeds, nulls]),
            np.append(sources.origin_s, origins_s),
            (count, [day for day in chosen if day not in with_null]),
        )
        levels = found["significance"][found["family"] >= count]
        self._noise = levels, len(nulls) * self.days.seconds(with_null)
        null, found = self._pooled(count, chosen), take_rows(found, found["family"] < count)
        itself = np.abs(found["sample"] - sources.anchor[found["family"]]) < passes.separation
        repeats = take_rows(found, ~itself)
        least = min(2, self.settings.selection.min_detections)
        repeating = null.chances(repeats, least) < evidence.MOST_CHANCE
        thresholds = null.thresholds(repeats, 2 * _FALSE_WHILE_LEARNING, passes.floor)
        above = found["significance"] >= thresholds[found["family"]]
        self.ledger.note(sources, detections=np.bincount(found["family"][above], minlength=count))
        self.ledger.reject(sources, "", ~repeating, TOO_FEW)
        rows = np.flatnonzero(repeating[found["family"]] & (above | itself))
        found, itself = take_rows(found, rows), itself[rows]
        # What each would reach without its noise; for its own event, that is what the noise leaves.
        quality = np.sqrt(1 - np.minimum(seeds.noise_share, 0.9))[found["family"]]
        merit = np.where(itself, quality, found["correlation"] / quality)
        own = itself | evidence.own_matches(found, merit, self.study.smoothing)
        found["correlation"] = np.where(itself, quality, found["correlation"]).astype(np.float32)
        found["significance"] *= np.where(itself, quality, 1).astype(np.float32)
        found = take_rows(found, own)
        self.ledger.reject(
            sources, "", np.bincount(found["family"], minlength=count) <= least, ECHO
        )
        if not (kept := self.ledger.kept(sources)).any():
            return None
        stage = f"lfe/try-stack-{label}"
        return passes.stack(stage, known, sources.take(kept), keep_families(found, kept))

    def _rescan(self, label: str, chosen: list[Day], known: Known, sought: Bools) -> Known:
        """Find the families' events on some days, drop the weak ones, stack anew and merge."""
        self.seen, self.latest = sorted({*self.seen, *chosen}, key=self.days.all.index), chosen
        found = self.passes.events(f"lfe/match-{label}", chosen, known, sought)
        found = evidence.discount_members(found, known.events, known.patterns.noise_share)
        elsewhere = ~np.isin(known.events["day"], [self.days.all.index(day) for day in chosen])
        held = {name: known.events[name][elsewhere] for name in no_events()}
        events = by_family(join_rows([held, found]))
        null = self._pooled(len(known), self.seen)
        thresholds = self._thresholds(null, events, _FALSE_WHILE_LEARNING)
        known = self._judge(known, events, null, thresholds, Owners())[0]
        known = self.passes.stack(f"lfe/stack-{label}", known, known.sources, known.events)
        return self._merge(known, np.ones(len(known), bool)) if known else known

    def _split(self, label: str, known: Known) -> Known:
        """Return the families with those that are several sources parted, and stacked anew."""
        examined = np.ones(len(known), bool)
        for step in range(1, _MOST_SPLITS + 1):
            name, events = f"{label}-{step}", known.events
            second, judged = splitting.second_groups(
                self.passes, f"lfe/split-{name}", known, examined
            )
            if not (parents := np.unique(events["family"][second])).size:
                break
            sources = known.sources.take(np.append(np.arange(len(known)), parents))
            sources.number[len(known) :] = len(self.ledger.table) + np.arange(parents.size)
            self._enter(sources.take(slice(len(known), None)))
            child = len(known) + np.searchsorted(parents, events["family"])
            family = np.where(second, child, events["family"]).astype(np.int32)
            # The faintest were not judged: they stay out of both stacks until the next scan.
            sure = judged | ~np.isin(events["family"], parents)
            events = by_family(take_rows(events | {"family": family}, sure))
            examined = np.append(np.isin(np.arange(len(known)), parents), parents >= 0)
            known = self.passes.stack(f"lfe/split-stack-{name}", known, sources, events)
        return known

    def _floor_for(self, known: Known) -> float:
        """Return how low the last scan must look: the more events a family has, the lower."""
        floor = self.passes.floor
        if self.study.is_given("threshold") or self.study.is_given("threshold_floor"):
            return floor
        false = self._pooled(1, self.seen).expected(slice(None), np.array([floor]))[0]
        room = max(1.0, FALSE_SHARE * float(np.median(known.counts)) / false)
        # By a Gaussian tail, since no null was sought under the floor.
        return round(max(floor**2 - 2 * np.log(room), _LOWEST_FLOOR**2) ** 0.5, 1)

    def _enter(self, sources: Sources) -> None:
        self.ledger.add([f"F{row + 1:04d}" for row in sources.number], sources)

    def _thresholds(self, null: Null, events: Arrays, false_share: float) -> Floats:
        if self.study.is_given("threshold"):
            return np.full(null.factors.size, self.settings.threshold)
        return null.thresholds(events, false_share, self.passes.floor)

    def _judge(
        self, known: Known, events: Arrays, null: Null, thresholds: Floats, owners: Owners
    ) -> tuple[Known, Bools]:
        """Return the families that outnumber their null with events of their own, and which."""
        sources, least = known.sources, self.settings.selection.min_detections
        events = take_rows(events, events["significance"] >= thresholds[events["family"]])
        counts = owners.agree(sources, np.bincount(events["family"], minlength=len(known)))
        self.ledger.note(sources, detections=counts)
        self.ledger.reject(sources, "", counts < least, ECHO)
        like_noise = (
            owners.agree(sources, null.chances(events, min(2, least))) >= evidence.MOST_CHANCE
        )
        self.ledger.reject(sources, "", like_noise, LIKE_NOISE)
        parents = owners.echo_of(sources, events, self.study.stack_span[1], 3)
        names = self.ledger.names(sources)
        self.ledger.reject(sources, "", parents >= 0, [f"merged into {n}" for n in names[parents]])
        kept = self.ledger.kept(sources)
        return known.keep(kept, events), kept

    def _merge(self, known: Known, compared: Bools) -> Known:
        pairs = likeness.similar_pairs(known, np.flatnonzero(compared), self.days.work)
        targets, lags, gains = likeness.merge_targets(known, pairs)
        events, remain = likeness.regrouped(
            known.events, targets, lags, gains, self.passes.separation
        )
        names = self.ledger.names(known.sources)[targets]
        self.ledger.reject(known.sources, "", ~remain, [f"merged into {name}" for name in names])
        return known.keep(remain, events)

    def _pooled(self, patterns: int, days: Sequence[Day]) -> Null:
        """Return the latest candidates' null for other patterns: all have the same in noise."""
        levels, searched_s = self._noise
        exposure = searched_s / self.days.seconds(days)
        return Null.of(levels, exposure, self.passes.floor, np.zeros(patterns))

    def _own_null(self, known: Known, owners: Owners) -> Null:
        """Return what each family's own null matches in what their events leave of some days."""
        days = self.days
        chosen = days.sample(days.all, max(1, self.settings.false_detection_days))
        nulls, origins_s = self._nulls(known.patterns, known.sources, chosen)
        known = known.with_events(self.passes.around(chosen, known.events, owners))
        found = self.passes.matches("lfe/reversed", chosen, known, nulls, origins_s)
        exposure = len(nulls) * days.seconds(chosen) / days.seconds(days.all)
        counts = np.bincount(found["family"] % len(known), minlength=len(known))
        return Null.of(found["significance"], exposure, self.passes.floor, counts)

    def _nulls(
        self, patterns: Patterns, sources: Sources, days: list[Day]
    ) -> tuple[Patterns, Floats]:
        """Return enough nulls to show the tail of noise in some days, and their origins."""
        periods = self.days.seconds(days) * np.mean(self.settings.band_hz) * len(patterns)
        copies = int(np.clip(np.ceil(_NULL_PERIODS / periods), 1, _MOST_COPIES))
        return patterns.nulls(copies), np.tile(sources.origin_s, copies)
