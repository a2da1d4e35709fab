"""The science functions against closed forms and plain loops."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiapp.base.times import from_ns
from mpiapp.earth.geometry import LocalFrame
from mpiapp.earth.grid import Grid
from mpiapp.earth.traveltimes import point_times
from mpiapp.earth.velocity import VelocityModel
from mpiapp.earth.volume import search_grid
from mpiapp.tremor import cleaning, clusters, energy, envelopes, labels, pairs, search, spectra
from mpiapp.tremor.rays import RayTable
from mpiapp.tremor.settings import LabelSettings
from tests.tremor.scenes import Locating, rings, stations_at

seeds = st.integers(0, 2**32 - 1)


def test_the_envelope_of_a_sine_is_its_rms_and_the_low_pass_halves_its_corner():
    times_s = np.arange(0, 100, 1 / 32)
    steady = envelopes.envelope(3 * np.sin(2 * np.pi * 5 * times_s), 32, 0.2, 32)
    assert steady[5:-5] == pytest.approx(3 / np.sqrt(2), rel=1e-3)
    wave = envelopes.low_pass(np.cos(2 * np.pi * 0.2 * times_s), 32, 0.2, 32)
    assert wave[5:-5] == pytest.approx(0.5 * np.cos(2 * np.pi * 0.2 * np.arange(5, 95)), abs=1e-3)


def test_a_spike_does_not_ring_and_a_gap_stays_local():
    samples = np.ones(3200)
    samples[800], samples[2400] = 1e7, np.nan
    smooth = envelopes.envelope(samples, 32, 0.2, 32)
    assert np.flatnonzero(np.isnan(smooth[5:-5])).tolist() == list(range(67, 75))
    assert np.nanmin(smooth) == pytest.approx(1)


def test_clock_errors_grow_from_each_synchronization():
    drifts = np.array([[0, 100e9, 2.0], [200e9, 300e9, -1.0]])
    times_ns = np.array([-50, 50, 150, 250]) * 1e9
    assert envelopes.clock_error_s(times_ns, drifts) == pytest.approx([0, 1, 3, -0.5])
    moved = envelopes.advance(np.sin(np.arange(60.0) / 3)[None], np.full(60, 1.4))[0]
    assert moved[5:50] == pytest.approx(np.sin((np.arange(5, 50) + 1.4) / 3), abs=1e-3)
    assert np.isnan(moved[-1])


@given(seeds, st.integers(30, 90))
def test_correlations_equal_a_plain_loop(seed, size):
    random = np.random.default_rng(seed)
    raw = 1e4 + random.random((4, size))
    channels, reach = np.array([[0, 1], [3, 2], [1, 3]]), random.integers(1, 12, 3)
    curves, peaks, _ = pairs.lagged_products(pairs.normalize(raw), channels, reach)
    for curve, peak, (a, b), most in zip(curves, peaks, channels, reach, strict=True):
        lags = np.arange(-most, most + 1)
        plain = [np.corrcoef(raw[a], np.roll(raw[b], -lag))[0, 1] for lag in lags]
        assert curve[curve.size // 2 + lags] == pytest.approx(plain, abs=1e-5)
        assert peak >= max(plain) - 1e-5


def test_a_pulse_is_timed_between_samples():
    pulses = np.exp(-0.5 * ((np.arange(300) - np.array([[140], [147.3]])) / 15) ** 2)
    lag = pairs.lagged_products(pairs.normalize(pulses), np.array([[0, 1]]), np.array([20]))[2]
    assert lag == pytest.approx([7.3], abs=0.01)


def test_horizontals_are_used_or_else_the_vertical():
    values = np.ones((5, 3, 300))
    values[1, 1:] = values[2, 2] = values[3, 1:, 100:200] = np.nan
    expected = [[0, 1, 1], [1, 0, 0], [0, 1, 0], [1, 0, 0], [0, 1, 1]]
    assert pairs.usable_channels(values).tolist() == expected
    assert pairs.usable_channels(values, vertical=True).tolist() == [[1, 0, 0]] * 5
    values[..., 90:] = np.nan
    assert not pairs.usable_channels(values).any()


def test_no_pairs_inside_a_mini_array_or_beyond_the_limit():
    links = Locating(stations_at([(0, 0), (0.3, 0), (0, 0.4), (30, 0), (120, 10)])).links
    assert links.ends.tolist() == [[0, 3], [1, 3], [2, 3], [3, 4]]
    assert links.site.tolist() == [0, 0, 0, 3, 4]


@pytest.mark.parametrize("centre", [(18, -99.5), (-40, 179.9), (60, 10)])
def test_times_and_gradients_in_a_layered_model(centre):
    model = VelocityModel(*np.array([[0, 30, 30], [5, 6.5, 8], [2.9, 3.7, 4.5], [2.6, 2.9, 3.3]]))
    stations = rings(frame=LocalFrame(*centre), depth_km=2.0)
    volume = RayTable.build(search_grid(stations, None), stations, model)
    points = np.random.default_rng(0).uniform([-60, -60, 5], [60, 60, 65], (30, 3))
    latitude, longitude = volume.frame.to_degrees(*points[:, :2].T)
    sources = {"latitude": latitude, "longitude": longitude, "depth_km": points[:, 2]}
    times_s, gradients = volume.trace(points)
    assert times_s == pytest.approx(point_times(model, "S", sources, stations), abs=0.06)
    for axis, nudge in enumerate(1e-6 * np.eye(3)):
        slope = (volume.trace(points + nudge)[0] - times_s) / 1e-6
        assert gradients[..., axis] == pytest.approx(slope, abs=1e-4)


def test_a_fine_grid_only_lends_its_box():
    fine = Grid(np.linspace(17.1, 19.08, 100), np.linspace(-100.7, -98.2, 100), np.arange(5.0, 80))
    coarse = search_grid(rings(), fine)
    assert coarse.size < fine.size / 100
    for axis in ("latitude", "longitude", "depth_km"):
        assert getattr(coarse, axis)[[0, -1]] == pytest.approx(getattr(fine, axis)[[0, -1]])


@pytest.fixture(scope="module")
def ring():
    return Locating(rings())


@given(seed=seeds)
def test_scan_and_climb_find_the_source_of_exact_delays(ring, seed):
    volume, ends = ring.volume, ring.links.ends
    truth = np.random.default_rng(seed).uniform([-40, -40, 15], [40, 40, 55])
    exact_s = volume.trace(truth)[0]
    lags_s = np.arange(-40.0, 41)
    curves = search.Curves(-((lags_s - np.diff(exact_s[ends])) ** 2), ends, 1.0)
    heights = search.scan(volume, curves, np.ones(len(ends)), favour_near=True)
    node = volume.nodes_km[7, 11, 1]
    near = (np.linalg.norm(node - volume.stations_km, axis=1) ** -2)[ends].prod(1)
    delays_s = np.diff(volume.trace(node)[0][ends])[:, 0]
    plain = [np.interp(d, lags_s, curve) for d, curve in zip(delays_s, curves.values, strict=True)]
    assert heights[7, 11, 1] == pytest.approx(np.average(plain, weights=near), rel=0.02, abs=0.1)
    found = search.climb(volume, curves, np.ones(len(ends)), search.summits(volume, heights, 1)[0])
    assert found == pytest.approx(truth, abs=0.05)


def test_energy_of_a_gaussian_burst():
    times_s, sigma_s, peak_w = np.arange(900.0), 12.0, 5e3
    distances_m, delays = np.array([4e4, 9e4]), np.array([11.3, 25.4])
    watts = peak_w * np.exp(-0.5 * ((times_s - 400 - delays[:, None]) / sigma_s) ** 2)
    speeds = np.sqrt(watts / (4 * np.pi * 3000 * 2800)) / distances_m[:, None]
    power = energy.source_power(speeds, np.array([0.7, 0.3]), delays, distances_m, 850)
    for window in ((250, 550), (90, 390)):
        burst = energy.find_burst(power, *window, 1.0, subtract_background=True)
        assert burst.peak == 400
        assert burst.end - burst.start == pytest.approx(2 * sigma_s * np.sqrt(np.log(16)), 0.01)
        assert energy.radiated(burst.peak_power, 3000, 2.8) == pytest.approx(peak_w, 0.01)
        # A Gaussian holds erf(sqrt(ln 4)) of its area above a quarter of its peak.
        joules = 0.9041 * peak_w * sigma_s * np.sqrt(2 * np.pi)
        assert energy.radiated(burst.integral, 3000, 2.8) == pytest.approx(joules, 0.02)
    assert energy.energy_magnitude(10**7.4) == pytest.approx(2)


def test_the_high_ratio_of_two_tones_in_noise():
    times_s = np.arange(0, 300, 0.01)
    tones = 2 * np.sin(2 * np.pi * 4 * times_s) + np.sin(2 * np.pi * 15 * times_s)
    samples = tones * (abs(times_s - 150) < 30) + np.random.default_rng(0).normal(0, 0.1, 30_000)
    hz, power = spectra.event_and_noise(samples[None], 100, (130, 170), (2, 8))
    assert spectra.band_power(hz, power, np.array([2, 8]))[0] == pytest.approx(2, 0.02)
    assert spectra.high_ratio(hz, power, (2, 8), (10, 30)) == pytest.approx(0.25, 0.03)
    assert np.isnan(spectra.high_ratio(hz, power, (2, 8), (10, 8)))


def test_catalog_arrivals():
    quakes = pd.DataFrame(
        [(0, 0.3, 0, 10, 2.0), (2000, 9, 0, 10, 2.0), (5000, 18, 0, 10, 6.5)],
        columns=["time", "latitude", "longitude", "depth_km", "magnitude"],
    ).assign(time=lambda table: from_ns(table["time"] * 10**9))
    # The near one's S; a minute on; the small far one's S; the large one's P; its T phase.
    rows = pd.DataFrame({"time": from_ns(np.array([1, 70, 2270, 5250, 6340]) * 10**9)}).assign(
        travel_s=9.0,
        station_latitude=0.0,
        station_longitude=0.0,
        apparent_speed_km_s=8.0,
        plane_misfit_ratio=2.0,
        high_ratio=[0, 0, 0, 0, 0.5],
        duration_s=30.0,
        concentration=0.3,
    )
    direct, acoustic = labels.catalog_arrivals(rows, quakes)
    found = labels.classify(rows, direct, acoustic, LabelSettings())[0]
    assert found.tolist() == ["earthquake", "tremor", "tremor", "earthquake", "T phase"]
    quiet = labels.classify(rows.assign(high_ratio=0.0), direct, acoustic, LabelSettings())[0]
    assert quiet[-1] == "tremor"


def test_windows_merge_but_simultaneous_sources_do_not():
    spans_s = np.array([[100, 130], [100, 130], [102, 131], [99, 128], [110, 130], [300, 320.0]])
    places_km = np.array([[0, 0], [100, 0], [1, 0], [98, 0], [-60, 0], [0, 0.0]])
    window, offset = np.array([0, 0, 1, 1, 2, 1]), np.array([0.7, 0.7, 0.3, 0.3, 1.1, 0.5])
    leader = cleaning.merge_windows(spans_s, places_km, window, offset, 40)
    assert leader.tolist() == [2, 3, 2, 3, 2, 5]


@given(seeds, st.integers(0, 60), st.integers(0, 3))
def test_the_neighbour_rule_equals_a_plain_count(seed, count, needed):
    random = np.random.default_rng(seed)
    times, places = np.sort(random.uniform(0, 5, count)), random.uniform(0, 40, (count, 2))
    near = np.linalg.norm(places[:, None] - places, axis=-1) <= 10
    plain = (near & (abs(times[:, None] - times) <= 1)).sum(1) - 1 >= needed
    assert cleaning.has_neighbours(times, places, 10, 1, needed).tolist() == plain.tolist()


@pytest.mark.parametrize(
    ("region", "expected"),
    [
        ([(-90, -180), (17.35, 180)], [1, 0, 1, 1]),
        ([(-5, 179), (5, -179)], [0, 0, 1, 1]),
        ([(-5, 179), (-5, -179), (5, 179)], [0, 0, 1, 0]),
        ([(17.5, 260), (19, 261)], [0, 1, 0, 0]),
    ],
)
def test_excluded_regions(region, expected):
    latitude, longitude = np.array([17, 18, -3, 3.0]), np.array([-99.5, -99.5, -179.9, -179.5])
    assert cleaning.in_regions(latitude, longitude, [region]).tolist() == expected


def test_silhouette_by_hand():
    points = np.array([[0.0, 0], [2, 0], [10, 0]])
    assert clusters.silhouette(points, np.array([0, 0, 1])) == pytest.approx((8 / 10 + 6 / 8) / 3)


@pytest.mark.parametrize("count", [1, 2, 4])
def test_the_number_of_clusters_is_found(count):
    random = np.random.default_rng(count)
    planted = np.repeat(np.arange(count), 40)
    places = np.c_[30 * planted, planted % 2 * 25] + random.normal(0, 3, (planted.size, 2))
    assert clusters.choose_clusters(places, 8, 0.5, random)[0].tolist() == (planted + 1).tolist()


def test_recurrence_and_density():
    days = (np.array([0, 31, 60, 90])[:, None] + [0, 0.2, 1.1]).ravel()
    assert clusters.recurrence(days, 2) == (4, 30)
    cells, counts, denser = clusters.density(
        np.repeat([[1.0, 1], [3, 1], [-1, 5]], [6, 3, 1], 0), 2
    )
    assert cells.tolist() == [[-1, 5], [1, 1], [3, 1]]
    assert (counts.tolist(), denser.tolist()) == ([1, 6, 3], [0.9, 0, 0.6])
