"""Time the source workflow on as many events as Farge et al. (2020) selected.

One day of 4 stations at 100 Hz holds 3,500 planted events of 100 families. The first run fills the
cache of Green's functions; the second keeps that cache alone, and goes from files to report.
"""

import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import mpiapp
from benchmarks.harness import best_time_s, hardware, verdict
from mpiapp.signal.multitaper import multitaper_psd
from tests.source import planted

EVENTS = 3500
FAMILIES = 100
STATIONS = {name: planted.STATIONS[name] for name in "BCDE"}
# Every event is to be measured, so no channel is rejected for being too clear, or too weak.
SETTINGS = [
    "source.impulsivity=[0, 1]",
    "source.min_amplitude_quantile=0",
    "source.max_amplitude_m_s=1",
]


def time_workflow(folder: Path) -> None:
    """Plant, run, check the catalog against what was planted, and print the time."""
    random = np.random.default_rng(0)
    places = random.uniform([17.95, -99.65, 39], [18.15, -99.45, 43], (FAMILIES, 3))
    families = pd.DataFrame(places, columns=["latitude", "longitude", "depth_km"])
    families["family"] = [f"F{number}" for number in range(FAMILIES)]
    moments_nm = 10 ** random.uniform(11.5, 12.7, EVENTS)
    events = planted.schedule(moments_nm, 3.5 * (moments_nm / 1e12) ** -0.1, families, 24.0)
    path = planted.write_archive(folder, events, 3e-8, families, STATIONS, rate_hz=100)
    config = mpiapp.load_config(path, SETTINGS)
    started = time.perf_counter()
    mpiapp.run(config, folder / "run")
    print(f"With the Green's functions to compute: {time.perf_counter() - started:.1f} s")
    for checkpoints in (folder / "run" / "work").iterdir():
        if checkpoints.is_dir() and checkpoints.name != "greens":
            shutil.rmtree(checkpoints)
    started, started_cpu = time.perf_counter(), time.process_time()
    run = mpiapp.run(config, folder / "run")
    seconds, cpu_s = time.perf_counter() - started, time.process_time() - started_cpu
    found = run.catalogs["source_parameters"]
    fits = run.catalogs["source_scaling"].set_index("estimator")["exponent"]
    assert len(found) == EVENTS and found["channels"].min() >= 10
    errors = np.abs(np.log10(found["moment_nm"] / moments_nm)) / 1.5
    print(f"Mw within 0.1: {np.mean(errors < 0.1):.2%} of the events; worst {errors.max():.3f}")
    assert np.mean(errors < 0.1) > 0.99
    assert abs(fits["brune"] - 0.1) < 0.05
    channels = found["channels"].median()
    print(f"With them cached: {cpu_s:.1f} s of CPU")
    verdict(f"{EVENTS:,} events x {channels:g} channels, files to report (s)", seconds, at_most=120)


def time_multitaper() -> None:
    """Compare with the multitaper package, given its tapers."""
    from multitaper import MTSpec

    windows = np.random.default_rng(0).normal(size=(500, 100))
    first = MTSpec(windows[0], 4, dt=0.05, nfft=100)

    def theirs() -> list[np.ndarray]:
        tapers = {"vn": first.vn, "lamb": first.lamb}
        return [MTSpec(x, 4, dt=0.05, nfft=100, **tapers).spec[1:50, 0] for x in windows]

    np.testing.assert_allclose(multitaper_psd(windows, 20)[:, 1:50] / 2, theirs(), rtol=1e-3)
    ratio = best_time_s(theirs) / best_time_s(lambda: multitaper_psd(windows, 20))
    print(f"Multitaper spectra: {ratio:.0f} times as fast as the multitaper package")


if __name__ == "__main__":
    print(hardware())
    time_multitaper()
    with tempfile.TemporaryDirectory() as scratch:
        time_workflow(Path(scratch))
