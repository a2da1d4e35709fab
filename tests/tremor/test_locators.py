"""The correlation locators on planted tremor. `pytest -s` prints the figures of docs/tremor.md."""

import numpy as np
import pytest

from mpiapp.synthetic.tremor import tremor_waves
from mpiapp.tremor.arrivals import time_arrivals
from mpiapp.tremor.delays import locate_by_delays
from mpiapp.tremor.likelihood import locate_by_likelihood
from mpiapp.tremor.posterior import Posterior
from mpiapp.tremor.timing import Timing
from tests.tremor.scenes import RULES, Ground, Locating, rings, source_at, stations_at

TRIALS = 60
LOCATORS = {
    "likelihood": lambda volume, window, random: locate_by_likelihood(
        volume, window, RULES, random, 100
    ),
    "delays": lambda volume, window, _: locate_by_delays(volume, window, RULES),
    "pairs": lambda volume, window, random: locate_by_likelihood(
        volume, window, RULES, random, 100, True
    ),
}


@pytest.fixture(scope="module", params=[0.0, 0.5], ids="paths off by {} s".format)
def trials(request):
    """For each locator, misses and stated errors [trial, axis], where each path is a little off."""
    stations, random = rings(), np.random.default_rng(1)
    network, results = Locating(stations), {name: [] for name in LOCATORS}
    truths_km, arrivals_s = [], []

    def waves(*arguments):
        return [(random.normal(delay, request.param), m) for delay, m in tremor_waves(*arguments)]

    for _ in range(TRIALS):
        size = {"duration_s": random.uniform(20, 60), "magnitude": random.uniform(0, 1)}
        source = source_at(*random.uniform([-25, -25, 25], [25, 25, 45]), **size)
        ground = Ground(stations, 300, random).add(random.uniform(70, 200), waves, source)
        window = network.window(ground.envelopes())
        for name, locate in LOCATORS.items():
            (found,) = locate(network.volume, window, random)
            results[name].append([found.point_km - network.point_km(source), found.error_km])
        truths_km.append(network.point_km(source))
        every, times_s = np.ones(len(stations), bool), network.volume.trace(found.point_km)[0]
        arrivals_s.append(time_arrivals(window, times_s, every, every, 0.3))
    starts_km = np.array(results["likelihood"])[:, 0] + truths_km
    timing = Timing.fit(network.volume, starts_km, np.array(arrivals_s), np.zeros(12), False)
    fields = np.array([*map(Posterior(network.volume, timing).locate, arrivals_s)])
    results["arrivals"] = np.stack([fields[:, :3] - truths_km, fields[:, 3:6]], 1)
    return {name: np.swapaxes(rows, 0, 1) for name, rows in results.items()}


@pytest.mark.validation
@pytest.mark.parametrize("name", ["likelihood", "delays", "arrivals"])
def test_epicentres_are_close_and_errors_cover_the_truth(trials, name):
    misses_km, errors_km = trials[name]
    median_km = np.median(np.hypot(*misses_km[:, :2].T))
    once, twice = (np.mean(np.abs(misses_km) < k * errors_km) for k in (1, 2))
    print(f"\n{name}: median {median_km:.2f} km; within 1 error {once:.0%}, 2 errors {twice:.0%}")
    assert median_km <= 2
    assert 0.56 <= once <= 0.80
    assert twice >= 0.86


@pytest.mark.validation
def test_resampling_pairs_understates_errors(trials):
    misses_km, errors_km = trials["pairs"]
    once = np.mean(np.abs(misses_km) < errors_km)
    print(f"\npairs: within 1 error {once:.0%}")
    assert 0 < once < 0.45


@pytest.mark.parametrize("apart_s", [0, 100])
def test_two_sources_100_km_apart_in_one_window(apart_s):
    stations = stations_at([(x, y) for x in range(-90, 91, 30) for y in (-30, 0, 30)])
    network, random = Locating(stations), np.random.default_rng(2)
    sources = source_at(-50, 5, magnitude=0.6), source_at(50, -5, magnitude=0.6)
    misses_km = []
    for _ in range(5):
        ground = Ground(stations, 300, random).add(90, tremor_waves, sources[0])
        window = network.window(ground.add(90 + apart_s, tremor_waves, sources[1]).envelopes())
        found = locate_by_likelihood(network.volume, window, RULES, random, 0)
        points = sorted(location.point_km.tolist() for location in found)
        for point, source in zip(points, sources, strict=True):
            misses_km.append(np.hypot(*(point - network.point_km(source))[:2]))
    print(f"\ntwo sources {apart_s} s apart: at most {max(misses_km):.1f} km off")
    assert max(misses_km) < 10


@pytest.mark.parametrize("name", ["likelihood", "delays"])
def test_a_wrong_clock_and_a_dead_station_are_left_out(name):
    stations, random, source = rings(), np.random.default_rng(3), source_at(8, -12, duration_s=20)
    network = Locating(stations)
    values = Ground(stations, 300, random).add(130, tremor_waves, source).envelopes()
    values[5], values[7] = np.roll(values[5], 22, -1), 1e-8
    (found,) = LOCATORS[name](network.volume, network.window(values), random)
    assert np.flatnonzero(found.weights.sum(1) == 0).tolist() == [5, 7]
    assert np.hypot(*(found.point_km - network.point_km(source))[:2]) < 2


@pytest.mark.parametrize("name", ["likelihood", "delays"])
def test_a_line_of_stations_admits_its_blind_direction(name):
    stations = stations_at([(0, y) for y in range(-50, 51, 10)])
    network, random = Locating(stations), np.random.default_rng(4)
    values = Ground(stations, 300, random).add(130, tremor_waves, source_at(12, 7)).envelopes()
    (found,) = LOCATORS[name](network.volume, network.window(values), random)
    assert found.point_km[1] == pytest.approx(7, abs=2)
    assert found.error_km[0] > 10 > 5 * found.error_km[1]
