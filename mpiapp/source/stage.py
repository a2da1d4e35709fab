"""The source workflow: select, measure, compare with synthetics, and fit the scaling."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Floats, Ints, join_rows, take_rows
from mpiapp.base.messages import as_warnings
from mpiapp.base.times import iso, to_ns
from mpiapp.earth.geometry import PLACE
from mpiapp.earth.layers import Layers
from mpiapp.earth.mechanism import double_couple
from mpiapp.kernels.threads import thread_map
from mpiapp.source import bias, catalog, low_cut, parameters, scaling, sites
from mpiapp.source.candidates import Candidates, Selection
from mpiapp.source.example import add_example
from mpiapp.source.inputs import assumptions, given_kappas, load_catalog, require_usable
from mpiapp.source.parameters import estimate, event_starts
from mpiapp.source.paths import Lattice, Paths, Synthetics
from mpiapp.source.selection import Limits
from mpiapp.source.settings import SourceSettings
from mpiapp.source.spectra import Analysis, Attenuation
from mpiapp.source.survey import BLOCK_NS, Survey
from mpiapp.store.outcome import Outcome
from mpiapp.workflow.job import Job
from mpiapp.workflow.shared_greens import shared_greens
from mpiapp.workflow.subject import Subject
from mpiapp.workflow.work import Work

_EVENTS_PER_CHECKPOINT = 256
_EVENTS_AT_ONCE = 32
_MODEL_BELOW_SOURCES_KM = 50


def run(job: Job, settings: SourceSettings) -> Outcome:
    """Measure the source parameters of the detections that pass the selection."""
    network, model = job.subject.lfe_network, job.subject.model
    job.ranks.on_root(lambda: require_usable(network, settings))
    given_s = job.ranks.on_root(lambda: given_kappas(network, settings))
    selection, candidates = _select(job, settings)
    terms, low_cuts = None, pd.DataFrame(columns=low_cut.COLUMNS)
    outcome = Outcome()
    events = pd.DataFrame(columns=["event", "channels", *parameters.NUMBERS], dtype=float)
    events = events.astype({"event": int, "channels": int}).assign(corner_status="")
    replanted = pd.DataFrame(columns=["planted_exponent"])
    channels: Arrays = {}
    if candidates.times_ns.size:
        paths = job.ranks.on_root(
            lambda: Paths.between(candidates.families, network.stations, model)
        )
        survey = _survey(job.subject, settings, paths)
        surveyed = _read_blocks(job.work, survey, candidates.times_ns, candidates.family)
        passed = selection.after_waveforms(surveyed, candidates, survey.limits) if selection else {}
        channels = job.ranks.broadcast(passed)
    if channels and channels["event"].size:
        synthetics = _synthetics(job, settings, survey, channels)
        terms = job.ranks.on_root(lambda: _sites(synthetics, channels, given_s))
        kappas_s = terms.kappas_s if terms else given_s
        if kappas_s is not None and kappas_s.any():
            synthetics = replace(synthetics, kappas_s=kappas_s)
        events = _estimate(job, "source/events", synthetics, channels)
        if min(settings.low_cut_events, len(events)) >= scaling.FEWEST_EVENTS:
            low_cuts = _low_cut_test(job, settings, selection, survey, channels)
        if min(settings.bias_events, len(events)) >= scaling.FEWEST_EVENTS:
            replanted = _bias_test(job, settings, survey.limits, synthetics, channels, events)
        if selection:
            add_example(outcome, selection, survey, synthetics, channels, events)
    if selection:
        catalog.add_results(outcome, job, settings, selection, events, replanted)
        catalog.add_checks(outcome, network, settings, terms, given_s is not None, low_cuts)
    return outcome


def check(job: Job, settings: SourceSettings) -> list[str]:
    """Open the inputs and say what the run will do."""
    network, _ = job.subject.lfe_network, job.subject.model
    job.ranks.on_root(lambda: require_usable(network, settings))
    job.ranks.on_root(lambda: given_kappas(network, settings))
    low, high = settings.band_hz
    lines = [f"{low:g}-{high:g} Hz in {settings.window_s:g} s, at {settings.rate_hz:g} Hz"]
    if not (settings.events or settings.detections):
        return [*lines, "measures the catalog of [lfe]", *as_warnings(assumptions(settings))]
    selection, _ = _select(job, settings)
    if selection:
        lines += [f"{step}: {left:,}" for step, left in selection.sieve.funnel]
        lines += as_warnings(selection.notes)
    return lines + as_warnings(assumptions(settings))


def _select(job: Job, settings: SourceSettings) -> tuple[Selection | None, Candidates]:
    """Return the root's selection, and on every rank what it leaves to be read."""
    network = job.subject.lfe_network
    selection = job.ranks.kept_on_root(
        lambda: Selection(load_catalog(job.earlier, settings), network, settings)
    )

    def select() -> tuple[Candidates, pd.DataFrame]:
        assert selection
        return selection.before_waveforms(), selection.catalog.families[PLACE[:2]].dropna()

    candidates, places = job.ranks.on_root(select)
    what = settings.events or settings.families or settings.detections or "[lfe]"
    job.subject.require_near(network.stations, places["latitude"], places["longitude"], what)
    return selection, candidates


def _survey(subject: Subject, settings: SourceSettings, paths: Paths) -> Survey:
    analysis = Analysis(
        settings.rate_hz,
        settings.band_hz,
        settings.plateau_band_hz,
        round(settings.window_s * settings.rate_hz),
        settings.before_s_wave_s,
        settings.time_bandwidth,
        Attenuation(
            settings.q0, settings.q_exponent, settings.attenuation_vs_km_s, settings.kappa_s
        ),
    )
    limits = Limits(
        settings.impulsivity,
        settings.max_amplitude_m_s,
        settings.min_channels,
        settings.max_distance_km,
    )
    return Survey(subject.lfe_network, analysis, paths, limits, settings.gain_counts_per_m_s or 1.0)


def _read_blocks(
    work: Work, survey: Survey, times_ns: Ints, family: Ints, stage: str = "source/waveforms"
) -> list[Arrays]:
    starts = np.unique(times_ns // BLOCK_NS, return_index=True)[1]
    return work.map(
        stage,
        [(times_ns[a:b], family[a:b]) for a, b in pairwise([*starts, times_ns.size])],
        lambda block: survey.run(*block),
        key=lambda block: survey.key(*block),
        name=lambda block: iso(block[0][0] // BLOCK_NS * BLOCK_NS)[:13],
    )


def _synthetics(job: Job, settings: SourceSettings, survey: Survey, channels: Arrays) -> Synthetics:
    analysis, paths, model = survey.analysis, survey.paths, job.subject.model
    used = channels["family"], channels["channel"] // 3
    # The deeper layers send nothing into the window; whole steps keep the cache valid.
    bottom_km = _MODEL_BELOW_SOURCES_KM * np.ceil(
        paths.depth_km.max() / _MODEL_BELOW_SOURCES_KM + 1
    )
    layers = Layers.from_model(model, job.subject.lfe_network.surface_km, bottom_km).elastic()
    lattice = job.ranks.on_root(
        lambda: Lattice.serving(paths, used, model, layers, analysis, settings.path_step)
    )
    greens = shared_greens(
        job.work, layers, lattice.depth_km, lattice.distance_km, lattice.sampling
    )
    return Synthetics(analysis, paths, lattice, greens, double_couple(*settings.mechanism_deg))


def _sites(synthetics: Synthetics, channels: Arrays, given_s: Floats | None) -> sites.Sites | None:
    """Return the site terms, from events spread over the families; None if they cannot matter."""
    if not sites.matters(synthetics.analysis):
        return None
    events = channels["event"][event_starts(channels["event"])]
    chosen = events[:: -(-events.size // sites.MOST_EVENTS)]
    return sites.fit_sites(
        synthetics, take_rows(channels, np.isin(channels["event"], chosen)), given_s
    )


def _low_cut_test(
    job: Job,
    settings: SourceSettings,
    selection: Selection | None,
    survey: Survey,
    channels: Arrays,
) -> pd.DataFrame:
    """Return, on the root, the corners of some events for each lower corner of the band."""
    events, first = np.unique(channels["event"], return_index=True)

    def origins_ns() -> Ints:
        assert selection
        return to_ns(selection.catalog.detections["time"])[events]

    times_ns = job.ranks.on_root(origins_ns)
    run = low_cut.closest_in_time(times_ns, settings.low_cut_events)
    events, times_ns, family = events[run], times_ns[run], channels["family"][first[run]]
    selected = {name: channels[name][channels["passes"]] for name in ("event", "channel")}
    rows = []
    for low_hz in np.multiply(low_cut.SHARES, settings.band_hz[0]):
        if low_hz == settings.band_hz[0]:
            rows += low_cut.summary(
                low_hz, take_rows(channels, np.isin(channels["event"], events)), selected
            )
        elif low_hz < settings.band_hz[1] / 2 or low_hz < settings.band_hz[0]:
            other, stage = low_cut.with_low_cut(survey, low_hz), f"source/low cut/{low_hz:g}"
            if blocks := _read_blocks(job.work, other, times_ns, family, stage):
                offsets = np.cumsum([0, *(len(block["amplitude"]) for block in blocks)])
                owners = [block["event"] + n for block, n in zip(blocks, offsets, strict=False)]
                measured = join_rows(blocks) | {"event": events[np.concatenate(owners)]}
                rows += low_cut.summary(low_hz, measured, selected)
    return pd.DataFrame(rows, columns=low_cut.COLUMNS)


def _batches(channels: Arrays, size: int) -> list[Arrays]:
    starts = event_starts(channels["event"])[::size]
    return [
        take_rows(channels, slice(*ends)) for ends in pairwise([*starts, channels["event"].size])
    ]


def _estimate(
    job: Job,
    stage: str,
    synthetics: Synthetics,
    channels: Arrays,
    replant_within: Limits | None = None,
) -> pd.DataFrame:
    """Return, on every rank, the table of `estimate`; with limits, that of planted sources."""

    def estimate_some(some: Arrays) -> Arrays:
        if replant_within:
            random = job.random("source bias", some["event"][0])
            some = bias.replant(synthetics, some, replant_within, random)
        return estimate(synthetics, some)

    def compute(batch: Arrays) -> Arrays:
        return join_rows(thread_map(estimate_some, _batches(batch, _EVENTS_AT_ONCE)))

    def key(batch: Arrays) -> object:
        pairs = np.unique(np.stack([batch["family"], batch["channel"]]), axis=1)
        return job.seed, replant_within, synthetics.analysis, batch, synthetics.transforms(*pairs)

    batches = _batches(channels, _EVENTS_PER_CHECKPOINT)
    parts = job.work.map(stage, batches, compute, key, name=lambda batch: str(batch["event"][0]))
    return pd.DataFrame(job.ranks.broadcast(join_rows(parts)))


def _bias_test(
    job: Job,
    settings: SourceSettings,
    limits: Limits,
    synthetics: Synthetics,
    channels: Arrays,
    events: pd.DataFrame,
) -> pd.DataFrame:
    """Return the parameters of known sources put in place of events of all sizes."""
    places = np.linspace(0, len(events) - 1, min(settings.bias_events, len(events))).round()
    chosen = events.sort_values(["moment_nm", "event"]).iloc[places.astype(int)]
    resolved_hz = events["corner_brune_hz"].dropna()
    middle_hz = resolved_hz.median() if len(resolved_hz) else np.sqrt(np.prod(settings.band_hz))
    truth = pd.DataFrame({"planted_nm": chosen["moment_nm"].to_numpy()}, chosen["event"])
    channels = take_rows(channels, np.isin(channels["event"], truth.index))
    tables = []
    for exponent in dict.fromkeys(settings.bias_exponents):
        truth["planted_hz"] = bias.planted_corners_hz(truth["planted_nm"], exponent, middle_hz)
        known = {name: truth[name][channels["event"]].to_numpy() for name in truth}
        found = _estimate(job, f"source/bias/{exponent:g}", synthetics, channels | known, limits)
        found = found[found["channels"] >= limits.min_channels]
        tables.append(found.join(truth, on="event").assign(planted_exponent=exponent))
    return pd.concat(tables, ignore_index=True)
