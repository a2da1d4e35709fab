"""The verb `bench`: one core's rates, kept for `check` to predict a run's time."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from mpiapp.base.settings import DataSettings
from mpiapp.io.traces import Processing
from mpiapp.kernels import rates, threads
from mpiapp.kernels.bank import Bank, live_windows
from mpiapp.kernels.beam import Beamformer
from mpiapp.kernels.matched_filter import find_peaks
from mpiapp.kernels.simd import LANES
from mpiapp.parallel.ranks import Ranks
from mpiapp.store.atomic import write_text
from mpiapp.synthetic import paper
from mpiapp.workflow.job import Job


def bench() -> None:
    """Measure, print and store the rates."""
    threads.set_threads(1)
    print(f"One core, vectors of {LANES} floats", flush=True)
    measured = rates.Rates(_read_ns(), _beam_ns(), _match_ns())
    samples = 835 * paper.DAY_SAMPLES
    paper_s = measured.seconds(
        300 * samples, rates.BEAM_NODES, rates.BEAM_TRACES, samples, 2 * 1120 * 15 * samples
    )
    print(
        f"  reading         {measured.read_ns:9.1f} ns a raw sample (100 Hz Steim-2 to filtered "
        "10 Hz)"
    )
    print(
        f"  beam            {measured.beam_ns:9.0f} ns a sample (750,000 nodes, 10 stations, noise)"
    )
    print(f"  matched filter  {measured.match_ns:9.2f} ns a template, channel and sample")
    print(
        f"At these rates, the 835 days of Frank et al. 2014 take {paper_s / 3600:.1f} core hours."
    )
    try:
        write_text(rates.rates_path(), measured.to_json())
        print(f"`mpiapp check` will use {rates.rates_path()}")
    except (OSError, RuntimeError) as error:
        print(f"The rates are not kept: {error}")


def _best_ns(work: Callable[[], object]) -> float:
    """The first of the three runs also compiles."""
    times = []
    for _ in range(3):
        started = time.perf_counter_ns()
        work()
        times.append(time.perf_counter_ns() - started)
    return min(times)


def _read_ns() -> float:
    with tempfile.TemporaryDirectory() as name:
        folder = paper.write_archive(Path(name), days=1, stations=1).parent
        data = DataSettings(waveforms=folder / "archive", stations=folder / "stations.xml")
        network = Job(Ranks(), None, data).subject.network
        processing = Processing(paper.RATE_HZ, (1, 2))
        day_ns = _best_ns(lambda: network.read(network.start_ns, network.end_ns, processing))
        return day_ns / (3 * 8_640_000)


def _beam_ns() -> float:
    former, samples = Beamformer(paper.moveouts()), 60_000
    energy = paper.band_noise(rates.BEAM_TRACES, samples + former.latest) ** 2
    return _best_ns(lambda: former.scan(energy, paper.TILE)) / samples


def _match_ns() -> float:
    rng, data = np.random.default_rng(0), paper.band_noise(15, paper.DAY_SAMPLES // 4)
    bank = Bank.of(
        rng.standard_normal((256, 15, 160)),
        np.tile(np.arange(15), (256, 1)),
        rng.integers(0, 150, (256, 15)),
    )
    live = live_windows(np.ones(data.shape, bool), 160)
    return _best_ns(lambda: find_peaks(data, live, bank, 4.5)) / (256 * data.size)
