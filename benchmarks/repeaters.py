"""Station pairs a second on one core, and memory against the number of pairs.

The search runs as in the workflow, with its checkpoints, on windows made in memory.
"""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import hardware, verdict
from mpiapp.base.times import from_ns
from mpiapp.kernels.threads import set_threads
from mpiapp.parallel.ranks import Ranks
from mpiapp.repeaters import search
from mpiapp.repeaters.pairs import Comparer
from mpiapp.repeaters.settings import RepeatersSettings
from mpiapp.repeaters.windows import Layout, prepare
from mpiapp.signal.filters import butterworth
from mpiapp.workflow.work import Work

LAYOUT = Layout((1.0, 8.0), 25.0, 4.0)
STATIONS = 2
PAPER_EVENTS, PAPER_WAVEFORMS, PAPER_STATIONS = 75_567, 440_655, 13


def waveform(*seed):
    white = np.random.default_rng(seed).standard_normal(LAYOUT.trace)
    lapse_s = (np.arange(LAYOUT.trace) - LAYOUT.slack) / LAYOUT.rate_hz
    spectrum = np.fft.rfft(white * (lapse_s > 0) * np.exp(-lapse_s / 8))
    band = butterworth(np.fft.rfftfreq(LAYOUT.trace, 1 / LAYOUT.rate_hz), LAYOUT.band_hz, True)
    return np.fft.irfft(spectrum * band, LAYOUT.trace)


def cut(events):
    arrays, count = {"problems": np.array([], str)}, len(events)
    for site in range(STATIONS):
        rows = events["family"].items()
        traces = np.array([waveform(site, f) + 0.05 * waveform(site, row, 1) for row, f in rows])
        times_s = np.zeros(count), np.full(count, 5.0)
        windows = prepare(LAYOUT, np.arange(count), *times_s, traces, np.ones(traces.shape, bool))
        arrays |= {f"{site}.{name}": values for name, values in vars(windows).items()}
    return arrays


def run(count, families, trace_memory=False):
    """Return station pairs, CPU seconds and peak bytes of a search whose answer is checked."""
    events = pd.DataFrame({"time": from_ns(np.arange(count) * 10**12)})
    events = events.assign(
        latitude=17.0, longitude=-100.0, depth_km=20.0, family=events.index % families
    )
    comparer = Comparer(RepeatersSettings(), [LAYOUT] * STATIONS, np.arange(STATIONS))
    with tempfile.TemporaryDirectory() as folder:
        work = search.Search(Work(Ranks(), Path(folder)), events, comparer, cut, lambda _: "")
        work.cut_windows()
        if trace_memory:
            tracemalloc.start()
        started = time.process_time()
        totals = work.compare_all()
        seconds, peak = time.process_time() - started, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    planted = [list(range(family, count, families)) for family in range(families)]
    assert totals.sequences() == [rows for rows in planted if len(rows) > 1]
    assert totals.counts[1] == STATIONS * count * (count - 1) // 2
    return totals.counts[1], seconds, peak


def main():
    set_threads(1)
    print(hardware())
    run(8, 2)
    pairs, seconds, _ = run(1024, 900)
    rate = pairs / seconds
    verdict("station pairs a second, one core", rate, at_least=20_000)
    pairs, seconds, _ = run(256, 1)
    verdict("the same when every pair is alike and linked", pairs / seconds, at_least=20_000)

    # Blocks reach their full size at 4,096 events; a lower cap shows the same on a short catalog.
    search.BLOCK_EVENTS = 64, 64
    (few, _, small), (many, _, large) = (run(n, n - 30, trace_memory=True) for n in (256, 1024))
    print(f"peak memory: {small / 1e6:.1f} MB for {few:,} pairs, {large / 1e6:.1f} MB for {many:,}")
    verdict(f"growth of memory with {many / few:.0f} times the pairs", large / small, at_most=1.2)

    each = PAPER_WAVEFORMS / PAPER_STATIONS
    most = PAPER_STATIONS * each * (each - 1) / 2
    print(
        f"{PAPER_EVENTS:,} events, {PAPER_WAVEFORMS:,} waveforms spread evenly over "
        f"{PAPER_STATIONS} stations, every pair within reach: {most:.2g} station pairs, "
        f"{most / rate / 3600:.1f} core hours"
    )


if __name__ == "__main__":
    main()
