"""From files to catalog, on planted events and on what only looks like them."""

import shutil

import numpy as np
import pandas as pd
import pytest

from benchmarks.geodesy_validation import lowest_probabilities
from mpiapp import load_config, pipeline
from mpiapp.base.errors import InputError
from mpiapp.earth.geometry import LocalFrame, distance_km
from mpiapp.synthetic import geodesy as planted
from mpiapp.synthetic.scene import Scene
from tests.launch import catalog_bytes, cli, run_stage

CONFIG = planted.CONFIG.split("[geodesy.resolution]")[0].replace("199", "50")
SMALL_TEST = "geodesy.resolution={locations=3, magnitudes=[6.6], durations_days=[20], trials=3}"


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gnss")
    planted.plant(Scene(folder, seed=3))
    (folder / "run.toml").write_text(CONFIG)
    return folder


@pytest.fixture
def copy(scene, tmp_path):
    return shutil.copytree(scene, tmp_path / "copy")


def outcome_of(folder, *overrides):
    return run_stage(load_config(folder / "run.toml", overrides))


def kept_of(outcome):
    return outcome.catalogs["slow_slip"].query("status == 'kept'").reset_index(drop=True)


def assert_recovered(kept, truth=planted.EVENTS, km=20):
    assert len(kept) == len(truth)
    truth = truth.reset_index(drop=True)
    assert (kept["time"] - truth["time"]).abs().max() <= pd.Timedelta(days=3)
    assert distance_km(kept.latitude, kept.longitude, truth.latitude, truth.longitude).max() < km
    assert kept["magnitude"].to_numpy() == pytest.approx(truth["magnitude"], abs=0.12)
    assert kept["duration_days"].to_numpy() == pytest.approx(truth["duration_days"], abs=10)


def move(folder, station, after, east_mm, north_mm):
    path = folder / "gnss" / f"{station}.csv"
    table = pd.read_csv(path)
    table.loc[table["date"] > after, ["east_mm", "north_mm"]] += [east_mm, north_mm]
    table.to_csv(path, index=False)


def test_planted_events_come_back_alike_on_one_and_three_ranks(scene, tmp_path):
    run = pipeline.run(
        load_config(scene / "run.toml", [SMALL_TEST, "report=false"]), tmp_path / "1"
    )
    done = cli("run", scene / "run.toml", "--out", tmp_path / "3", "--set", SMALL_TEST, ranks=3)
    assert done.returncode == 0, done.stderr
    assert catalog_bytes(tmp_path / "1") == catalog_bytes(tmp_path / "3")
    assert_recovered(kept_of(run))
    resolution = run.catalogs["slow_slip_resolution"]
    assert resolution["magnitude_error"].max() < 0.1 and resolution["time_error_days"].max() < 3
    middle = run.tables["geodesy_stations"]["station"] == "GS09"
    assert run.arrays["geodesy_slip_direction"][middle][0] == pytest.approx([-0.34, -0.94], abs=0.1)


def test_bad_files_a_twin_and_one_stations_jump_change_nothing(copy):
    move(copy, "GS10", "2004-02-20", -15, -40)
    shutil.copy(copy / "gnss" / "GS10.csv", copy / "gnss" / "=1+1.csv")
    (copy / "gnss" / "empty.csv").touch()
    wrong = copy / "gnss" / "GS01.csv"
    wrong.write_text(wrong.read_text().replace("_mm", "_m"))
    (copy / "gnss" / "photo.csv").write_bytes(bytes(range(256)))
    outcome = outcome_of(copy)
    assert_recovered(kept_of(outcome))
    for said in ("empty.csv", "photo.csv", "GS01: scatters", "=1+1, GS10 stand within"):
        assert said in "\n".join(outcome.notes)


def test_a_listed_earthquake_is_no_event_and_an_unlisted_one_is_rejected(copy):
    for row in range(1, 25):
        place = pd.read_csv(copy / "gnss" / f"GS{row:02d}.csv", nrows=1)
        km = LocalFrame(18.0, -99.5).to_km(place["latitude"], place["longitude"])
        move(copy, f"GS{row:02d}", "2006-05-05", *planted.flat_slip_mm(*km, 40, 6.8, 200)[0])
    span = "geodesy.start=2005-09-01"
    unlisted = outcome_of(copy, span)
    assert "2006-05-06 is a step" in "\n".join(unlisted.notes)
    assert_recovered(kept_of(unlisted), planted.EVENTS[3:])
    (copy / "quakes.csv").write_text("time,lat,lon,depth,mag\n2006-05-05T20:00,18,-99.5,40,6.8\n")
    listed = outcome_of(copy, span, "geodesy.cleaning.earthquakes=quakes.csv")
    assert "step" not in "\n".join(listed.notes)
    assert_recovered(kept_of(listed), planted.EVENTS[3:])


def test_an_excluded_period_is_a_gap_and_the_common_mode_takes_no_moment(scene):
    period = "geodesy.cleaning.exclude=[[2005-02-15, 2005-04-20]]"
    outcome = outcome_of(scene, period, "geodesy.cleaning.common_mode=true")
    assert_recovered(kept_of(outcome), planted.EVENTS.drop(2))
    day = planted.DAYS.get_loc("2005-03-01")
    assert np.isnan(outcome.arrays["geodesy_positions_mm"][..., day]).all()


def test_the_papers_rules_alone_keep_noise_and_locate_by_correlation(scene):
    span = "geodesy.start=2005-12-30", "geodesy.end=2006-09-10"
    assert kept_of(outcome_of(scene, *span)).empty
    kept = kept_of(
        outcome_of(scene, *span, "geodesy.false_alarm_rate=1", "geodesy.location=correlation")
    )
    assert len(kept) and (kept["latitude"] == kept["correlation_latitude"]).any()


@pytest.mark.parametrize(
    ("overrides", "events"),
    [(["geodesy.positions=gnss/GS0[1-3].csv"], 0), (["geodesy.start=2006-01-20"], 1)],
)
def test_no_event_or_one_gives_valid_tables_and_figures(scene, tmp_path, overrides, events):
    run = pipeline.run(load_config(scene / "run.toml", overrides), tmp_path)
    assert len(kept_of(run)) == events
    header = "time,latitude,longitude,depth_km,duration_days,magnitude,correlation,status"
    assert (tmp_path / "catalogs" / "slow_slip.csv").read_text().startswith(header)
    assert len(list((tmp_path / "figures").glob("geodesy_*.png"))) == (7 if events else 3)


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("geodesy.positions=gnss_steps.csv", "no file is readable"),
        ("geodesy.depth_km=[-50, -20]", "positive down"),
        ("geodesy.depth_km=[50, 60]", "spans 40 to 40 km"),
        ("geodesy.start=2020-01-01", "between start and end"),
        ("geodesy.fault=slab.grd", "either fault"),
        ("geodesy.false_alarm_rate=0.001", "too few surrogates"),
        ("geodesy.planes=[{latitude=17, longitude=99, depth_km=9, strike=0, dip=9}]", "sign wrong"),
    ],
)
def test_bad_input_names_its_cause(scene, override, cause):
    with pytest.raises(InputError, match=cause):
        outcome_of(scene, "geodesy.positions=gnss/GS0[1-4].csv", override)


@pytest.mark.validation
def test_records_of_noise_keep_an_event_about_as_often_as_stated():
    lowest = lowest_probabilities(12, 0.5)
    # Binomial counts that chance passes less than once in a hundred.
    print(f"\nlowest false-alarm probabilities of 12 records of noise: {np.sort(lowest)}")
    assert np.sum(lowest <= 0.05) <= 3
    assert 2 <= np.sum(lowest <= 0.5) <= 10
