from pathlib import Path

import numpy as np
import obspy
import pandas as pd
import pytest
from obspy.geodetics import gps2dist_azimuth
from obspy.taup import TauPyModel

from mpiapp.base.settings import GridSettings
from mpiapp.earth.grid import Grid
from mpiapp.earth.traveltimes import TravelTimes, grid_times, point_times
from mpiapp.earth.velocity import VelocityModel
from mpiapp.io.velocity import read_velocity_model

RADIUS_KM = 6371.0


def model_of(depths_km, vp_km_s):
    vp = np.array(vp_km_s, float)
    return VelocityModel(np.array(depths_km, float), vp, vp / 1.75, np.full(vp.size, 2.7))


def chord_km(distance_km, first_depth_km, second_depth_km):
    a, b = RADIUS_KM - first_depth_km, RADIUS_KM - second_depth_km
    return np.sqrt((a - b) ** 2 + 4 * a * b * np.sin(distance_km / RADIUS_KM / 2) ** 2)


@pytest.mark.parametrize(
    ("latitude", "west", "east"),
    [
        (18, -100, -99),
        (-40, -73, -72),
        (33, 135, 136),
        (-39, 176, 177),
        (52, 179.5, -179.5),
        (47, 236, 237),
    ],
)
def test_half_space_times_anywhere_with_stations_high_and_on_the_sea_floor(latitude, west, east):
    grid = Grid.from_settings(
        GridSettings(
            latitude=(latitude, latitude + 1, 0.5),
            longitude=(west, east, 0.25),
            depth_km=(0, 60, 20),
        )
    )
    stations = pd.DataFrame(
        {
            "latitude": latitude + np.array([0, 0.3, 1.4]),
            "longitude": west + np.array([0, 0.8, -0.3]),
            "depth_km": [-2.5, 4.8, 0],
        }
    )
    places = pd.DataFrame(
        dict(
            zip(
                ("latitude", "longitude", "depth_km"),
                grid.coordinates(np.arange(grid.size)),
                strict=True,
            )
        )
    )
    assert grid.shape == (3, 5, 4)
    assert places["longitude"].abs().max() <= 180
    expected = [
        [
            chord_km(
                gps2dist_azimuth(p.latitude, p.longitude, s.latitude, s.longitude)[0] / 1000,
                p.depth_km,
                s.depth_km,
            )
            / 3.5
            for s in stations.itertuples()
        ]
        for p in places.itertuples()
    ]
    model = VelocityModel.uniform(6.0, 3.5)
    np.testing.assert_allclose(grid_times(model, "S", grid, stations), expected, atol=0.01)
    np.testing.assert_allclose(point_times(model, "S", places, stations), expected, atol=0.01)


def test_a_gradient_gives_the_closed_form():
    distances = np.linspace(0, 30, 16)
    times = TravelTimes(model_of([-2, 38], [3.8, 7.8]), "P", [-1], [5], 30)(distances[:, None], 5)[
        :, 0
    ]
    exact = np.arccosh(1 + 0.1**2 * (distances**2 + 6**2) / (2 * 3.9 * 4.5)) / 0.1
    np.testing.assert_allclose(times, exact, rtol=1e-3)


def test_the_head_wave_overtakes_the_direct_wave():
    distances = np.linspace(0, 40, 21)
    times = TravelTimes(model_of([0, 5, 5], [4, 4, 6]), "P", [0], [2], 40)(distances[:, None], 2)[
        :, 0
    ]
    head = distances / 6 + 8 * np.sqrt(1 / 16 - 1 / 36)
    np.testing.assert_allclose(times, np.minimum(np.hypot(distances, 2) / 4, head), rtol=1e-3)


@pytest.mark.parametrize("phase", ["P", "S"])
def test_times_match_taup(phase):
    model = read_velocity_model(Path(obspy.__file__).parent / "taup" / "data" / "iasp91.tvel")
    table, taup = TravelTimes(model, phase, [0], np.arange(100), 600), TauPyModel("iasp91")
    for depth_km in (0, 12.5, 45, 99):
        for km in (5, 60, 200, 600):
            first = taup.get_travel_times(
                depth_km, np.degrees(km / RADIUS_KM), [phase.lower(), phase]
            )[0]
            assert table([km], depth_km)[0] == pytest.approx(first.time, abs=0.02)
