"""The [repeaters] workflow: cut windows, compare neighbours, and link them into sequences."""

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Floats
from mpiapp.base.messages import listing
from mpiapp.io.remarks import reading_notes
from mpiapp.repeaters import catalog
from mpiapp.repeaters.cutting import Cutter, unpack
from mpiapp.repeaters.inputs import load_events, open_cutter
from mpiapp.repeaters.likeness import correlate
from mpiapp.repeaters.pairs import COUNTS, Comparer
from mpiapp.repeaters.search import Search, split_events
from mpiapp.repeaters.settings import RepeatersSettings
from mpiapp.store.outcome import Outcome
from mpiapp.workflow.job import Job

_TRACES_SHOWN = 12


def run(job: Job, settings: RepeatersSettings) -> Outcome:
    """Return the sequences of repeating earthquakes, and the pairs behind them."""
    events = job.ranks.on_root(lambda: load_events(job, settings))
    cutter = open_cutter(job, settings, events)
    stations = cutter.network.stations
    comparer = Comparer(
        settings, cutter.layouts, stations.groupby(["network", "station"]).ngroup().to_numpy()
    )
    search = Search(job.work, events, comparer, cutter.cut, cutter.key)
    summaries = search.cut_windows()
    totals = search.compare_all()
    if not job.ranks.is_root:
        return Outcome()
    windows = np.concatenate([np.empty(0, int), *(part["windows"] for part in summaries)])
    sequences, measures = totals.sequences(), totals.measures()
    repeaters, duplicates = catalog.members(events, sequences, 2 * settings.max_timing_error_s)
    labels = events["event"], stations["id"]
    least = settings.pairs_min_correlation
    outcome = Outcome(
        catalogs={"repeaters": repeaters, "repeater_sequences": catalog.summarize(repeaters)},
        tables={
            "repeaters_events": events,
            "repeaters_stations": stations,
            "repeaters_likeness": catalog.likeness(measures, comparer, *labels),
            "repeaters_pairs": catalog.differential_times(measures, least, *labels),
        },
        arrays=_example(cutter, events, max(sequences, key=len), measures) if sequences else {},
        funnel=[
            ("events", len(events)),
            ("events with enough windows", int((windows >= settings.min_stations).sum())),
            *zip(COUNTS, totals.counts.tolist(), strict=True),
            ("events in sequences", len(repeaters)),
            ("sequences", len(sequences)),
        ],
        notes=reading_notes(summaries),
    )
    if (lacking := events["event"][windows < settings.min_stations]).size:
        outcome.notes.append(
            f"too few stations have {settings.window_s:g} s of the vertical from P "
            f"for {listing(lacking)}"
        )
    if duplicates:
        outcome.notes.append(
            f"left out as second listings of one earthquake: {listing(duplicates)}"
        )
    if not job.subject.data.velocity_model:
        outcome.notes.append("no data.velocity_model: P is predicted at 6 km/s and S at 3.5 km/s")
    if settings.waveforms:
        outcome.notes += cutter.network.problems
    return outcome


def check(job: Job, settings: RepeatersSettings) -> list[str]:
    """Open the inputs and say how large the search is."""
    events = job.ranks.on_root(lambda: load_events(job, settings)) if settings.events else None
    layouts = open_cutter(job, settings, events).layouts
    lines = [
        f"{layouts.count(layout)} stations in {layout.band_hz[0]:g} to {layout.band_hz[1]:g} Hz"
        for layout in dict.fromkeys(layouts)
    ]
    if events is None:
        return [*lines, "the events come from [earthquakes]"]
    count, blocks = len(events), len(split_events(len(events), len(layouts)))
    return [
        *lines,
        f"{count:,} events in {blocks:,} blocks; up to {count * (count - 1) // 2:,} pairs",
    ]


def _example(cutter: Cutter, events: pd.DataFrame, members: list[int], measures: Floats) -> Arrays:
    """Return a sequence's first windows, aligned, at the station where they are most alike."""
    members = members[:_TRACES_SHOWN]
    own = measures[np.isin(measures["event_2"], members)]
    site = int(np.bincount(own["site"], own["correlation"] * own["coherence"]).argmax())
    layout, windows = cutter.layouts[site], unpack(cutter.cut(events.iloc[members]))[site]
    rows = np.arange(windows.event.size)
    correlation, lags = correlate(layout, windows, windows, np.zeros_like(rows), rows)
    samples = np.round(lags).astype(int)[:, None] + np.arange(layout.window)
    return {
        "repeaters_example_traces": windows.traces[rows[:, None], samples],
        "repeaters_example_time_s": (samples - lags[:, None]) / layout.rate_hz,
        "repeaters_example_correlation": correlation,
        "repeaters_example_events": events["event"].to_numpy(str)[members][windows.event],
        "repeaters_example_station": np.array([cutter.network.stations["id"][site]]),
    }
