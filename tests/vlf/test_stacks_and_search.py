"""Two days with 200 tremors, from files to catalogs."""

import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import mpiapp
from mpiapp.base.times import SECOND_NS, to_ns
from mpiapp.earth.geometry import distance_km
from mpiapp.io.network import Network
from mpiapp.signal.filters import band_pass
from mpiapp.synthetic.vlf import vlf_waves
from mpiapp.vlf import figures
from tests import launch
from tests.vlf import archive

SECONDS = 2 * 86_400
MAGNITUDE = 2.4  # the mean of the stacks of Maury et al. (2016)
TREMOR_SECONDS = 1000 + 800 * np.arange(200)
# In a tremor; across midnight; while three stations are off; and after the last tremor.
SINGLES = archive.sources(
    [TREMOR_SECONDS[20], 86_397, 120_600, 165_000],
    latitude=[18.2, 18.29, 18.11, 18.2],
    magnitude=[3.2, 3.3, 3.4, 3.2],
    rake=[90, 105, 75, 90],
)

pytestmark = pytest.mark.usefixtures("no_report")
LOOKALIKE = archive.sources([168_000], magnitude=3.3)


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("vlf"), np.random.default_rng(0)
    amplitude = np.exp(random.normal(0, 0.3, 200))
    tremors = archive.sources(
        TREMOR_SECONDS,
        latitude=18.2 + random.normal(0, 0.015, 200),
        longitude=-99.6 + random.normal(0, 0.015, 200),
        magnitude=MAGNITUDE + np.log10(amplitude) / 1.5,
        amplitude=amplitude,
    )
    ground = archive.coherent_noise(random, SECONDS)
    archive.add(ground, pd.concat([tremors, SINGLES, LOOKALIKE]))
    ground[:3, :, 100_000:140_000] = np.nan
    ground[4, :, 50_000:50_300] = 0
    ground[5, 0, TREMOR_SECONDS[70] + 20] = 1e7 * 1e-8
    ground[6, 1] *= 30
    ground[7] += 1e4 * 1e-8
    config = archive.write(
        folder, ground, 'tremors = "tremors.csv"\nsearch.teleseisms = "quakes.csv"\n'
    )
    # The catalog is as rough as a real one: 2 s in time and 2 km in place.
    listed = tremors[["second", "latitude", "longitude", "depth_km", "amplitude"]].copy()
    listed["second"] += random.normal(0, 2, 200).round().astype(int)
    listed[["latitude", "longitude"]] += random.normal(0, 0.013, (200, 2))
    archive.write_table(listed, folder / "tremors.csv")
    quake = {"event": "=far", "latitude": -15, "longitude": -75, "depth_km": 20, "magnitude": 5.5}
    archive.write_table(pd.DataFrame([quake]).assign(second=166_700), folder / "quakes.csv")
    return SimpleNamespace(folder=folder, config=config, run=mpiapp.run(config, folder / "run"))


def test_a_signal_below_the_noise_is_recovered_from_200_stacked_tremors(case):
    signal = vlf_waves(archive.sources([0], magnitude=MAGNITUDE), archive.STATIONS, 1.0)[0]
    noise = archive.noise(np.random.default_rng(1), 20_000)
    signal, noise = (band_pass(x, 1.0, (0.02, 0.05)) for x in (signal, noise))
    visibility = (np.abs(signal).max(axis=-1) / noise[..., 1000:-1000].std(axis=-1)).max()
    tensors = case.run.catalogs["moment_tensors"]
    row = tensors.loc[tensors["tremors"].idxmax()]
    print(
        f"\nlargest single peak {visibility:.2f} x the noise RMS; {row['tremors']} tremors: Kagan "
        f"angle {archive.kagan_deg(row):.1f}, Mw {row['magnitude']:.2f} for {MAGNITUDE}, VR "
        f"{row['variance_reduction']:.0f}%, {row['depth_km']} km, {row['duration_s']} s"
    )
    assert visibility < 1
    assert (row["status"], row["resolved"], row["tremors"]) == ("kept", True, 200)
    assert archive.kagan_deg(row) <= 15
    assert row["magnitude"] == pytest.approx(MAGNITUDE, abs=0.2)
    assert row["slip_azimuth_deg"] == pytest.approx(202, abs=10)
    assert row["depth_km"] == 40


def test_the_noisy_component_is_left_out_and_the_spike_is_not_stacked(case):
    channels = case.run.tables["vlf_channels"].query("source == source.iloc[0]")
    used = set(channels["station"] + channels["component"])
    assert len(used) == 29
    assert "XX.SY07.N" not in used
    assert np.nanmax(np.abs(case.run.arrays["vlf_observed_m_s"])) < 1e-8


def test_single_events_are_each_found_once_and_nothing_else(case):
    events = case.run.catalogs["vlf_events"]
    assert len(events) == len(SINGLES)
    late_s = (to_ns(events["time"]) - archive.START_NS) / SECOND_NS - SINGLES["second"]
    km = distance_km(*(t[c] for t in (events, SINGLES) for c in ("latitude", "longitude")))
    turned = events["slip_azimuth_deg"] - (archive.FAULT["strike"] - SINGLES["rake"])
    larger = events["magnitude"] - SINGLES["magnitude"]
    worst = [np.abs(error).max() for error in (late_s, km, turned, larger)]
    print("\nworst of 4 single events: {:.0f} s, {:.1f} km, {:.0f} deg, {:.2f} Mw".format(*worst))
    assert np.all(np.less_equal(worst, [3, 8, 15, 0.15]))
    assert events["during_tremor"].tolist() == [True, False, False, False]
    assert events["stations"].tolist() == [10, 10, 7, 10]


def test_a_listed_earthquake_vetoes_a_detection(case):
    candidates = case.run.catalogs["vlf_candidates"]
    seconds = (to_ns(candidates["time"]) - archive.START_NS) / SECOND_NS
    row = candidates[np.abs(seconds - LOOKALIKE["second"][0]) < 5].squeeze()
    assert (row["status"], row["earthquake"]) == ("waves of a known earthquake", "=far")


def test_two_ranks_write_the_same_catalogs(case):
    done = launch.cli("run", case.config, "--out", case.folder / "two", ranks=2)
    assert done.returncode == 0, done.stderr
    assert launch.catalog_bytes(case.folder / "two") == launch.catalog_bytes(case.folder / "run")


def test_other_tremor_times_give_no_tensor_and_need_no_second_reading(case, monkeypatch):
    shutil.copytree(case.folder / "run", case.folder / "again")
    archive.write_table(archive.sources(TREMOR_SECONDS + 300), case.folder / "wrong.csv")
    monkeypatch.setattr(Network, "read", None)
    config = mpiapp.load_config(case.config, ["vlf.tremors=wrong.csv"])
    run = mpiapp.run(config, case.folder / "again")
    assert run.catalogs["moment_tensors"]["status"].tolist() == ["no better than a fit to noise"]
    assert run.catalogs["vlf_events"].empty
    assert [plate.name for plate in figures.draw(run)] == ["vlf_inversion", "vlf_trade_off"]


@pytest.mark.parametrize("count", [0, 1])
def test_too_few_tremors_give_empty_catalogs_and_say_why(case, tmp_path, count):
    archive.write_table(archive.sources(TREMOR_SECONDS[:count]), tmp_path / "few.csv")
    config = mpiapp.load_config(case.config, [f"vlf.tremors={tmp_path / 'few.csv'}"])
    run = mpiapp.run(config, tmp_path / "run")
    for name in ("moment_tensors", "vlf_events", "vlf_candidates"):
        written = pd.read_csv(run.folder / "catalogs" / f"{name}.csv")
        assert written.empty
        assert list(written) == list(case.run.catalogs[name])
    assert f"has {count} tremors" in run.outcomes["vlf"].notes[0]
    assert not list(figures.draw(run))
