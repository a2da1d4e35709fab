"""The geodesy stage: clean, scan and subtract, weigh against surrogates, test resolution."""

from functools import partial

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Floats, join_rows
from mpiapp.base.messages import as_warnings
from mpiapp.base.times import DAY_NS, iso
from mpiapp.earth.geometry import PLACE
from mpiapp.geodesy import catalog, findings, inputs, medium, resolution
from mpiapp.geodesy.burst_catalog import add_burst_slip
from mpiapp.geodesy.correlation import match_template
from mpiapp.geodesy.fault import Fault
from mpiapp.geodesy.location import Sources
from mpiapp.geodesy.noise import draw_noise, fit_power_law
from mpiapp.geodesy.offsets import OffsetNoise
from mpiapp.geodesy.peeling import Peeled, peel
from mpiapp.geodesy.settings import GeodesySettings
from mpiapp.geodesy.significance import Bank
from mpiapp.store.checkpoints import digest
from mpiapp.store.outcome import Outcome
from mpiapp.workflow.job import Job

_SURROGATES_PER_CHECKPOINT = 25
_SHORT_RECORD_TEMPLATES = 12
_FIRST_SURROGATES = range(24)


def run(job: Job, settings: GeodesySettings) -> Outcome:
    """Return the slow slip catalog and what its figures need. Collective."""
    record = inputs.load_record(job, settings)
    fault = medium.load_fault(job, settings, record.stations)
    sources = Sources.build(fault, medium.load_offsets(job, settings, fault, record.stations))
    power_law = job.ranks.on_root(lambda: fit_power_law(record.mm))
    outcome = search(job, settings, record, sources) if settings.positions else catalog.empty()
    outcome.notes[:0] = record.notes + _doubts(settings, record, fault)
    _describe_network(outcome, record, sources, power_law)
    if job.ranks.is_root:
        add_burst_slip(outcome, job.earlier, record, sources, settings.rigidity_gpa)
    if settings.resolution:
        _test_resolution(job, settings, sources, power_law, outcome)
    return outcome


def check(job: Job, settings: GeodesySettings) -> list[str]:
    """Read the positions and the fault, and say what the run will do. Collective."""
    record = inputs.load_record(job, settings)
    fault = medium.load_fault(job, settings, record.stations)
    layers = (
        f"layers down to {job.subject.model.depth_km[-1]:g} km"
        if job.subject.data.velocity_model
        else ""
    )
    depths, days = fault.patches.depth_km, record.mm.shape[-1]
    lines = [
        f"{len(record.stations)} sites; {len(fault):,} patches at {depths.min():.0f} to "
        f"{depths.max():.0f} km, in {layers or 'a half-space'}"
    ]
    if days:
        first, last = (iso((record.first_day + day) * DAY_NS)[:10] for day in (0, days - 1))
        lines.append(f"{first} to {last}, {np.isfinite(record.mm).mean():.0%} complete")
    if test := settings.resolution:
        cases = fault.spread(test.locations).size * len(test.magnitudes) * len(test.durations_days)
        lines.append(f"resolution test: {cases * test.trials:,} trials")
    return lines + as_warnings(record.notes + _doubts(settings, record, fault))


def search(job: Job, settings: GeodesySettings, record: inputs.Record, sources: Sources) -> Outcome:
    """Scan a cleaned record and judge its detections; the root gets the catalog. Collective."""
    if settings.false_alarm_rate == 1:
        bank = Bank.build(record.mm, sources, settings)
        maxima = _surrogate_maxima(job, settings, bank)
        if not job.ranks.is_root:
            return Outcome()
        found = findings.correlate(bank.match, sources, settings)
        outcome = catalog.build(record, sources, bank.noise, found, bank.by_day(), maxima, settings)
    else:

        def take_apart() -> Peeled:
            first = Bank.build(record.mm, sources, settings)
            some = first.surrogate_maxima(_FIRST_SURROGATES, partial(job.random, "geodesy floor"))
            return peel(record.mm, sources, settings, some)

        peeled = job.ranks.kept_on_root(take_apart)
        emptied = job.ranks.broadcast(peeled.bank if peeled else None)
        assert emptied
        bank = emptied
        maxima = _surrogate_maxima(job, settings, bank)
        if peeled is None:
            return Outcome()
        outcome = findings.judge(record, peeled, maxima)
    outcome.arrays["geodesy_active_stations"] = bank.match.active.sum(axis=0)
    return outcome


def _surrogate_maxima(job: Job, settings: GeodesySettings, bank: Bank) -> Floats:
    """Return, on the root, the highest score of each surrogate record. Collective."""
    key = digest(bank.scorers, job.seed)

    def draw(numbers: range) -> Arrays:
        return {"maxima": bank.surrogate_maxima(numbers, partial(job.random, "geodesy surrogate"))}

    every = range(settings.surrogates)
    batches = [
        every[k : k + _SURROGATES_PER_CHECKPOINT] for k in every[::_SURROGATES_PER_CHECKPOINT]
    ]
    parts = job.work.map(
        "geodesy/surrogates",
        batches,
        draw,
        key=lambda numbers: (key, len(numbers)),
        name=lambda numbers: str(numbers.start),
    )
    return np.concatenate([np.zeros(0), *(part["maxima"] for part in parts)])


def _doubts(settings: GeodesySettings, record: inputs.Record, fault: Fault) -> list[str]:
    notes = []
    dipping = (fault.patches.dip > 2) & (fault.patches.dip < 80)
    if dipping.any() and np.sin(np.radians(fault.patches.rake[dipping])).mean() < -0.5:
        notes.append(
            "slip_azimuth_deg points down the dip, which is normal faulting; on a megathrust "
            "the upper plate moves towards the trench"
        )
    if len(record.stations) < settings.min_stations:
        notes.append(f"{len(record.stations)} sites are fewer than min_stations: no detection")
    if 0 < record.mm.shape[-1] < _SHORT_RECORD_TEMPLATES * settings.template_days:
        notes.append("the record is too short to tell its noise well: events may be missed")
    return notes


def _describe_network(
    outcome: Outcome, record: inputs.Record, sources: Sources, power_law: tuple[Floats, Floats]
) -> None:
    deviation_mm, index = power_law
    outcome.tables["geodesy_stations"] = record.stations.assign(
        days=np.isfinite(record.mm[:, 0]).sum(axis=1),
        east_noise_mm=deviation_mm[:, 0],
        north_noise_mm=deviation_mm[:, 1],
        east_spectral_index=index[:, 0],
        north_spectral_index=index[:, 1],
    )
    outcome.tables["geodesy_patches"] = pd.DataFrame(vars(sources.fault.patches))
    motion = sources.responses[0].sum(axis=0, dtype=float)
    outcome.arrays |= {
        "geodesy_time_ns": catalog.noon_ns(record.first_day + np.arange(record.mm.shape[-1])),
        "geodesy_positions_mm": record.mm.astype(np.float32),
        "geodesy_slip_direction": motion / np.maximum(np.hypot(*motion.T), 1e-30)[:, None],
    }


def _test_resolution(
    job: Job,
    settings: GeodesySettings,
    sources: Sources,
    power_law: tuple[Floats, Floats],
    outcome: Outcome,
) -> None:
    test = settings.resolution
    assert test
    if test.noise_mm:
        shape = power_law[0].shape
        power_law = np.full(shape, test.noise_mm), np.full(shape, test.spectral_index)
    sample = draw_noise(*power_law, 100 * settings.template_days, job.random("geodesy noise"))
    noise = OffsetNoise.estimate(match_template(sample, settings.template_days, 1.0))
    unrelated = {"false_alarm_rate", "surrogates", "peak_share", "min_patches"}
    rules = settings.model_dump(exclude=unrelated), settings.false_alarm_rate == 1
    key = digest(sources, power_law, rules, job.seed)
    parts = job.work.map(
        "geodesy/resolution",
        sources.fault.spread(test.locations).tolist(),
        lambda patch: resolution.run_trials(
            patch, sources, power_law, noise, settings, job.random("geodesy trials", patch)
        ),
        key=lambda _: key,
    )
    if job.ranks.is_root:
        table = resolution.summarize(pd.DataFrame(join_rows(parts)))
        patches = sources.fault.patches.take(table["patch"].to_numpy())
        place = {name: getattr(patches, name) for name in PLACE}
        outcome.catalogs["slow_slip_resolution"] = pd.DataFrame(place).join(table).round(4)
        outcome.funnel.append(("resolution trials", len(table) * test.trials))
