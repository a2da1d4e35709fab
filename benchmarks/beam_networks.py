"""The beam for 10, 30 and 100 stations over an area, against release 0.1.1, on one thread.

Both get the same features. The release sums every station for every node and tile, so it is timed
on the start of the record. Times are CPU times, without building the tree.
"""

import time

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter1d

import mpiapp
from benchmarks.harness import ask_release, hardware, verdict
from mpiapp.base.settings import GridSettings
from mpiapp.earth.grid import Grid
from mpiapp.earth.traveltimes import grid_times
from mpiapp.kernels import threads
from mpiapp.kernels.beam import nearest_stations
from mpiapp.synthetic import paper

# 130 x 130 x 50 km, every 2 km, around a network 100 km wide.
GRID = GridSettings(
    latitude=(17.4, 18.57, 0.018), longitude=(-100.1, -98.865, 0.019), depth_km=(5, 55, 2)
)
NEAREST, DECIMATION, FLOOR_SHARE = 10, 2, 0.99
SAMPLES, RELEASE_SAMPLES = 72_000, 4096


def travel_times_s(count):
    """Return P and S times [node, station] to stations scattered over the square."""
    rng = np.random.default_rng(count)
    stations = pd.DataFrame(
        {
            "latitude": rng.uniform(17.535, 18.435, count),
            "longitude": rng.uniform(-99.955, -99.01, count),
            "depth_km": 0.0,
        }
    )
    return [grid_times(paper.MODEL, phase, Grid.from_settings(GRID), stations) for phase in "PS"]


def energies(times_s):
    """Return energy [trace, sample] in 1-2 Hz at 10 Hz: noise, and an event every ten minutes."""
    rng = np.random.default_rng(1)
    noise = paper.band_noise(times_s.shape[1], SAMPLES)
    seconds = np.arange(100) / paper.RATE_HZ
    for origin in rng.integers(0, SAMPLES - 1000, SAMPLES // 6000):
        travel_s, size = times_s[rng.integers(len(times_s))], 40 * rng.lognormal(0, 0.5)
        for trace, delay_s in zip(noise, travel_s, strict=True):
            start = origin + round(delay_s * paper.RATE_HZ)
            trace[start : start + 100] *= 1 + size / delay_s * np.exp(-seconds / 1.5)
    return noise**2


def log_ratios(energy):
    """Return the logarithm of a second's energy over the background, where it is above that."""
    return np.log(np.maximum(uniform_filter1d(energy, 10)[:, ::DECIMATION], 1))


def in_samples(times_s, rate_hz):
    return np.rint((times_s - times_s.min(axis=1, keepdims=True)) * rate_hz).astype(np.int16)


def timed(former, features, tile, floor=-np.inf):
    """Return the best beams, and ps for each node and sample."""
    started = time.process_time()
    found = former.scan(features, tile, floor)
    samples = features.shape[1] - former.latest
    return found, 1e12 * (time.process_time() - started) / samples / Grid.from_settings(GRID).size


def against_release(what, moveouts, features, tile):
    """Check that all stations without a floor give the release's bytes; return its cost."""
    part = features[:, : RELEASE_SAMPLES + moveouts.max()]
    theirs = ask_release("beam", moveouts=moveouts, features=part, tile=tile)
    found, ours_ps = timed(mpiapp.Beamformer(moveouts), part, tile)
    for column, name in zip(found, ("value", "sample", "node"), strict=True):
        assert column.tobytes() == theirs[name].tobytes()
    theirs_ps = 1e12 * theirs["seconds"] / RELEASE_SAMPLES / len(moveouts)
    print(f"  {what}: 0.1.1 takes {theirs_ps:,.0f} ps a node and sample")
    print(f"    the same bytes: {ours_ps:,.1f} ps, {theirs_ps / ours_ps:.1f} times as fast")
    return theirs_ps


def main():
    threads.set_threads(1)
    print(f"Beam: {Grid.from_settings(GRID).size:,} nodes; one thread of {hardware()}")
    mpiapp.Beamformer([[0]]).scan([[1.0]], 1)
    for count in (10, 30, 100):
        print(f"{count} stations")
        p_s, s_s = travel_times_s(count)
        energy = energies(np.hstack([p_s, s_s]))
        against_release("S energy", in_samples(s_s, paper.RATE_HZ), energy[count:], paper.TILE)
        features, tile = log_ratios(energy), paper.TILE // DECIMATION
        moveouts = in_samples(np.hstack([p_s, s_s]), paper.RATE_HZ / DECIMATION)
        theirs_ps = against_release("P and S log ratios", moveouts, features, tile)
        former = mpiapp.Beamformer(moveouts, used=np.tile(nearest_stations(s_s, NEAREST), 2))
        (value, _, node), near_ps = timed(former, features, tile)
        floor = float(np.quantile(value, FLOOR_SHARE))
        (_, _, high), floor_ps = timed(former, features, tile, floor)
        np.testing.assert_array_equal(high, np.where(value >= np.float64(floor), node, -1))
        print(f"    the nearest {NEAREST}: {near_ps:,.1f} ps, {theirs_ps / near_ps:.1f} times")
        print(f"    and the top percent: {floor_ps:,.1f} ps, {theirs_ps / floor_ps:.1f} times")
        if count == 30:
            verdict("  times 0.1.1", theirs_ps / floor_ps, at_least=10)


if __name__ == "__main__":
    main()
