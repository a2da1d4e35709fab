"""Reference points, stacks, the matched filter and the veto, against plain loops."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiapp.base.times import SECOND_NS, from_ns
from mpiapp.earth import mechanism
from mpiapp.earth.geometry import distance_km, wrap_longitude
from mpiapp.vlf import search, stacks, veto
from mpiapp.vlf.inputs import trial_depths
from mpiapp.vlf.settings import SearchSettings, VlfSettings
from mpiapp.vlf.weights import Layout

seeds = st.integers(0, 10_000)


@given(seeds, st.sampled_from([(18, -99), (-40, 180), (60, 0)]), st.floats(-180, 180))
def test_each_reference_point_holds_the_tremors_within_its_radius(seed, middle, azimuth_deg):
    latitude, longitude = np.random.default_rng(seed).normal(middle, 0.15, (60, 2)).T
    longitude = wrap_longitude(longitude)
    *places, members = stacks.reference_points(latitude, longitude, 11, azimuth_deg, 10)
    km = distance_km(places[0][:, None], places[1][:, None], latitude, longitude)
    for distances, rows in zip(km, members, strict=True):
        assert set(np.flatnonzero(distances < 9.99)) <= set(rows)
        assert distances[rows].max() < 10.01
    assert set(np.concatenate(members)) == set(range(60))
    assert len({tuple(rows) for rows in members}) == len(members)
    apart = distance_km(places[0][:, None], places[1][:, None], *places)
    assert apart[apart > 1].min() == pytest.approx(11, abs=0.01)


@given(seeds, st.sampled_from([1e-21, 1e-9, 1e4]))
def test_the_stack_is_equation_1(seed, scale):
    random = np.random.default_rng(seed)
    records, amplitudes = scale * random.normal(size=(9, 4, 12)), random.lognormal(size=9)
    usable = random.random((9, 4)) > 0.3
    usable[0], usable[:, 3] = True, False
    records[~usable] = np.nan
    stacker = stacks.Stacker(2, np.full(4, scale), 12)
    for tremor in zip(records, usable, amplitudes, strict=True):
        stacker.add(np.array([1]), *tremor)
    found = stacker.stacks()
    for channel, rows in enumerate(usable.T[:3]):
        expected = np.average(records[rows, channel], axis=0, weights=1 / amplitudes[rows])
        assert found[1, channel] == pytest.approx(expected, abs=1e-7 * scale)
    assert np.isnan(found[0]).all()
    assert np.isnan(found[1, 3]).all()


def test_amplitudes_follow_the_root_of_the_energy_rate_unless_given():
    tremors = pd.DataFrame({"magnitude": [1, 1 + 4 / 3, 1, np.nan], "duration_s": [10, 10, 40, 10]})
    assert stacks.relative_amplitudes(tremors) == pytest.approx([1, 10, 0.5, 1])
    given_too = tremors.assign(amplitude=[2, 4, 8, 0])
    assert stacks.relative_amplitudes(given_too) == pytest.approx([0.5, 1, 2, 1])
    assert stacks.relative_amplitudes(tremors[[]]).tolist() == [1] * 4


def test_the_network_correlation_is_equation_4_without_the_windows_that_touch_a_gap():
    random = np.random.default_rng(0)
    data = random.normal(size=(3, 300))
    data[1, 100:120] = np.nan
    sites, moveouts, variants = [0, 1, 2], [-7, 3, 12], random.normal(size=(2, 3, 20))
    template = search.Template("", 0, 0, (), 0, (), sites, None, moveouts, variants)
    total, terms = search.network_correlation(data, template)
    for time in range(300):
        values = []
        for site, lag in zip(sites, moveouts, strict=True):
            piece, windows = data[site, time + lag : time + lag + 20], variants[:, site]
            if piece.size == 20 and np.isfinite(piece).all():
                values.append(
                    windows @ piece / np.linalg.norm(piece) / np.linalg.norm(windows, axis=1)
                )
        assert terms[time] == len(values)
        assert total[time] == pytest.approx(np.max(sum(values)), abs=1e-3)


def test_the_better_template_wins_and_few_stations_need_more_correlation():
    total, terms = np.zeros((2, 2000)), np.full((2, 2000), 10)
    total[:, 300] = 6, 9
    total[0, 330] = 7
    total[0, 700] = 4.9
    terms[:, 1000:], total[0, 1200], total[0, 1500] = 3, 0.6 * 3, 0.9 * 3
    found = search.detect(total, terms, Layout(1.0, (0.02, 0.05), 400, 100), SearchSettings())
    assert found["sample"].tolist() == [300, 1500]
    assert found["template"].tolist() == [1, 0]
    assert found["correlation"] == pytest.approx([0.9, 0.9])


def test_the_constraints_of_the_paper_give_low_angle_thrusts_in_its_directions():
    settings = SearchSettings(strike_deg=-68, dips_deg=(0, 10), slip_azimuth_deg=(-180, -130))
    planes = search.trial_planes((10, 80, 0), settings)
    assert mechanism.slip_azimuth_deg(*planes.T) == pytest.approx(
        np.tile(np.arange(180, 231, 5), 2)
    )
    assert set(map(tuple, planes[:, :2])) == {(292, 0), (292, 10)}


def at(seconds, **columns):
    return pd.DataFrame({"time": from_ns(np.array(seconds) * SECOND_NS), **columns})


@pytest.mark.parametrize(
    ("degrees", "magnitude", "after_s", "vetoed"),
    [
        (60, 6.0, 1900, True),
        (60, 6.0, 100, False),  # P has not arrived
        (60, 6.0, 6 * 3600, False),
        (60, 8.5, 4 * 3600, True),  # the Earth still rings
        (60, 3.5, 1900, False),  # too small to be seen
        (60, np.nan, 1900, True),
        (60, np.nan, 4000, False),
        (0.1, 3.0, -5, True),  # the detection is this earthquake
        (0.1, 3.0, 900, False),
    ],
)
def test_an_earthquake_vetoes_while_its_waves_are_large(degrees, magnitude, after_s, vetoed):
    detections = at([after_s], latitude=0.0, longitude=179.95, peak_m_s=2e-8)
    longitude = wrap_longitude(179.95 + degrees)
    earthquakes = at([0], event="E", latitude=0.0, longitude=longitude, magnitude=magnitude)
    assert veto.vetoing_earthquakes(detections, earthquakes) == ["E" if vetoed else ""]


def test_during_tremor_needs_one_near_in_time_and_place():
    tremors = at([1000, 5000], latitude=[18.0, 19.0], longitude=-99.0, duration_s=[200, np.nan])
    detections = at([1240, 1260, 5000, 5100], latitude=[18, 18, 18, 19.1], longitude=-99.0)
    assert veto.during_tremor(detections, tremors, 150, 50).tolist() == [True, False, False, True]


@pytest.mark.parametrize(
    ("catalog_km", "surface_km", "first_last_count"),
    [(12.4, -0.3, (2, 18, 9)), (1, 3, (4, 16, 7)), (41, 0, (25, 55, 7)), (np.nan, 0, (25, 55, 7))],
)
def test_trial_depths_reach_the_surface_from_the_upper_crust(
    catalog_km, surface_km, first_last_count
):
    depths_km = trial_depths(VlfSettings(), catalog_km, surface_km)
    assert (depths_km[0], depths_km[-1], len(depths_km)) == first_last_count
