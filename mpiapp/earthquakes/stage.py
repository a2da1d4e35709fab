"""The [earthquakes] workflow: detect block by block, or locate corrected picks."""

from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays
from mpiapp.base.messages import as_warnings, listing
from mpiapp.base.times import SECOND_NS, instant_ns, iso
from mpiapp.base.verdicts import kept_rows
from mpiapp.earthquakes import catalog
from mpiapp.earthquakes.arrivals import ArrivalTable
from mpiapp.earthquakes.association import Associator
from mpiapp.earthquakes.detection import Detector, Event, Picks, Waveforms
from mpiapp.earthquakes.inputs import read_picks
from mpiapp.earthquakes.location import Locator
from mpiapp.earthquakes.settings import EarthquakesSettings
from mpiapp.io.archive import touching
from mpiapp.io.remarks import as_problems, reading_notes
from mpiapp.io.stations import NEVER_NS
from mpiapp.io.traces import Processing
from mpiapp.parallel.ranks import SharedInputError
from mpiapp.store.outcome import Outcome
from mpiapp.workflow.job import Job
from mpiapp.workflow.subject import Subject

_BLOCK_LENGTHS_S = (7200, 3600, 1800, 900)
_BLOCK_SAMPLES = 60_000_000
_EVENTS_PER_CHECKPOINT = 200
_TRIGGER_STEPS = ("station triggers", "coincident triggers", "triggers with a phase")
# These only choose blocks, or judge and count located events: changing them repeats no search.
_LATE_SETTINGS = {"start", "end", "max_error_km", "min_picked_share", "density_cell_deg"}


@dataclass(frozen=True)
class Block:
    """A stretch of the archive. It owns the events whose origin falls in it."""

    start_ns: int
    end_ns: int

    def __str__(self) -> str:
        return iso(self.start_ns).replace(":", "")


def run(job: Job, settings: EarthquakesSettings) -> Outcome:
    """Return the catalog of earthquakes, their picks and their density."""
    locator = _locator(job.subject, settings)
    names, funnel = None, []
    if settings.picks:
        parts, names, notes = _locate_corrected(job, settings, settings.picks, locator)
    else:
        parts = _detect(job, settings, locator)
        counts = sum((part["triggers"] for part in parts), np.zeros(3, int))
        funnel = list(zip(_TRIGGER_STEPS, counts.tolist(), strict=True))
        notes = reading_notes(parts)
    if not job.ranks.is_root:
        return Outcome()
    events, picks, tests = catalog.to_tables(
        parts, job.subject.network.stations["id"], settings, names
    )
    density = catalog.density(kept_rows(events), settings.density_cell_deg)
    return Outcome(
        catalogs={"earthquakes": events, "earthquake_picks": picks, "earthquake_density": density},
        funnel=funnel + tests,
        notes=notes,
    )


def check(job: Job, settings: EarthquakesSettings) -> list[str]:
    """Open the inputs and describe the search."""
    volume = _locator(job.subject, settings).volume
    east, north, _ = volume.high - volume.low
    lines = [f"search volume {east:.0f} x {north:.0f} km, down to {volume.high[2]:g} km"]
    if settings.picks:
        picks, notes = _corrected_picks(job, settings, settings.picks)
        lines.append(f"{len(picks):,} given picks of {picks['event'].nunique():,} events")
        return lines + as_warnings(notes)
    rate_hz = _processing(job, settings).rate_hz
    return [
        *lines,
        f"{len(_blocks(job.subject, settings, rate_hz, 0)):,} blocks of data at {rate_hz:g} Hz",
    ]


def _locator(subject: Subject, settings: EarthquakesSettings) -> Locator:
    stations, corners = subject.network.stations, None
    if subject.grid_settings:
        corners = subject.grid.latitude[[0, 0, -1, -1]], subject.grid.longitude[[0, -1, 0, -1]]
        subject.require_near(stations, *corners, "[grid]")
    return Locator(
        ArrivalTable(subject.model, stations, settings.max_depth_km, settings.margin_km, corners),
        settings.model_error_s,
        settings.model_error_fraction,
        settings.outlier_sigmas,
        settings.prior_depth_km,
        settings.prior_depth_error_km,
    )


def _search_key(subject: Subject, settings: EarthquakesSettings) -> object:
    early = settings.model_dump(exclude=_LATE_SETTINGS)
    return early, subject.model, subject.network.stations, subject.grid_settings


def _processing(job: Job, settings: EarthquakesSettings) -> Processing:
    network = job.subject.network
    if np.unique(network.places).size < settings.min_stations:
        raise SharedInputError(
            f"earthquakes.min_stations is {settings.min_stations}, "
            f"but only {listing(network.stations['id'][network.places])} have data; "
            "sensors at one place count once"
        )
    job.ranks.on_root(lambda: network.require_rate(settings.band_hz, "earthquakes.band_hz"))
    ample_hz = 20 * np.ceil(6 * settings.band_hz[1] / 20)
    rate_hz = settings.sampling_rate_hz or min(
        ample_hz, np.ceil(network.index["rate_hz"].max() - 0.01)
    )
    return Processing(float(rate_hz), settings.band_hz, zero_phase=False)


def _blocks(
    subject: Subject, settings: EarthquakesSettings, rate_hz: float, lead_ns: int
) -> list[Block]:
    """Return the blocks that hold data or end within `lead_ns` of some, on a grid from 1970."""
    index, samples_per_s = subject.network.index, 3 * len(subject.network.stations) * rate_hz
    fitting = (s for s in _BLOCK_LENGTHS_S if samples_per_s * s <= _BLOCK_SAMPLES)
    length_ns = next(fitting, _BLOCK_LENGTHS_S[-1]) * SECOND_NS
    starts = [instant_ns(time) for time in (subject.data.start, settings.start) if time]
    ends = [instant_ns(time) for time in (subject.data.end, settings.end) if time]
    from_ns, to_ns = max(starts, default=-NEVER_NS), min(ends, default=NEVER_NS)
    start = np.maximum(index["start_ns"].to_numpy() - lead_ns, from_ns)
    end = np.minimum(index["end_ns"].to_numpy(), to_ns)
    spans = np.unique(np.column_stack([start, end - 1])[end > start] // length_ns, axis=0)
    if not spans.size:
        raise SharedInputError("earthquakes.start, earthquakes.end: no data between them")
    numbers = sorted({n for first, last in spans.tolist() for n in range(first, last + 1)})
    return [Block(max(n * length_ns, from_ns), min((n + 1) * length_ns, to_ns)) for n in numbers]


def _detect(job: Job, settings: EarthquakesSettings, locator: Locator) -> list[Arrays]:
    network, processing = job.subject.network, _processing(job, settings)
    associator = Associator(locator, settings.min_stations)
    lead_ns = round(associator.longest_s * SECOND_NS)
    halo_ns = lead_ns + round((settings.lta_s + 10) * SECOND_NS)
    search_key = _search_key(job.subject, settings)

    def read_span(block: Block) -> tuple[int, int]:
        first, stop = block.start_ns - halo_ns, block.end_ns + halo_ns
        rows = touching(network.index, first, stop)
        return int(max(first, rows["start_ns"].min())), int(min(stop, rows["end_ns"].max()))

    def search(block: Block) -> Arrays:
        record = network.one_sensor_a_place(network.read(*read_span(block), processing))
        waveforms = Waveforms(record.data, record.valid, processing.rate_hz, network.in_m_s)
        found = Detector(waveforms, locator, associator, settings).find()
        from_s, to_s = ((time_ns - record.start_ns) / SECOND_NS for time_ns in astuple(block))
        events = [event for event in found.events if from_s <= event.hypocentre.origin_s < to_s]
        steps = found.triggers_s, found.coincident_s, found.with_phase_s
        return {
            **catalog.to_records(events, [record.start_ns] * len(events), locator.volume),
            "triggers": np.array([np.count_nonzero((from_s <= t) & (t < to_s)) for t in steps]),
            **as_problems(record.problems),
        }

    return job.work.map(
        "earthquakes/detect",
        _blocks(job.subject, settings, processing.rate_hz, lead_ns),
        search,
        key=lambda block: (search_key, block, network.fingerprint(*read_span(block), processing)),
    )


def _corrected_picks(
    job: Job, settings: EarthquakesSettings, path: Path
) -> tuple[pd.DataFrame, list[str]]:
    stations = job.subject.network.stations
    return job.ranks.on_root(lambda: read_picks(path, stations, settings.pick_uncertainty_s))


def _locate_corrected(
    job: Job, settings: EarthquakesSettings, path: Path, locator: Locator
) -> tuple[list[Arrays], list[str], list[str]]:
    """Return the located parts, the names of their events, and notes."""
    picks, notes = _corrected_picks(job, settings, path)
    numbers, names = pd.factorize(picks["event"])
    chunks = dict(iter(picks.groupby(numbers // _EVENTS_PER_CHECKPOINT)))
    search_key = _search_key(job.subject, settings)

    def locate(chunk: int) -> Arrays:
        events, zeros_ns = [], []
        for _, rows in chunks[chunk].groupby("event", sort=False):
            arrivals, times_ns, errors_s, snr = (rows[name].to_numpy() for name in rows.columns[1:])
            zeros_ns.append(int(times_ns.min()))
            given = Picks(arrivals, (times_ns - zeros_ns[-1]) / SECOND_NS, errors_s, snr)
            events.append(Event(given, locator.locate(arrivals, given.times_s, errors_s)))
        return catalog.to_records(events, zeros_ns, locator.volume)

    parts = job.work.map(
        "earthquakes/locate", list(chunks), locate, lambda n: (search_key, chunks[n])
    )
    return parts, list(names), notes
