"""Each step against a plain loop, a dense solution or planted truth."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiapp.earth.geometry import LocalFrame, distance_km
from mpiapp.earth.raster import Raster
from mpiapp.geodesy import cleaning
from mpiapp.geodesy.catalog import scaling
from mpiapp.geodesy.correlation import match_template, scan, station_weights, weighted_correlation
from mpiapp.geodesy.events import merge_overlapping
from mpiapp.geodesy.fault import from_grid, from_planes
from mpiapp.geodesy.history import fit_history
from mpiapp.geodesy.noise import draw_noise, fit_power_law
from mpiapp.geodesy.offsets import OffsetNoise, fit_slip
from mpiapp.geodesy.settings import Plane
from mpiapp.geodesy.stack import fit_duration, weighted_stack


def ramp(days, middle, duration):
    return (1 - np.cos(np.pi * np.clip((np.arange(days) - middle) / duration + 0.5, 0, 1))) / 2


@given(st.integers(0, 1000), st.integers(3, 15))
def test_scan_equals_a_plain_loop_over_equations_1_to_6(seed, half):
    random = np.random.default_rng(seed)
    mm, offsets = random.normal(size=(6, 2, 60)), random.normal(size=(3, 6, 2)) ** 3
    fast = weighted_correlation(station_weights(offsets, 0.1), match_template(mm, 2 * half, 1), 1)
    slip = (1 - np.cos(np.pi * np.arange(2 * half + 1) / (2 * half))) / 2
    for patch, day in [(0, half), (1, 30), (2, 59 - half)]:
        total = weights = 0.0
        for station, component in np.ndindex(6, 2):
            weight = abs(offsets[patch, station, component]) / np.abs(offsets[patch]).max()
            if weight > 0.1:
                w = np.diff(offsets[patch, station, component] * slip)
                d = np.diff(mm[station, component, day - half : day + half + 1])
                total += weight * (w @ d) / np.sqrt((w @ w) * (d @ d))
                weights += weight
        assert fast[patch, day] == pytest.approx(total / weights, abs=1e-6)


def test_a_perfect_match_is_one_and_needs_four_active_stations():
    offsets = np.array([[[1.0, -2], [0.5, 1], [-1, 0.3], [2, 2], [0.1, 0.1]]])
    mm = offsets[0, ..., None] * ramp(200, 100, 30)
    weights = station_weights(offsets, 0.1)
    found = scan(weights, match_template(mm, 30, 0.7), 4, 0.15)
    assert found.correlation[100] == pytest.approx(1, abs=1e-5)
    assert np.flatnonzero(found.peaks).tolist() == [100]
    # The fifth station is below the cut, so it cannot stand in.
    mm[0, :, 50:150] = np.nan
    assert not scan(weights, match_template(mm, 30, 0.7), 4, 0.15).correlation[50:150].any()


def test_missing_days_hardly_raise_the_noise_of_the_correlation():
    random = np.random.default_rng(0)
    mm = random.normal(size=(20, 2, 2000))
    holed = np.where(random.random((20, 1, 2000)) < 0.1, np.nan, mm)
    whole, gappy = (match_template(series, 30, 0.7).correlation.std() for series in (mm, holed))
    assert gappy == pytest.approx(whole, rel=0.15)


def test_cleaning_leaves_slow_slip_and_gaps_and_nothing_else():
    day = np.arange(2500)
    noise = np.random.default_rng(0).normal(0, 0.5, (2, day.size))
    signal = 5 * ramp(day.size, 500, 20)
    mm = noise + signal + 0.08 * day + 3 * np.sin(2 * np.pi * day / 365.25 + 1) + 20 * (day > 600)
    mm += 150 * (day > 1700) + 30 * np.log1p(np.maximum(day - 1700, 0) / 30)
    mm[0, [90, 1200]] += 40
    mm[:, 900:930], mm[:, 930:960] = np.nan, 0
    cleaned = cleaning.clean(mm, [600, 1700], [(1700, 3), (1700, 30)])
    gaps = np.flatnonzero(np.isnan(cleaned[0]))
    assert {90, 600, 1200, 1700, *range(900, 960)} <= set(gaps) and gaps.size < 70
    left = cleaned - noise - signal
    assert np.nanmax(np.abs(left[:, 30:] - left[:, :-30])) < 1.2


def test_twins_are_one_site_and_fill_each_other_without_a_jump():
    sites = cleaning.group_sites(
        np.array([19, 19.00001, 19.1]), np.zeros(3), np.array([5, 9, 7]), 0.5
    )
    assert [site.tolist() for site in sites] == [[1, 0], [2]]
    truth = np.tile(ramp(300, 200, 20), (2, 1))
    main = np.where(np.arange(300) < 150, truth, np.nan)
    assert cleaning.fill_from_twin(main, truth + 7) == pytest.approx(truth)


@pytest.mark.parametrize("duration", [4, 20, 39])
def test_stack_gives_duration_and_offset_while_stations_come_and_go(duration):
    weights = np.array([[1.0, -0.5], [0.4, 0.8], [-0.7, 0.2]])
    history = 6 * ramp(240, 120, duration) - 0.02 * np.minimum(np.arange(240), 120 - duration / 2)
    mm = weights[..., None] * history + np.array([[50.0, -9], [3, 20], [-30, 0]])[..., None]
    mm[0, :, 135:] = mm[1, :, :90] = np.nan
    fit = fit_duration(weighted_stack(mm, weights), 120.0, 30, 60)
    assert fit.duration_days == duration
    expected = 6 * (weights**2).sum() / np.abs(weights).sum()
    assert fit.offset_mm == pytest.approx(expected, rel=1e-4)


def test_slip_fit_equals_least_squares_with_the_dense_covariance():
    random = np.random.default_rng(0)
    noise = OffsetNoise(random.uniform(0.5, 2, (7, 2)), np.array([0.8, 1.5]))
    responses, offsets = random.normal(size=(4, 7, 2)), random.normal(size=(7, 2))
    covariance = np.diag(noise.station_mm.ravel() ** 2)
    covariance += np.kron(np.ones((7, 7)), np.diag(noise.common_mm**2))
    g, inverse = responses.reshape(4, -1), np.linalg.inv(covariance)
    power = np.diag(g @ inverse @ g.T)
    slip, error = fit_slip(responses, offsets, noise.station_mm**-2, noise)
    assert slip == pytest.approx(g @ inverse @ offsets.ravel() / power, rel=1e-5)
    assert error == pytest.approx(power**-0.5, rel=1e-5)


@pytest.mark.parametrize("index", [0.0, 0.42, 1.0])
def test_drawn_noise_has_its_spectrum_and_the_fit_finds_it_through_gaps(index):
    random = np.random.default_rng(0)
    mm = draw_noise(np.full(40, 2.0), np.full(40, index), 1000, random)
    assert mm.std() == pytest.approx(2, rel=0.05)
    power = (np.abs(np.fft.rfft(mm)) ** 2).mean(axis=0)[1:-1]
    assert -np.polyfit(np.log(np.arange(1, 500)), np.log(power), 1)[0] == pytest.approx(
        index, abs=0.03
    )
    deviation, fitted = fit_power_law(np.where(random.random(mm.shape) < 0.2, np.nan, mm))
    assert (deviation.mean(), fitted.mean()) == pytest.approx((2, index), abs=0.1)


def test_the_history_equals_least_squares_with_the_dense_covariance_and_ignores_a_gaps_jump():
    random = np.random.default_rng(0)
    day = np.delete(np.arange(150), [7, 60, *range(110, 130)])
    lag = np.abs(day[:, None] - day)
    covariance = 50 - (2 * (lag > 0) + 0.5 * np.log1p(lag) + 0.02 * lag) / 2
    shape = ramp(150, 64, 18)[day]
    series = 9 * shape + 0.1 * day + 80 * (day > 120) + random.normal(size=day.size)
    terms, inverse = np.column_stack([shape, day, day < 120, day > 120]), np.linalg.inv(covariance)
    errors = np.linalg.inv(terms.T @ inverse @ terms)
    variogram = np.array([2, 0.5, 0.02])
    held = fit_history(day, series, variogram, np.array([64.0]), np.array([18.0]), 15)
    assert held.size == pytest.approx((errors @ terms.T @ inverse @ series)[0], rel=1e-4)
    assert held.size_error == pytest.approx(errors[0, 0] ** 0.5, rel=1e-4)
    free = fit_history(day, series, variogram, np.arange(50.0, 71), np.geomspace(1, 60, 20), 15)
    assert free.middle_day == pytest.approx(64, abs=1.5)
    assert abs(free.duration_days - 18) <= 2 * free.duration_error_days <= 10


def test_weak_detections_join_an_event_but_do_not_chain_two():
    durations = {160: 20, 100: 20, 125: 40, 140: 30, 400: 5}

    def fit(day):
        return SimpleNamespace(ramp=SimpleNamespace(middle_day=day, duration_days=durations[day]))

    events = merge_overlapping(np.array(list(durations)), fit, 15)
    assert [members.tolist() for _, members in events] == [[100, 125], [160, 140], [400]]


def test_scaling_finds_the_slope_of_ordinary_earthquakes():
    laws = scaling(np.array([6.0, 7, 8]), 10 ** np.array([0.5, 1, 1.5])).set_index("law")
    assert laws["slope"]["free"] == pytest.approx(1 / 3)
    assert laws["log10_scatter"]["fast"] < 1e-9 < laws["log10_scatter"]["slow"]


def test_the_papers_planes_join_and_have_areas_of_1_9_and_25_patches():
    top = Plane(latitude=16.3, longitude=-99.8, depth_km=5, strike=290, dip=15)
    fault = from_planes([top, Plane(dip=0)], 200)
    patches = fault.patches
    assert len(fault) == 1200
    assert patches.depth_km[600:] == pytest.approx(5 + 134 * np.sin(np.radians(15)))
    assert patches.rake == pytest.approx(90, abs=1.5)
    ends = [(patches.latitude[k], patches.longitude[k]) for k in (570, 630)]
    assert distance_km(*ends[0], *ends[1]) == pytest.approx(
        6.7 * (1 + np.cos(np.radians(15))), 1e-3
    )
    assert ends[1][0] > ends[0][0]
    assert [fault.slip_areas(n).sum(axis=1)[[630, 0]].tolist() for n in (1, 9, 25)] == [
        [1, 1],
        [9, 4],
        [25, 9],
    ]


@pytest.mark.parametrize("centre", [(48, -123), (-39, 179.8), (33, 134), (-25, -70)])
def test_a_grid_gives_the_strike_and_dip_of_its_surface_anywhere(centre):
    latitude, longitude = (value + np.arange(-2, 2, 0.05) for value in centre)
    east, north = LocalFrame(*centre).to_km(latitude[:, None], longitude)
    down_dip_km = east * np.sin(np.radians(60)) + north * np.cos(np.radians(60))
    grid = Raster(latitude, longitude, 40 + down_dip_km * np.tan(np.radians(20)))
    patches = from_grid(grid, np.array(centre[:1]), np.array(centre[1:]), 10, 60, 240).patches
    assert patches.dip == pytest.approx(20, abs=0.05)
    assert patches.strike == pytest.approx(330, abs=0.7)
    assert patches.rake == pytest.approx(90, abs=0.7)
    assert patches.area_km2.sum() == pytest.approx(np.pi * 60**2 / np.cos(np.radians(20)), rel=0.03)
