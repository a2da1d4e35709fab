"""Arrival times, the probability of places and what a catalog teaches, on exact inputs."""

import numpy as np
import pytest

from mpiapp.earth.raster import Raster
from mpiapp.tremor.arrivals import time_arrivals
from mpiapp.tremor.cleaning import has_neighbours
from mpiapp.tremor.depths import LAYERS, Band, Slab
from mpiapp.tremor.posterior import FIELDS, Posterior, ellipse
from mpiapp.tremor.stretches import Profiles
from mpiapp.tremor.timing import Timing
from tests.tremor.scenes import Locating, rings, stations_at


@pytest.fixture(scope="module")
def ring():
    return Locating(rings())


@pytest.fixture(scope="module")
def line():
    return Locating(stations_at([(0, y) for y in range(-55, 56, 10)])).volume


def plain(scatter_s):
    return Timing(np.zeros(12), scatter_s, np.zeros((12, 12)), np.empty((0, 12)))


def arrivals(volume, points_km, late_s):
    times_s = volume.trace(np.asarray(points_km, float))[0] + late_s
    return np.stack([times_s + 100, np.zeros_like(times_s)], -2)


def test_pulses_are_timed_within_their_stated_errors(ring):
    random, every, shares = np.random.default_rng(0), np.ones(12, bool), []
    for _ in range(20):
        true_s = random.uniform(0, 10, 12)
        pulses = np.exp(-0.5 * ((np.arange(300) - 140 - true_s[:, None, None]) / 6) ** 2)
        window = ring.window(1 + pulses + random.normal(0, 0.1, (12, 3, 300)))
        times_s, errors_s = time_arrivals(
            window, true_s + random.normal(0, 1, 12), every, every, 0.3
        )
        shares.append((times_s - true_s - np.mean(times_s - true_s)) / errors_s)
    assert 0.7 < np.std(shares) < 1.3


@pytest.mark.parametrize("seed", range(3))
def test_the_cells_give_the_moments_of_a_fine_grid(ring, line, seed):
    random = np.random.default_rng(seed)
    for volume, reach_km in ((ring.volume, 14), (line, 100)):
        truth_km = random.uniform([-10, -10, 30], [10, 10, 40])
        observed = arrivals(volume, truth_km, random.normal(0, 0.4, 12))
        low, high = np.clip(truth_km + np.outer([-1, 1], [reach_km, 14, 30]), *volume.bounds_km)
        nodes_km = low + (high - low) * (np.indices((50, 40, 40)).reshape(3, -1).T + 0.5) / [
            50,
            40,
            40,
        ]
        misfit = 12 * np.var(observed[0] - volume.trace(nodes_km)[0], axis=1) / 0.5**2
        weights = (1 + misfit / 16) ** (-(16 + 11) / 2)
        found = Posterior(volume, plain(0.5)).locate(observed)
        errors_km = np.sqrt(np.average((nodes_km - found[:3]) ** 2, 0, weights))
        assert found[3:6] == pytest.approx(errors_km, rel=0.2)
        assert found[1] == pytest.approx(np.average(nodes_km[:, 1], None, weights), abs=0.3)


def test_a_slab_leaves_a_line_of_stations_a_place_and_its_mirror(line):
    flat = Raster(np.array([10.0, 30]), np.array([-110.0, -90]), np.full((2, 2), 30.0))
    posterior = Posterior(line, plain(0.2), Slab.under(line, flat, 2.0))
    found = dict(zip(FIELDS, posterior.locate(arrivals(line, [22, 5, 30], 0)), strict=True))
    assert sorted([found["east_km"], found["mirror_east_km"]]) == pytest.approx([-22, 22], abs=2)
    assert found["mirror_probability"] == pytest.approx(0.5, abs=0.1)
    assert found["own_error_km"] < 5 < 25 < found["east_error_km"]


def test_scatter_and_delays_are_learned(ring):
    random = np.random.default_rng(1)
    points_km, delays_s = (
        random.uniform([-45, -45, 25], [45, 45, 45], (60, 3)),
        random.normal(0, 1, 12),
    )
    observed = arrivals(ring.volume, points_km, random.normal(delays_s, 0.3, (60, 12)))
    observed[::7, :, 3] = np.nan
    timing = Timing.fit(ring.volume, points_km + 3, observed, np.zeros(12), learn=True)
    assert timing.scatter_s == pytest.approx(0.3, rel=0.2)
    assert np.std(timing.delays_s - delays_s) < 0.2
    given = Timing.fit(ring.volume, points_km, observed, delays_s, learn=False)
    assert given.scatter_s == pytest.approx(0.3, rel=0.2)


def test_the_band_of_depths_is_narrow_only_if_sources_agree():
    random, layers = np.random.default_rng(2), np.arange(LAYERS)

    def spread(centres):
        shares = Band.fit(np.exp(-0.5 * ((layers - centres[:, None]) / 4) ** 2)).shares
        return np.sqrt(shares @ (layers - shares @ layers) ** 2)

    assert spread(random.normal(12, 4, 60)) < 4 < 7 < spread(random.uniform(0, LAYERS, 60))
    assert Band.fit(np.ones((3, LAYERS))) is None


def test_an_ellipse_and_the_neighbours_along_it():
    along = np.array([np.sin(np.radians(60)), np.cos(np.radians(60))])
    covariance = 399 * np.outer(along, along) + np.eye(2)
    assert ellipse(*np.sqrt(covariance.diagonal()), covariance[0, 1]) == pytest.approx((20, 1, 60))
    places_km = np.array([[0, 0], 40 * along, 40 * along[::-1] * [1, -1]])
    near = has_neighbours(np.arange(3.0), places_km, 10, 5, 1, np.array([covariance] * 3))
    assert near.tolist() == [True, True, False]


def test_overlapping_stretches_count_each_second_once():
    power = np.ones(500)
    power[[100, 320]], power[195:206] = 9, 0
    spans = (0, 300), (150, 400), (300, 500), (100, 200), (700, 710)
    parts = [power[a:b] if b <= 500 else np.ones(10) for a, b in spans]
    profiles = Profiles(np.array(spans)[:, 0], np.array([100, 320, 320, 150, 705]), parts)
    chains = list(profiles.chains(np.arange(5), lambda a, b: 3 not in (a, b), 30))
    assert sorted(map(sorted, chains)) == [[0, 1, 2], [3], [4]]
    edges, sums = profiles.share_out([0, 1, 2], np.array([0, 1]), 1.0)
    assert edges.tolist() == [0, 200, 500]
    assert sums == pytest.approx([power[:200].sum(), power[200:].sum()])
