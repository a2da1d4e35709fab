from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

from mpiapp.earth.geometry import distance_km
from mpiapp.earthquakes.catalog import density
from mpiapp.earthquakes.location import azimuthal_gap_deg, ellipsoid
from mpiapp.earthquakes.settings import EarthquakesSettings
from mpiapp.synthetic.earthquakes import straight_ray_km
from mpiapp.synthetic.scene import MODEL
from tests.earthquakes.scenery import STATIONS, detect, locator, record, sources

EXACT_MODEL = {"model_error_s": 0, "model_error_fraction": 0}
ARRIVALS = np.arange(2 * len(STATIONS))


def exact_times_s(source, stations=STATIONS):
    km = np.array([straight_ray_km(source, station) for station in stations.itertuples()])
    return (km[:, None] / [MODEL.vp_km_s[0], MODEL.vs_km_s[0]]).ravel()


def miss_km(found, source, volume):
    return found.point - [*volume.frame.to_km(source.latitude, source.longitude), source.depth_km]


@pytest.mark.parametrize(("north", "east"), [(0, 0), (-60, 279.5), (50, 120)])
@pytest.mark.parametrize("place", [(18.0, -99.5, 12), (17.6, -99.9, 35), (18.17, -99.4, 0.5)])
def test_exact_picks_give_the_source_anywhere_on_earth(north, east, place):
    longitude = (STATIONS["longitude"] + east + 180) % 360 - 180
    stations = STATIONS.assign(latitude=STATIONS["latitude"] + north, longitude=longitude)
    source = SimpleNamespace(
        latitude=place[0] + north, longitude=place[1] + east, depth_km=place[2]
    )
    finder = locator(EarthquakesSettings(**EXACT_MODEL), stations)
    found = finder.locate(ARRIVALS, 100 + exact_times_s(source, stations), np.full(14, 0.02))
    assert np.linalg.norm(miss_km(found, source, finder.volume)) < 0.1
    assert found.origin_s == pytest.approx(100, abs=0.01)


def test_ellipsoids_cover_the_truth_as_often_as_they_claim():
    finder, random = locator(EarthquakesSettings(**EXACT_MODEL)), np.random.default_rng(1)
    squares, timely = [], []
    for source in sources(np.zeros(400)).itertuples():
        rows = np.sort(random.choice(14, random.integers(8, 15), replace=False))
        errors_s = random.uniform(0.02, 0.08, rows.size) * (1 + rows % 2)
        found = finder.locate(rows, random.normal(exact_times_s(source)[rows], errors_s), errors_s)
        miss = miss_km(found, source, finder.volume)
        squares.append(miss @ np.linalg.solve(found.covariance_km2, miss))
        timely.append(abs(found.origin_s) < found.time_error_s)
    claimed = np.array([0.5, 0.68, 0.95])
    covered = (np.array(squares)[:, None] < chi2.ppf(claimed, 3)).mean(axis=0)
    print(f"claimed {claimed}, covered {covered}; origin times within one sigma {np.mean(timely)}")
    assert (np.abs(covered - claimed) < 3 * np.sqrt(claimed * (1 - claimed) / 400)).all()
    assert np.mean(timely) == pytest.approx(0.68, abs=0.07)


def test_wrong_picks_are_rejected_and_do_not_move_the_event():
    finder, random = locator(EarthquakesSettings()), np.random.default_rng(2)
    for source in sources(np.zeros(20)).itertuples():
        times_s = random.normal(exact_times_s(source), 0.02)
        wrong = random.choice(14, 2, replace=False)
        times_s[wrong] += [2.5, -40]
        found = finder.locate(ARRIVALS, times_s, np.full(14, 0.02))
        assert set(np.flatnonzero(~found.used)) == set(wrong)
        assert np.linalg.norm(miss_km(found, source, finder.volume)) < 1


def test_distances_are_geodesics_across_a_wide_network():
    stations = STATIONS.assign(latitude=np.linspace(14, 22, 7))
    volume = locator(EarthquakesSettings(), stations).volume
    points = np.random.default_rng(0).uniform(volume.low, volume.high, (50, 3))
    places = volume.frame.to_degrees(points[:, :1], points[:, 1:2])
    expected = distance_km(*places, stations["latitude"], stations["longitude"])
    assert volume.distances_km(points) == pytest.approx(expected, abs=0.005)


def test_ellipsoid_of_a_known_covariance():
    major, minor = np.array([np.sqrt(3) / 2, 0, 0.5]), np.array([0, 1, 0])
    shape = ellipsoid(4 * np.eye(3) + 5 * np.outer(major, major) - 3 * np.outer(minor, minor))
    lengths = [shape[f"{name}_km"] for name in ("major", "intermediate", "minor")]
    assert lengths == pytest.approx(2.7955 * np.array([3, 2, 1]), rel=1e-4)
    assert (shape["major_azimuth_deg"], shape["major_plunge_deg"]) == pytest.approx((90, 30))
    assert azimuthal_gap_deg(np.array([100, 200, 170])) == 260


def test_density_counts_cells_on_both_sides_of_zero():
    events = pd.DataFrame({"latitude": [0.31, 0.3, -0.01], "longitude": [-0.01, -0.09, 0.01]})
    assert density(events, 0.1).to_numpy().tolist() == [[-0.05, 0.05, 1], [0.35, -0.05, 2]]


def test_ellipsoids_from_waveforms_are_not_too_small():
    planted = sources(20 + 30.3 * np.arange(40), magnitudes=(1.0, 1.6))
    events, volume = detect(record(planted, 1260), **EXACT_MODEL)
    assert len(events) == len(planted)
    misses = [
        miss_km(e.hypocentre, s, volume) for e, s in zip(events, planted.itertuples(), strict=True)
    ]
    squares = [
        miss @ np.linalg.solve(event.hypocentre.covariance_km2, miss)
        for miss, event in zip(misses, events, strict=True)
    ]
    covered = [np.mean(squares < chi2.ppf(claimed, 3)) for claimed in (0.5, 0.95)]
    print(
        f"claimed 0.5 and 0.95, covered {covered}; "
        f"median miss {np.median(np.linalg.norm(misses, axis=1))} km"
    )
    assert covered[1] >= 0.9
    assert np.linalg.norm(misses, axis=1).max() < 0.5


def test_events_whose_waves_overlap_are_told_apart():
    planted = sources([20, 23.5]).assign(
        latitude=[17.85, 18.15], longitude=[-99.6, -99.4], depth_km=8, magnitude=[1.2, 1.7]
    )
    events, volume = detect(record(planted, 60))
    assert [event.hypocentre.origin_s for event in events] == pytest.approx([20, 23.5], abs=0.2)
    places = volume.frame.to_degrees(*np.transpose([e.hypocentre.point[:2] for e in events]))
    assert distance_km(*places, planted["latitude"], planted["longitude"]).max() < 1


def test_unrelated_bursts_at_every_station_make_no_event():
    data, random = record(sources([]), 300), np.random.default_rng(3)
    for traces in data:
        for first in random.integers(0, 29_000, 20):
            traces[:, first : first + 200] *= 1 + 10 * np.exp(-np.arange(200) / 50)
    assert detect(data)[0] == []
