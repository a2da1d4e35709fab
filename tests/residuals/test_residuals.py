import numpy as np
import pandas as pd
import pytest
from pyproj import Geod

from mpiapp import load_config, open_run
from mpiapp.base.errors import InputError
from mpiapp.base.times import from_ns
from mpiapp.earth.geometry import distance_km, geodesic
from mpiapp.earth.raster import Raster
from mpiapp.io.grids import read_grid, write_grid
from mpiapp.parallel.ranks import Ranks
from mpiapp.residuals import stage
from mpiapp.residuals.silence import silent_zones
from mpiapp.synthetic import demo
from mpiapp.synthetic.residuals import place
from mpiapp.workflow.job import Job
from tests.launch import catalog_bytes, cli, field_config, run_stage

HEIGHT_M = 2000


def analyse(config, folder, **catalogs):
    outcome = run_stage(config, folder, **catalogs)
    return outcome, read_grid(next((folder / "grids").iterdir()))


def arc(folder, pole=(25, -98), inward=1, backwards=False, half_deg=60, step_deg=0.04, unit="m"):
    """Write a trench on a circle of 700 km, and relief with a seamount; return the seamount."""
    azimuths = np.linspace(180 - half_deg, 180 + half_deg, 81)[:: -1 if backwards else 1]
    east, north, _ = Geod(ellps="WGS84").fwd(*np.broadcast_arrays(pole[1], pole[0], azimuths, 7e5))
    np.savetxt(folder / "trench.txt", np.column_stack([east, north]))
    wide = 1.5 + 7 * np.sin(np.radians(half_deg))
    latitude = pole[0] + np.arange(-8, -4.5 + half_deg / 25, step_deg)
    longitude = pole[1] + np.arange(-wide, wide, step_deg)
    km = inward * (700 - distance_km(*pole, latitude[:, None], longitude))
    relief = -4000 - 2000 * np.exp(-((km / 20) ** 2)) + 2500 * (1 + np.tanh((km - 60) / 30))
    summit = pole[0] - 6.3 + 0.3 * inward, pole[1] + 0.3

    def seamount(latitude, longitude):
        return HEIGHT_M * np.exp(-0.5 * (distance_km(*summit, latitude, longitude) / 12) ** 2)

    values = (relief + seamount(latitude[:, None], longitude)) / (1000 if unit == "km" else 1)
    write_grid(Raster(latitude, longitude, values, unit), folder / "relief.nc", "Relief")
    (folder / "run.toml").write_text('[residuals]\ntrench = "trench.txt"\nbathymetry = "relief.nc"')
    return seamount, summit


@pytest.mark.parametrize(
    ("shape", "overrides"),
    [
        ({}, []),
        ({"backwards": True, "unit": "km"}, []),
        ({"inward": -1}, []),
        ({"pole": (-25, 180)}, []),
        ({"pole": (58, 179)}, []),
        ({"half_deg": 8, "step_deg": 0.004}, ["residuals.average=median"]),
    ],
)
def test_the_residual_is_the_seamount(tmp_path, shape, overrides):
    seamount, summit = arc(tmp_path, **shape)
    outcome, residual = analyse(load_config(tmp_path / "run.toml", overrides), tmp_path)
    error = np.abs(residual.values - seamount(residual.latitude[:, None], residual.longitude))
    print(f"{shape}: worst error {np.nanmax(error) / HEIGHT_M:.1%} of the height")
    assert np.nanmax(error) < 0.05 * HEIGHT_M
    km, azimuth, _ = geodesic(
        *shape.get("pole", (25, -98)), residual.latitude[:, None], residual.longitude
    )
    past_end_deg = np.abs(azimuth - 180) - shape.get("half_deg", 60)
    assert np.isfinite(error[(past_end_deg < -1) & (np.abs(km - 700) < 140)]).all()
    assert np.isnan(error[past_end_deg > 1]).all()
    assert residual.sample(*summit) == pytest.approx(HEIGHT_M, rel=0.05)
    profile = outcome.catalogs["residuals_bathymetry_profile"]
    assert np.interp([-100, 130], profile["distance_km"], profile["average_m"]) == pytest.approx(
        [-4000, 953], abs=20
    )


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    return demo.write_inputs(tmp_path_factory.mktemp("residuals"), ["residuals"])


def test_the_demo_on_one_rank_and_on_two(inputs, tmp_path):
    for ranks in (1, 2):
        done = cli("run", inputs, "--out", tmp_path / str(ranks), ranks=ranks)
        assert done.returncode == 0, done.stderr
    assert catalog_bytes(tmp_path / "1") == catalog_bytes(tmp_path / "2")
    assert demo.compare(open_run(tmp_path / "1"))["residuals"][-1].recovered == "30-50"


def test_the_runs_events_are_sampled_and_counted_once(inputs, tmp_path):
    latitude, longitude = place(np.array([25.0, 102, 400, 25]), np.array([0.8, -5, 0, 24]))
    places = pd.DataFrame(
        {"time": from_ns(np.arange(4)), "latitude": latitude, "longitude": longitude}
    )
    config = load_config(inputs)
    own = config.residuals.model_copy(update={"earthquakes": None})
    outcome, _ = analyse(
        config.model_copy(update={"residuals": own}),
        tmp_path,
        tremors=places.assign(tremor=range(4), status=["T phase", "kept", "kept", "kept"]),
        earthquakes=places[:1].assign(event="E1"),
        repeaters=places[:1].assign(event="E1"),
    )
    events = outcome.catalogs["residuals_events"]
    assert list(events["event"]) == ["1", "2", "3", "E1", "E1"]
    assert list(events["status"][:3]) == [
        "kept",
        "beyond the profiles",
        "past an end of the trench",
    ]
    assert list(events["residual_bathymetry_m"]) == pytest.approx(
        [0, np.nan, np.nan, 1500, 1500], abs=75, nan_ok=True
    )
    assert events["residual_gravity_mgal"][4] == pytest.approx(45, rel=0.05)
    assert list(outcome.catalogs["residuals_counts"].sum()[2:]) == [1, 1, 1, 2]
    assert [left for _, left in outcome.funnel] == [5, 4, 3]


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["residuals.gravity=bathymetry.nc"], "its unit is m, so it is no grid of gravity"),
        (["residuals.gravity=trench.csv"], "needs rows of longitude, latitude and z"),
        (["residuals.gravity=absent.nc"], "absent.nc: no such file"),
        (["residuals.profile_spacing_km=900"], r"2 profile\(s\)"),
        (["residuals.latitude=[15,18]"], "both latitude and longitude"),
        (["residuals.latitude=[-101,-99]", "residuals.longitude=[15,18]"], "swapped"),
        (["residuals.distance_km=[-1e5,3e5]"], "metres"),
    ],
)
def test_bad_inputs_are_named(inputs, overrides, cause):
    with pytest.raises(InputError, match=cause):
        stage.check(Job(Ranks(), None), load_config(inputs, overrides).residuals)


def test_a_silent_zone_may_hold_a_stray_event():
    assert silent_zones(np.array([20, 30, 25, 0, 1, 0, 15, 22, 30]), 0.1) == [(3, 6, 1, 67)]
    assert silent_zones(np.array([2, 1, 0, 0, 0, 1, 2]), 0.1) == []
    assert silent_zones(np.array([200, 100, 0, 0, 0, 0, 1]), 0.1) == []


@pytest.mark.parametrize("rate", [0.5, 3, 10, 50])
def test_even_seismicity_hardly_ever_has_a_silent_zone(rate):
    counts = np.random.default_rng(0).poisson(rate, (200, 40))
    assert np.mean([bool(silent_zones(row, 0.1)) for row in counts]) <= 0.01


def test_the_middle_america_trench_is_removed(field_data, tmp_path):
    config = field_config("residuals", "grids", field_data, tmp_path)
    _, residual = analyse(config, tmp_path)
    relief = read_grid(config.residuals.bathymetry, (13, 21, -106, -94))
    line = pd.read_csv(config.residuals.trench).query("255 < lon < 265")
    # The file's own strike gives the seaward side, independently of our profiles.
    east, north, _ = Geod(ellps="WGS84").fwd(
        line["lon"], line["lat"], line["az"] - 90, np.full(len(line), 80e3)
    )
    before, after = (
        np.mean(grid.sample(line["lat"], line["lon"]) - grid.sample(north, east))
        for grid in (relief, residual)
    )
    explained = 1 - np.nanvar(residual.values) / np.var(relief.values[np.isfinite(residual.values)])
    print(f"trench axis less 80 km seaward: {before:.0f} m, then {after:.0f} m; {explained:.0%}")
    assert before < -700
    assert abs(after) < 0.1 * abs(before)
    assert explained > 0.9


def test_real_gravity_keeps_its_pixel_registration(field_data, tmp_path):
    """A rough line along the Aleutian trench; it only has to cross the grid."""
    (tmp_path / "line.txt").write_text("-151 56\n-146 58.5\n")
    gravity = field_data / "grids" / "AK_gulf_grav.nc"
    (tmp_path / "run.toml").write_text(f'[residuals]\ntrench = "line.txt"\ngravity = "{gravity}"')
    outcome, residual = analyse(load_config(tmp_path / "run.toml"), tmp_path)
    assert (residual.pixel, residual.unit) == (True, "mGal")
    assert np.isfinite(residual.values).sum() > 1000
    assert abs(np.nanmean(residual.values)) < 2
    assert "set dip_azimuth_deg" in outcome.notes[0]
