import numpy as np
import pandas as pd
import pytest

import mpiapp
from mpiapp.base.errors import InputError
from mpiapp.cli.check import check_config
from tests.activity import planted
from tests.activity.planted import DAY_S, write_catalog
from tests.launch import catalog_bytes, cli, run_stage

UPDIP_KM, DOWNDIP_KM = np.linspace(145, 165, 5), np.linspace(206, 248, 15)
PLACES_KM = np.append(UPDIP_KM, DOWNDIP_KM)
SETTINGS = """\
tremors = "tremors.csv"
working_stations = "working.csv"
zones_km = { "=1+1" = [140, 170], "<script>$x^$" = [205, 250] }
"""


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    """A sweep on day 3, and an episode downdip from day 10 that reaches updip on day 14."""
    folder, random = tmp_path_factory.mktemp("activity"), np.random.default_rng(0)
    downdip_s, downdip_km = planted.background(random, DOWNDIP_KM, 6000, 6)
    updip_s, updip_km = planted.background(random, UPDIP_KM, 600, 2)
    times_s, km = planted.joined(
        planted.background(random, DOWNDIP_KM, 3000, 30),
        planted.sweep(random, DOWNDIP_KM, 3 * DAY_S, -30, per_family=6),
        (downdip_s + 10 * DAY_S, downdip_km),
        (updip_s + 14 * DAY_S, updip_km),
    )
    tremors = {"start": planted.stamps(np.array([14, 99]) * DAY_S), "duration_s": DAY_S}
    pd.DataFrame(tremors).to_csv(folder / "tremors.csv", index=False)
    working = {"date": planted.stamps(np.arange(30) * DAY_S), "stations": 8 + np.arange(30) % 3}
    pd.DataFrame(working).to_csv(folder / "working.csv", index=False)
    amplitude = np.where(km < 200, 2e-6, 1e-6)
    config = write_catalog(folder, times_s, km, PLACES_KM, SETTINGS, amplitude=amplitude)
    return config, mpiapp.run(config, folder / "run"), times_s, km


def test_distances_zones_and_amplitudes(scene):
    _, run, _, km = scene
    assert list(run.catalogs["activity_families"]["distance_km"]) == pytest.approx(
        PLACES_KM, abs=0.02
    )
    zones = run.catalogs["activity_zones"]
    assert list(zones["families"]) == [20, 5, 15]
    assert list(zones["detections"]) == [km.size, 600, km.size - 600]
    assert list(zones["median_amplitude"]) == [1e-6, 2e-6, 1e-6]
    bins = run.catalogs["activity_distance"].query("detections > 0")
    assert list(bins["amplitude_median"]) == list(np.where(bins["from_km"] < 200, 2e-6, 1e-6))


def test_daily_counts_and_tremor(scene):
    _, run, times_s, _ = scene
    daily, counts = run.catalogs["activity_daily"], np.bincount((times_s // DAY_S).astype(int))
    assert list(daily["detections"]) == list(counts)
    assert list(daily["stations"][:4]) == [8, 9, 10, 8]
    whole = run.catalogs["activity_zones"].iloc[0]
    assert whole["lfes_in_tremor"] == pytest.approx(counts[14] / counts.sum())
    assert whole["tremor_covered"] == pytest.approx(1 - np.exp(-6 * counts[14] / DAY_S), rel=0.03)
    assert run.outcomes["activity"].notes == ["1 tremors lie outside the days of the LFE catalog"]


def test_the_updip_episode_follows_by_four_days(scene):
    episodes = scene[1].catalogs["activity_episodes"].set_index("zone")
    assert len(episodes) == 3
    assert episodes["follows"]["=1+1"] == "<script>$x^$"
    assert episodes["delay_days"]["=1+1"] == pytest.approx(4, abs=0.05)


def test_the_migration_and_every_figure(scene):
    found = scene[1].catalogs["activity_migrations"].query("status == 'kept'")
    assert list(found["direction"]) == ["updip"]
    assert list(found["speed_km_h"]) == pytest.approx([30], rel=0.2)
    assert len(list((scene[1].folder / "figures").glob("activity_*.png"))) == 7


def test_a_zone_named_like_a_formula_stays_text(scene):
    assert "\n'=1+1,140" in (scene[1].folder / "catalogs" / "activity_zones.csv").read_text()


def test_two_ranks_give_the_same_catalogs(scene, tmp_path):
    done = cli("run", scene[0], "--out", tmp_path, "--set", "parallel.threads=2", ranks=2)
    assert done.returncode == 0, done.stderr
    assert catalog_bytes(tmp_path) == catalog_bytes(scene[1].folder)


def test_check_describes_the_inputs(scene, capsys):
    check_config(scene[0], [])
    assert "20 families, at 145 to 248 km" in capsys.readouterr().out


@pytest.mark.parametrize(("families", "count"), [(0, 0), (1, 0), (1, 1)])
def test_no_detection_or_one(tmp_path, families, count):
    places_km = DOWNDIP_KM[:families]
    arguments = np.zeros(count), places_km[:count], places_km, "zones_km = { deep = [200, 250] }"
    config = write_catalog(tmp_path, *arguments, amplitude=np.ones(count))
    catalogs = mpiapp.run(config, tmp_path / "run").catalogs
    assert list(catalogs["activity_zones"]["detections"]) == [count, count]
    assert catalogs["activity_migrations"].empty
    assert catalogs["activity_episodes"].empty


def test_families_without_a_place_keep_their_timing(tmp_path):
    config = write_catalog(tmp_path, np.array([0, 60, 4000]), np.full(3, 206.0), DOWNDIP_KM[:1])
    config.write_text('[activity]\ndetections = "detections.csv"')
    (family,) = run_stage(mpiapp.load_config(config)).catalogs["activity_families"].itertuples()
    assert (family.burstiness, family.median_recurrence_s) == (0.5, 2000)
    assert np.isnan(family.distance_km)


def test_a_migration_along_strike(tmp_path):
    sweep = planted.joined(planted.sweep(np.random.default_rng(1), DOWNDIP_KM, 0, 30, 6))
    config = write_catalog(tmp_path, *sweep, DOWNDIP_KM, "migration.axis = 'strike'")
    config.write_text(config.read_text().replace('trench = "trench.csv"', "dip_azimuth_deg = 105"))
    found = (
        run_stage(mpiapp.load_config(config))
        .catalogs["activity_migrations"]
        .query("status == 'kept'")
    )
    assert list(found["direction"]) == ["along strike"]
    assert list(found["speed_km_h"]) == pytest.approx([30], rel=0.1)


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("activity.zones_km={a=[1,5],b=[4,9]}", "a and b overlap"),
        ("activity.zones_km={all=[1,5]}", "other than 'all'"),
        ("activity.dip_azimuth_deg=15", "not both"),
        ("activity.migration.speed_km_h=[0.1,100]", "factor of 100"),
        ("activity.trench=absent.csv", "absent.csv: cannot be read"),
    ],
)
def test_bad_settings_are_named(scene, override, cause):
    with pytest.raises(InputError, match=cause):
        run_stage(mpiapp.load_config(scene[0], [override]))
