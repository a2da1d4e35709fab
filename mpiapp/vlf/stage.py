"""Moment tensors of tremor stacks or of given events, then the search for single VLF events."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Bools, Floats
from mpiapp.base.times import iso, to_ns
from mpiapp.base.verdicts import is_kept, kept_rows
from mpiapp.io.remarks import as_problems, reading_notes
from mpiapp.signal.clock import Clock
from mpiapp.store.checkpoints import digest
from mpiapp.store.outcome import Outcome
from mpiapp.vlf import catalog, inputs, search_pass, significance, stack_pass, tensors
from mpiapp.vlf.inputs import Medium
from mpiapp.vlf.records import DayRecords, Stretch, nearest_samples
from mpiapp.vlf.settings import VlfSettings
from mpiapp.vlf.significance import NULL_STEP
from mpiapp.workflow.job import Job
from mpiapp.workflow.subject import Subject

_USUAL_EVENT_M_S = 3e-8


def run(job: Job, settings: VlfSettings) -> Outcome:
    """Return the catalogs moment_tensors, vlf_events and vlf_candidates."""
    inputs.require_usable(job, settings)
    return (_invert_events if settings.events else _invert_stacks)(job, settings)


def check(job: Job, settings: VlfSettings) -> list[str]:
    """Open the inputs, and say what will be inverted."""
    inputs.require_usable(job, settings)
    lines = ["stacks at the kept tremors of [tremor]"]
    if settings.events:
        events = inputs.load_events(job, settings)
        recorded = inputs.stations_of(job.subject, settings, events).any(axis=1).sum()
        lines = [f"{len(events):,} events to invert, {recorded:,} of them within the data"]
    elif settings.tremors:
        tremors, points = _points(job, settings)
        full = (points["tremors"] >= settings.stack.min_tremors).sum()
        lines = [f"{len(tremors):,} tremors within the data; {full:,} reference points to stack"]
    if not job.subject.network.in_m_s:
        lines.append("warning: no responses are removed; magnitudes need records in m/s")
    return lines


def _points(job: Job, settings: VlfSettings) -> tuple[pd.DataFrame, pd.DataFrame]:
    tremors = job.ranks.on_root(lambda: inputs.find_tremors(job.earlier, settings))
    what = settings.tremors or "[tremor]"
    job.subject.require_near(
        job.subject.network.stations, tremors["latitude"], tremors["longitude"], what
    )
    tremors = stack_pass.recorded_tremors(tremors, job.subject.network.days())
    return tremors, job.ranks.on_root(lambda: stack_pass.choose_points(tremors, settings.stack))


def _invert(
    job: Job,
    settings: VlfSettings,
    sources: pd.DataFrame,
    medium: Medium,
    read: Callable[[int], Stretch],
    data_key: Callable[[int], object],
) -> Outcome:
    """Invert the sources' records on all ranks, and return the catalog on the root."""
    stations, names = job.subject.network.stations, sources["source"]
    places = [
        tensors.Source(row.latitude, row.longitude, row.depths_km, is_stack=not settings.events)
        for row in sources.itertuples()
    ]
    key = (
        settings.model_dump(exclude={"events", "tremors", "search", "stack"}),
        medium.key,
        job.seed,
    )

    def invert(row: int) -> Arrays:
        stretch, random = read(row), job.random("vlf", names[row])
        solution = tensors.invert(
            stretch.data, places[row], stations, medium.synthetics, settings, random, stretch.nulls
        )
        return solution | as_problems(stretch.problems)

    solutions = job.work.map(
        "vlf/tensors",
        range(len(sources)),
        invert,
        lambda row: (key, places[row], names[row], data_key(row)),
        lambda row: digest(names[row]),
    )
    if not job.ranks.is_root:
        return Outcome()
    outcome = catalog.tabulate(sources, solutions, stations, medium.synthetics.layout)
    found = outcome.catalogs["moment_tensors"]
    outcome.notes += reading_notes(solutions)
    outcome.notes += catalog.doubts(found)
    outcome.funnel += [
        ("with usable records", int(found["variance_reduction"].notna().sum())),
        ("moment tensors kept", int(is_kept(found).sum())),
    ]
    return outcome


def _invert_events(job: Job, settings: VlfSettings) -> Outcome:
    events, network = inputs.load_events(job, settings), job.subject.network
    near = inputs.stations_of(job.subject, settings, events)
    if near.any():
        outcome = _invert_origins(job, settings, events, near)
    else:
        nothing = {"status": np.array(tensors.TOO_FEW)}
        outcome = catalog.tabulate(events, [nothing] * len(events), network.stations, None)
    if job.ranks.is_root and (
        missed := int((outcome.catalogs["moment_tensors"]["status"] == tensors.TOO_FEW).sum())
    ):
        outcome.notes.append(
            f"{missed:,} event(s) lack usable records within vlf.max_distance_km; the archive "
            f"runs from {iso(network.start_ns)} to {iso(network.end_ns)}"
        )
    return _finish(job.subject, outcome, [("events", len(events))])


def _invert_origins(job: Job, settings: VlfSettings, events: pd.DataFrame, near: Bools) -> Outcome:
    inputs.add_trial_depths(job.subject, settings, events)
    medium = inputs.make_medium(job, settings, events[near.any(axis=1)])
    layout, processing = medium.synthetics.layout, inputs.processing(settings)
    clock, times_ns = Clock(settings.rate_hz), to_ns(events["time"])
    samples = nearest_samples(times_ns, settings.rate_hz)
    earlier = significance.earlier_samples(layout)
    first = min(layout.start, earlier[0] + layout.signal_start)
    spans_ns = clock.time_ns(samples[:, None] + [first, layout.stop])

    def read(row: int) -> Stretch:
        (start_ns, end_ns), sites = spans_ns[row].tolist(), np.flatnonzero(near[row]).tolist()
        record = job.subject.network.read(start_ns, end_ns, processing, sites)
        data = np.full((near.shape[1], *record.data.shape[1:]), np.nan)
        data[sites] = record.with_nan()
        whole, sample = Stretch(record.first_sample, data), samples[row]
        nulls = whole.thinned(sample + earlier, layout.signal_start, layout.stop, NULL_STEP)
        own = whole.cut(sample + layout.start, sample + layout.stop)
        return Stretch(layout.start, own, record.problems, significance.without_events(nulls))

    def data_key(row: int) -> object:
        start_ns, end_ns = spans_ns[row].tolist()
        return near[row], job.subject.network.fingerprint(start_ns, end_ns, processing)

    outcome = _invert(job, settings, events, medium, read, data_key)
    if job.ranks.is_root:
        outcome.catalogs["moment_tensors"]["delay_s"] += (clock.time_ns(samples) - times_ns) / 1e9
    return outcome


def _invert_stacks(job: Job, settings: VlfSettings) -> Outcome:
    tremors, points = _points(job, settings)
    sources = points[points["tremors"] >= settings.stack.min_tremors].reset_index(drop=True)
    sources.insert(0, "source", [f"P{row + 1:03d}" for row in range(len(sources))])
    funnel = [
        ("tremors within the data", len(tremors)),
        ("reference points", len(points)),
        ("with enough tremors", len(sources)),
    ]
    if sources.empty:
        outcome = catalog.tabulate(sources, [], job.subject.network.stations, None)
        fullest = max(points["tremors"], default=0)
        outcome.notes.append(
            f"nothing is stacked: the fullest reference point has {fullest} tremors, "
            f"and vlf.stack.min_tremors is {settings.stack.min_tremors}"
        )
        if settings.tremors and tremors.empty:
            outcome.notes.append(f"{settings.tremors}: no kept row lies within the data")
        return _finish(job.subject, outcome, funnel)
    inputs.add_trial_depths(job.subject, settings, sources)
    medium = inputs.make_medium(job, settings, sources)
    layout = medium.synthetics.layout
    samples: float = max(-layout.start, layout.stop + search_pass.samples_after(layout))
    samples += max(
        stack_pass.farthest_shift(layout), 2 * settings.search.template_s * layout.rate_hz
    )
    halo_s = samples / settings.rate_hz
    records = DayRecords(job, inputs.processing(settings), halo_s)
    members, random = sources["rows"].tolist(), partial(job.random, "vlf random times")
    stacks, nulls, notes = stack_pass.stack(
        job.work, settings.stack, tremors, members, records, layout, random
    )
    outcome = _invert(
        job,
        settings,
        sources,
        medium,
        lambda row: Stretch(layout.start, stacks[row], nulls=nulls[row]),
        lambda row: (stacks[row], nulls[row]),
    )
    outcome.notes += notes
    found = None
    if settings.search.enabled:
        found = _search(job, settings, outcome, sources, stacks, tremors, records, medium)
    return _finish(job.subject, outcome, funnel, found)


def _search(
    job: Job,
    settings: VlfSettings,
    outcome: Outcome,
    sources: pd.DataFrame,
    stacks: Floats,
    tremors: pd.DataFrame,
    records: DayRecords,
    medium: Medium,
) -> pd.DataFrame | None:
    """Return, on the root, the labelled detections; add the steps and notes to `outcome`."""
    layout, search = medium.synthetics.layout, settings.search

    def choose() -> list[search_pass.Template]:
        if (channels := outcome.tables.get("vlf_channels")) is None:
            return []
        solutions = outcome.catalogs["moment_tensors"]
        return search_pass.make_templates(
            solutions,
            sources,
            channels,
            stacks,
            job.subject.network.stations,
            medium.synthetics,
            search,
        )

    templates = job.ranks.on_root(choose)
    outcome.funnel.append(("templates", len(templates)))
    if not templates:
        return None
    found, days, notes = search_pass.find_events(job, settings, templates, records, medium)
    earthquakes = job.ranks.on_root(lambda: inputs.known_earthquakes(job.earlier, search))
    if _in_counts(job.subject, outcome):
        found["peak_m_s"] = _USUAL_EVENT_M_S
    found = search_pass.label(found, tremors, earthquakes, search)
    found = search_pass.judge(found, days, templates, layout, search, outcome)
    search_pass.add_examples(job, found, layout, outcome)
    kept = is_kept(found)
    outcome.notes += notes
    if kept.any() and not search.teleseisms:
        outcome.notes.append("vlf.search.teleseisms is not set: a VLF event may be a teleseism")
    outcome.funnel += [
        ("detections", len(found)),
        ("not from a known earthquake", int((found["earthquake"] == "").sum())),
        ("VLF events", int(kept.sum())),
        ("during tremor", int(found["during_tremor"][kept].sum())),
    ]
    return found


def _in_counts(subject: Subject, outcome: Outcome) -> bool:
    return not subject.network.in_m_s and catalog.looks_like_counts(outcome)


def _finish(
    subject: Subject,
    outcome: Outcome,
    first_steps: list[tuple[str, int]],
    found: pd.DataFrame | None = None,
) -> Outcome:
    """Add the catalogs of single events, and say what the unit of the records leaves unknown."""
    outcome.funnel[:0] = first_steps
    candidates = search_pass.as_catalog(search_pass.as_table([]) if found is None else found)
    if _in_counts(subject, outcome):
        catalog.drop_sizes(outcome.catalogs["moment_tensors"])
        candidates[["magnitude", "moment_nm", "peak_m_s"]] = np.nan
        outcome.notes.append(
            "the records are in counts: magnitudes are empty, tensors have a moment of 1, and "
            "mechanisms hold only if all sensors are alike and flat in vlf.band_hz"
        )
    elif not subject.network.in_m_s and outcome.arrays:
        outcome.notes.append("no response is removed: the samples are taken for velocity in m/s")
    events = kept_rows(candidates).drop(columns="earthquake")
    outcome.catalogs |= {"vlf_events": events.reset_index(drop=True), "vlf_candidates": candidates}
    return outcome
