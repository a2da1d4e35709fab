"""The workflow under calibrated rules: learn the families, scan for them, and locate them."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Floats, take_rows
from mpiapp.lfe import beam_pass, catalog, choices, completeness, families, impostors, selection
from mpiapp.lfe.days import Days
from mpiapp.lfe.known import Known
from mpiapp.lfe.match_pass import times_ns
from mpiapp.lfe.owners import Owners
from mpiapp.lfe.passes import Passes
from mpiapp.lfe.patterns import Patterns, weigh
from mpiapp.lfe.rounds import LIKE_NOISE, TOO_FEW, Learner
from mpiapp.lfe.seeds import Seeker
from mpiapp.lfe.selection import ECHO, Ledger
from mpiapp.lfe.sources import Sources, Templates
from mpiapp.lfe.stack_pass import Stacks, locate_into
from mpiapp.lfe.survey import survey
from mpiapp.store.outcome import Outcome

_NO_PLACE = "not a wave from one place"
_UNRELATED = "its events are not repeats"


def run(days: Days, random: Callable[..., np.random.Generator]) -> Outcome:
    """Return the catalogs. Collective."""
    study = days.study
    levels, day_sets = survey(days)
    passes = Passes(days, levels)
    if study.events is None and not choices.has_own_beam(study.given):
        learner, seeker = Learner(passes, Ledger([])), Seeker(passes)
        known = learner.discover(seeker, day_sets)
        funnel = [("beam peaks", seeker.peaks), ("above shifted stations", seeker.above_noise)]
    else:
        ledger, sources, templates = beam_pass.first_templates(days)
        learner, funnel = Learner(passes, ledger), ledger.sieve.funnel[:-1]
        known = learner.round(1, days.all, None, sources, _as_patterns(templates, levels))
    ledger, owners = learner.ledger, Owners(days.ranks)
    if known:
        known = learner.polish(known, learner.latest)
    surveyed: Arrays = {}
    sizes = []
    if sought := known:
        known, thresholds = learner.catalog(sought, owners)
        sought = sought.keep(ledger.kept(sought.sources))
    audited = passes.audit(known.patterns) if known else None
    if known:
        stacks, events = _settle(days, ledger, known, levels, thresholds, owners)
        if study.settings.completeness and sought:
            parts = completeness.survey(passes, sought, thresholds, random)
            surveyed = completeness.joined(parts, ledger.kept(known.sources))
            sizes = completeness.count_sizes(days.ranks, events, len(stacks.sources))
        del known, sought
        detections = catalog.detections(study, ledger, stacks, events)
        del events
    else:
        stacks, detections = (
            Stacks.blank(study, Sources.none(levels.size // 3)),
            catalog.no_detections(),
        )
    ledger.sieve.funnel = funnel + _funnel(ledger)
    outcome = catalog.finish(days, ledger, stacks, detections, audited)
    completeness.describe(days.ranks, outcome, surveyed, sizes)
    outcome.tables["lfe_rounds"] = pd.DataFrame(learner.history)
    return outcome


def _as_patterns(templates: Templates, levels: Floats) -> Patterns:
    noise = levels.reshape(-1, 3)[templates.stations][..., None]
    windows = (templates.windows / noise).astype(np.float32)
    # Half the usual noise: a known event has signal on each of its stations, however weak.
    variances = 0.5 * np.minimum(np.mean(windows**2, axis=-1), 1)
    gains = np.ones_like(windows[:, :, :1])
    patterns = weigh(windows, gains, variances, templates.starts, windows.shape[1])
    patterns.stations = templates.stations
    return patterns


def _settle(
    days: Days, ledger: Ledger, known: Known, levels: Floats, thresholds: Floats, owners: Owners
) -> tuple[Stacks, Arrays]:
    """Locate the families, apply the rules that the user added, and return those that remain."""
    study, settings, events = days.study, days.study.settings, known.events
    stacks = Stacks.blank(study, known.sources)
    stacks.traces = known.traces * levels.reshape(-1, 3, 1).astype(np.float32)
    stacks.stacked = known.stacked
    from_one_place = locate_into(stacks, days, known.traces)
    sources, snr = stacks.sources, families.stack_snr(known.traces)
    catalog.note_stacks(ledger, stacks, snr)
    ledger.reject(sources, "", ~from_one_place, _NO_PLACE)
    if study.is_given("min_separation_s"):
        origins_s = times_ns(study.clock, events, sources.origin_s[events["family"]]) * 1e-9
        events = take_rows(events, owners.best_within(events, origins_s, settings.min_separation_s))
    counts, short = selection.tally(ledger, sources, events, settings, study.clock, owners)
    selection.screen(ledger, sources, counts, short, settings, "")
    if not study.is_given("selection.min_detections"):
        few = counts < study.given.selection.min_detections
        led = owners.agree(sources, impostors.are_led_by_one(events, len(sources)))
        ledger.reject(sources, "", few & led, TOO_FEW)
        unrelated = owners.agree(sources, impostors.are_unrelated(events, len(sources)))
        ledger.reject(sources, "", unrelated, _UNRELATED)
        if not study.is_given("threshold"):
            marginal = owners.agree(sources, impostors.barely_pass(events, thresholds))
            ledger.reject(sources, "", marginal, LIKE_NOISE)
    ledger.reject(sources, "", selection.low_snr(snr, settings), "low SNR")
    ledger.note(sources, threshold=thresholds.round(2))
    share = thresholds[events["family"]] / events["significance"]
    events = events | {"threshold": events["correlation"] * share}
    kept = ledger.kept(sources)
    return stacks.take(kept), selection.keep_families(events, kept)


def _funnel(ledger: Ledger) -> list[tuple[str, int]]:
    """Return the selection of all rounds as one."""
    status = pd.Series(ledger.sieve.status, dtype=object).str.replace(r" into .*", "", regex=True)
    steps = {
        "candidates": ["no data"],
        "repeating": [TOO_FEW],
        "distinct": ["merged", ECHO],
        "outnumber their null": [LIKE_NOISE],
        "waves from one place": [_NO_PLACE, _UNRELATED],
    }
    if status.isin(added := ["not bursty", "low SNR"]).any():
        steps["within the given limits"] = added
    lost = np.cumsum([status.isin(reasons).sum() for reasons in steps.values()])
    return [(step, len(status) - int(count)) for step, count in zip(steps, lost, strict=True)]
