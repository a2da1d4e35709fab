"""The LFE workflow: templates, matching, families, location (Frank et al. 2014, section 3).

Every rank takes every step. Only the root is given detections and stacks, so on the other ranks
the selection has nothing to do, and each iteration starts from the root's templates.
"""

import numpy as np

from mpiapp.base.arrays import Arrays
from mpiapp.lfe import beam_pass, catalog, choices, families, learned, library_scan, selection
from mpiapp.lfe.audit import audit_templates
from mpiapp.lfe.days import Days
from mpiapp.lfe.false_alarms import expected_false
from mpiapp.lfe.given_stacks import locate_given_stacks
from mpiapp.lfe.inputs import open_study
from mpiapp.lfe.library import LibraryStudy
from mpiapp.lfe.match_pass import match
from mpiapp.lfe.passes import Passes
from mpiapp.lfe.seeds import Seeker
from mpiapp.lfe.selection import Ledger
from mpiapp.lfe.settings import LfeSettings
from mpiapp.lfe.sources import Sources, Templates, cut_templates
from mpiapp.lfe.stack_pass import Stacks, stack_and_locate
from mpiapp.lfe.study import Study
from mpiapp.lfe.survey import survey
from mpiapp.lfe.workload import describe_workload
from mpiapp.store.outcome import Outcome
from mpiapp.workflow.job import Job


def run(job: Job, settings: LfeSettings) -> Outcome:
    """Find, select and locate the families, and list their events."""
    study = open_study(job, settings)
    if settings.stacks:
        return locate_given_stacks(study, job.work)
    days = Days(study, job.work)
    if isinstance(study, LibraryStudy):
        return library_scan.run(days, study, job.random)
    return learned.run(days, job.random) if choices.is_learned(settings) else _in_fixed_steps(days)


def _in_fixed_steps(days: Days) -> Outcome:
    study, settings = days.study, days.study.settings
    ledger, sources, templates = beam_pass.first_templates(days, _candidates(days))
    for iteration in range(1, settings.iterations + 1):
        if not len(sources):
            return catalog.finish(
                days, ledger, Stacks.blank(study, sources), catalog.no_detections()
            )
        stacks, events = _iterate(days, ledger, sources, templates, iteration)
        if iteration < settings.iterations:
            sources, templates = days.ranks.broadcast(_stack_templates(study, stacks))
    stacks, events = _final_selection(study, ledger, stacks, events)
    kept = days.ranks.broadcast(stacks.sources)
    templates = templates.take(np.searchsorted(sources.number, kept.number))
    ledger.note(kept, expected_false=expected_false(days, kept, templates, events))
    detections = catalog.detections(study, ledger, stacks, events)
    return catalog.finish(days, ledger, stacks, detections, audit_templates(days, templates))


def check(job: Job, settings: LfeSettings) -> list[str]:
    """Return the work, memory and disk that the run will need."""
    return describe_workload(open_study(job, settings), job.work)


def _candidates(days: Days) -> Sources | None:
    """Return the calibrated beam's peaks, unless another beam or known origins are asked for."""
    study = days.study
    if study.events is not None or choices.has_own_beam(study.given):
        return None
    seeker = Seeker(Passes(days, survey(days)[0]))
    return seeker.find("lfe/beam", days.all, None, study.settings.beam.max_templates)[0]


def _iterate(
    days: Days, ledger: Ledger, sources: Sources, templates: Templates, iteration: int
) -> tuple[Stacks, Arrays]:
    """Match, screen, stack, locate and merge; return the families and their detections."""
    study, settings, clock = days.study, days.study.settings, days.study.clock
    final = iteration == settings.iterations
    label = f" (iteration {iteration})" if settings.iterations > 1 else ""
    detections = match(days, f"lfe/match-{iteration}", templates, sources.origin_s, days.all)
    detections["family"] = detections["template"]
    detections["stations"] = templates.stations.astype(np.int32)[detections["template"]]
    counts, short = selection.tally(ledger, sources, detections, settings, clock)
    if settings.select_families:
        selection.screen(ledger, sources, counts, short, settings, label)
        detections = selection.drop_foreign(ledger, sources, detections, settings, clock, label)
        kept = ledger.kept(sources)
        sources, detections = sources.take(kept), selection.keep_families(detections, kept)
    stacks = stack_and_locate(days, f"lfe/stack-{iteration}", sources, detections, final)
    if not settings.select_families:
        return stacks, detections

    ledger.note(stacks.sources)
    before = study.stack_span[0]
    remains, grown, detections = selection.merge(
        ledger, stacks.sources, stacks.traces, before, detections, settings, clock, label
    )
    stacks = stacks.take(remains)
    sources, members = stacks.sources.take(grown), selection.keep_families(detections, grown)
    again = stack_and_locate(days, f"lfe/restack-{iteration}", sources, members, final)
    stacks.put(np.flatnonzero(grown), again)
    return stacks, detections


def _stack_templates(study: Study, stacks: Stacks) -> tuple[Sources, Templates]:
    """Return the next iteration's sources, and templates centred on the S waves of their stacks."""
    old, (before, length) = stacks.sources, study.stack_span
    width, count = study.samples(study.settings.later_template_s), study.template_stations
    sources = old.anchored_on_first_s(study.clock.rate_hz)
    centres = before + study.clock.samples(old.s_s)
    centres = np.clip(centres, width // 2, length - width + width // 2)
    templates = Templates.zeros(len(old), count, width)
    for row, traces in enumerate(stacks.traces):
        # The median of a stack is its noise: the arrivals fill only a small part of it.
        noise = np.median(np.abs(traces), axis=-1)
        cut = cut_templates(traces, centres[row], width, noise, count)
        templates.stations[row], templates.starts[row], templates.windows[row] = cut
    templates.starts -= (before + sources.anchor - old.anchor)[:, None]
    return sources, templates


def _final_selection(
    study: Study, ledger: Ledger, stacks: Stacks, detections: Arrays
) -> tuple[Stacks, Arrays]:
    """Apply the SNR cut and leave one row an event."""
    settings, sources = study.settings, stacks.sources
    snr = families.stack_snr(stacks.traces)
    catalog.note_stacks(ledger, stacks, snr)
    if settings.select_families:
        ledger.reject(sources, "clear stack", selection.low_snr(snr, settings), "low SNR")
    detections, kept = selection.settle_overlaps(ledger, sources, detections, settings, study.clock)
    return stacks.take(kept), detections
