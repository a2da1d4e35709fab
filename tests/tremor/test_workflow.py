"""From files to the catalog. `pytest -s` prints the figures of docs/tremor.md."""

import numpy as np
import pandas as pd
import pytest

import mpiapp
from mpiapp.base.errors import InputError
from mpiapp.base.times import SECOND_NS, iso
from mpiapp.earth.geometry import LocalFrame
from mpiapp.parallel.ranks import Ranks
from mpiapp.pipeline import make_job
from mpiapp.store.catalogs import write_csv
from mpiapp.synthetic.tremor import earthquake_waves, t_phase_waves, tremor_waves
from mpiapp.tremor import detect, figures, stage
from tests.launch import catalog_bytes, cli
from tests.tremor.scenes import (
    MIDNIGHT_NS,
    Ground,
    long,
    miss_km,
    outcome_of,
    rings,
    source_at,
    tremors_of,
)

ENVELOPES = "tremor.input=envelopes"
HOME, AWAY = source_at(10, 5), source_at(-20, -15)
# The second peaks at midnight, and the last is alone.
PLANTED = {400: HOME, 1800: HOME, 2330: HOME, 3100: AWAY}


@pytest.fixture(scope="module")
def night():
    start_ns = MIDNIGHT_NS - 1800 * SECOND_NS
    ground = Ground(rings(inner=3, outer=5), 3700, np.random.default_rng(0), start_ns=start_ns)
    for time_s, source in PLANTED.items():
        ground.add(time_s, tremor_waves, source)
    return ground


@pytest.fixture(scope="module")
def night_envelopes(night):
    return night.envelopes()


@pytest.fixture(scope="module")
def config(night, tmp_path_factory):
    return night.write(tmp_path_factory.mktemp("night"))


@pytest.fixture(scope="module")
def envelope_config(night, night_envelopes, tmp_path_factory):
    return night.write(tmp_path_factory.mktemp("envelopes"), night_envelopes, 1.0)


def assert_planted(ground, rows, within_km=2.5):
    # Where two bursts of a tremor are nearly equal, either may be taken for its peak.
    assert ground.seconds(rows["time"]) == pytest.approx(list(PLANTED), abs=HOME.duration_s / 2)
    assert np.median(np.abs(ground.seconds(rows["time"]) - list(PLANTED))) <= 1.5
    for row, source in zip(rows.to_dict("records"), PLANTED.values(), strict=True):
        assert miss_km(row, source) < within_km


@pytest.mark.parametrize(
    ("method", "rules"),
    [
        ("likelihood", "calibrated"),
        ("delays", "papers"),
        long("delays", "calibrated"),
        long("likelihood", "papers"),
    ],
)
def test_each_tremor_has_one_row_with_its_size(night, config, method, rules):
    medium = "tremor.energy={components = 3, vs_km_s = 3.55, density_kg_m3 = 2800}"
    outcome = outcome_of(config, f"tremor.method={method}", f"tremor.rules={rules}", medium)
    rows = outcome.catalogs["tremors"]
    assert_planted(night, rows)
    assert rows["status"].tolist() == ["kept", "kept", "kept", "isolated"]
    assert rows["windows"].min() >= 2
    assert rows["magnitude"].to_numpy() == pytest.approx(1, abs=0.25)
    assert rows["duration_s"].between(8, 45).all()
    days = outcome.catalogs["tremor_daily"]
    assert 3600 * days["tremor_hours"].sum() == pytest.approx(rows["duration_s"][:3].sum(), 1e-3)
    assert days["energy_j"].sum() == pytest.approx(rows["energy_j"][:3].sum())
    before_midnight_s = rows["duration_s"][0] + 1800 - night.seconds(rows["start"])[1]
    assert 3600 * days["tremor_hours"][0] == pytest.approx(before_midnight_s, 1e-3)
    assert outcome.catalogs["tremor_clusters"]["tremors"].tolist() == [3]
    peaks = outcome.tables["tremor_peaks"]
    assert peaks["distance_km"].corr(peaks["peak_velocity"]) < -0.5


@pytest.mark.parametrize("scale", [1e-12, long(1e9)])
def test_the_unit_changes_no_location(night, night_envelopes, envelope_config, tmp_path, scale):
    path = night.write(tmp_path, night_envelopes * scale, 1.0)
    outcome = outcome_of(path, ENVELOPES, folder=tmp_path / "run")
    rows, usual = outcome.catalogs["tremors"], tremors_of(envelope_config, ENVELOPES)
    columns = ["time", "latitude", "longitude", "duration_s", "status"]
    pd.testing.assert_frame_equal(rows[columns], usual[columns], rtol=1e-4)
    assert rows["magnitude"].isna().all()
    assert any("m_s_per_unit" in note for note in outcome.notes)
    given = tremors_of(
        tmp_path / "tremor.toml", ENVELOPES, f"tremor.energy.m_s_per_unit={1 / scale}"
    )
    assert given["magnitude"].to_numpy() == pytest.approx(usual["magnitude"], abs=1e-3)


@pytest.mark.parametrize("fill", [long(np.nan), 0.0, long(1e-4)])
def test_gaps_an_offset_and_verticals_alone(night, tmp_path, fill):
    samples = night.m_s + 1e-4
    samples[..., 900 * 20 : 1200 * 20] = fill
    samples[2, 1:] = samples[6, :, 2000 * 20 :] = np.nan
    samples[4, 1, 2700 * 20] = 1.0
    assert_planted(night, tremors_of(night.write(tmp_path, samples)), within_km=4)


def test_the_coda_of_a_huge_earthquake_is_no_tremor(night, tmp_path):
    samples, random = night.m_s.copy(), np.random.default_rng(8)
    for trace, km in zip(samples, miss_km(night.stations, AWAY), strict=True):
        first = round((700 + np.hypot(km, 30) / 3.55) * 20)
        coda = 0.1 * np.exp(-np.arange(12_000) / 20 / 25)
        trace[:, first : first + coda.size] += coda * random.standard_normal((3, coda.size))
    when = iso(night.start_ns + 700 * SECOND_NS)
    (tmp_path / "quakes.csv").write_text(f"time,lat,lon,depth,mag\n{when},17.86,-99.69,30,6\n")
    rows = tremors_of(night.write(tmp_path, samples), "tremor.labels.earthquakes=quakes.csv")
    assert_planted(night, rows[rows["status"].isin(["kept", "isolated"])])


def test_clock_drift_is_taken_out(night, night_envelopes, tmp_path):
    # Synchronized ten days before, so the clocks are a steady 4 s off during the record.
    shifts = {1: 4, 3: -4, 4: 4}
    values = night_envelopes.copy()
    lines = ["station,start,end,drift_s"]
    for station, late_s in shifts.items():
        values[station] = np.roll(values[station], late_s, -1)
        lines.append(f"XX.S{station:02d},2005-03-10,2005-03-30,{2 * late_s}")
    path = night.write(tmp_path, values, 1.0)
    (tmp_path / "drift.csv").write_text("\n".join(lines))
    assert miss_km(tremors_of(path, ENVELOPES, "tremor.rules=papers")[:3], HOME).min() > 4
    assert_planted(night, tremors_of(path, ENVELOPES, "tremor.clock_drift=drift.csv"))


def test_wrong_gains_are_named_and_so_is_an_absurd_magnitude(
    night, night_envelopes, envelope_config, tmp_path
):
    gains = np.where(np.arange(8) == 3, 1e4, 1.0)[:, None, None]
    path = night.write(tmp_path, night_envelopes * gains, 1.0)
    outcome = outcome_of(path, ENVELOPES, "tremor.energy.m_s_per_unit=1000")
    usual = tremors_of(envelope_config, ENVELOPES)["magnitude"].to_numpy()
    assert outcome.catalogs["tremors"]["magnitude"].to_numpy() == pytest.approx(usual + 4, abs=0.1)
    assert any("no tremor has" in note for note in outcome.notes)
    assert any("left out of the energies: XX.S03.," in note for note in outcome.notes)


def test_a_stored_config_fixes_only_what_the_user_did(envelope_config):
    config = mpiapp.load_config(envelope_config, ["tremor.cleaning.neighbour_km=10"])
    again = mpiapp.Config.model_validate(config.resolved()).tremor
    assert again.relocates and "neighbour_km" in again.cleaning.model_fields_set
    assert "min_correlation" not in again.model_fields_set
    assert "max_high_ratio" not in again.labels.model_fields_set


def test_regions_and_corrected_labels(envelope_config, tmp_path):
    region = "tremor.cleaning.exclude=[[[-90, -180], [17.95, 180]]]"
    rows = tremors_of(envelope_config, ENVELOPES, region)
    assert rows["status"].tolist() == ["kept", "kept", "kept", "excluded region"]
    write_csv(rows.assign(label=["", "t-phase", "", "Noise"]), tmp_path / "labels.csv")
    rows = tremors_of(
        envelope_config, ENVELOPES, f"tremor.labels.corrections={tmp_path}/labels.csv"
    )
    assert rows["status"].tolist() == ["kept", "T phase", "kept", "noise"]


def test_an_earthquake_catalog_overrules_the_waveforms(night, envelope_config, tmp_path):
    when = iso(night.start_ns + 398 * SECOND_NS)
    (tmp_path / "quakes.csv").write_text(f"time,lat,lon,depth,mag\n{when},18.1,-99.4,30,2.5\n")
    rows = tremors_of(
        envelope_config, ENVELOPES, f"tremor.labels.earthquakes={tmp_path}/quakes.csv"
    )
    assert rows["label"].tolist() == ["earthquake", "tremor", "tremor", "tremor"]


def test_a_source_outside_the_grid_is_not_kept(envelope_config):
    grid = (
        "grid={latitude=[17.95, 18.3, 0.01], longitude=[-99.6, -99.2, 0.01], depth_km=[35, 35, 1]}"
    )
    rows = tremors_of(envelope_config, ENVELOPES, grid)
    assert rows["status"].tolist() == ["kept", "kept", "kept", "edge of the search volume"]
    assert (rows["depth_km"] == 35).all()
    assert miss_km(rows[:3], HOME).max() < 2


def test_days_are_redone_only_when_what_they_rest_on_changes(
    envelope_config, tmp_path, monkeypatch
):
    done, original = [], detect.detect
    monkeypatch.setattr(detect, "detect", lambda *a: done.append(a[1].name) or original(*a))
    for change, days in (
        ("seed=0", 2),
        ("tremor.cleaning.neighbour_km=50", 0),
        ("tremor.labels.max_high_ratio=0.2", 0),
        ("tremor.location.learn_corrections=true", 0),
        ("seed=1", 2),
        ("tremor.min_correlation=0.6", 2),
    ):
        done.clear()
        outcome_of(envelope_config, ENVELOPES, change, folder=tmp_path)
        assert len(done) == days


def test_the_same_catalog_on_three_ranks_and_two_threads(config, tmp_path):
    verticals = "tremor.location.compare_verticals=true"
    run = mpiapp.run(
        mpiapp.load_config(config, ["parallel.threads=2", verticals]), tmp_path / "one"
    )
    assert miss_km(run.catalogs["tremor_verticals"], HOME).max() < 3
    assert len(run.catalogs["tremor_verticals"]) == 3
    assert len(run.catalogs["tremors"]) == len(PLANTED)
    drawn = {path.stem for path in (tmp_path / "one" / "figures").glob("tremor_*.png")}
    assert {"tremor_locations", "tremor_clusters", "tremor_signals", "tremor_review_001"} <= drawn
    assert {"tremor_daily", "tremor_verticals"} <= drawn
    result = cli("run", config, "--set", verticals, "--out", tmp_path / "three", ranks=3)
    assert result.returncode == 0, result.stderr
    assert catalog_bytes(tmp_path / "three") == catalog_bytes(tmp_path / "one")


@pytest.mark.validation
def test_a_day_of_noise_keeps_nothing(tmp_path):
    random = np.random.default_rng(5)
    ground = Ground(rings(inner=2, outer=5), 86_400, random, start_ns=MIDNIGHT_NS)
    # Each station has bursts of its own, and all are louder by day.
    for trace in ground.m_s:
        for first in random.integers(0, trace.shape[1] - 1200, 100):
            size = random.integers(100, 1200)
            trace[:, first : first + size] *= 1 + random.uniform(2, 10) * np.hanning(size)
    ground.m_s *= 2 - np.cos(np.linspace(0, 2 * np.pi, ground.m_s.shape[-1], dtype="f4"))
    path = ground.write(tmp_path)
    for choice in ("method=likelihood", "method=delays", "rules=papers"):
        outcome = outcome_of(path, f"tremor.{choice}")
        print(f"\nnoise, {choice}: {outcome.funnel[:3]}")
        assert dict(outcome.funnel)["windows with data"] == 576
        assert not (outcome.catalogs["tremors"]["status"] == "kept").any()
        assert outcome.catalogs["tremor_clusters"].empty


def test_too_small_a_network_gives_empty_tables_and_says_why(envelope_config, tmp_path):
    few = 'data.channels=["*.S0[0-4].*.HHZ"]'
    overrides = [ENVELOPES, few, "tremor.rules=papers"]
    run = mpiapp.run(mpiapp.load_config(envelope_config, overrides), tmp_path)
    assert run.catalogs["tremors"].empty
    assert {"time", "magnitude", "status"} <= set(run.catalogs["tremors"])
    assert "10 pairs of components" in run.outcomes["tremor"].notes[0]
    assert not list(figures.draw(run))


@pytest.mark.parametrize(
    ("method", "rounds"), [("likelihood", 1), long("likelihood", 4), long("delays", 4)]
)
def test_labels_on_the_sea_floor_across_180_degrees(tmp_path, method, rounds):
    frame, random = LocalFrame(-38.5, 179.95), np.random.default_rng(6)
    planted = ["tremor", "earthquake", "T phase"] * rounds
    stations = rings(20, 2, 5, frame, depth_km=2.0)
    ground = Ground(stations, 400 * len(planted) + 200, random, rate_hz=80.0)
    for number, label in enumerate(planted):
        source = source_at(*random.uniform(-10, 10, 2), 14, frame, magnitude=0.5)
        waves, what = {
            "tremor": (tremor_waves, source),
            "earthquake": (earthquake_waves, source),
            "T phase": (t_phase_waves, random.uniform(0, 360)),
        }[label]
        ground.add(300 + 400 * number, waves, what)
    rows = tremors_of(ground.write(tmp_path), f"tremor.method={method}")
    assert rows["label"].tolist() == planted
    speeds = rows["apparent_speed_km_s"][rows["label"] == "T phase"]
    assert speeds.to_numpy() == pytest.approx(1.5, abs=0.15)
    assert rows["longitude"][rows["label"] != "T phase"].abs().between(179.8, 180).all()


def test_polarization_finds_the_rake_through_site_gains(tmp_path):
    random = np.random.default_rng(7)
    ground = Ground(rings(), 2600, random)
    azimuths = [200, 230, 170, 260, 140, 205]
    sources = [source_at(*random.uniform(-20, 20, 2), 40, slip_azimuth_deg=a) for a in azimuths]
    for number, source in enumerate(sources):
        ground.add(300 + 400 * number, tremor_waves, source, band_hz=(0.8, 7))
    gains = random.uniform(0.5, 2, len(ground.stations))
    path = ground.write(tmp_path, ground.m_s * gains[:, None, None])
    ground.stations.assign(gain=gains).to_csv(tmp_path / "gains.csv")
    rows = tremors_of(
        path, "tremor.method=polarization", "tremor.polarization.site_gains=gains.csv"
    )
    assert ground.seconds(rows["time"]) == pytest.approx(300 + 400 * np.arange(6), abs=6)
    # On a flat fault of strike 292, the rake is 292 less the azimuth of slip.
    off_deg = np.abs(rows["rake_deg"] - (292 - np.array(azimuths)))
    off_km = [
        float(miss_km(row, s)) for row, s in zip(rows.to_dict("records"), sources, strict=True)
    ]
    print(
        f"\npolarization: rake at most {off_deg.max():.1f} deg off, place {np.round(off_km, 1)} km"
    )
    assert off_deg.max() <= 15
    assert rows["slip_azimuth_deg"].to_numpy() == pytest.approx(azimuths, abs=15)
    assert np.median(off_km) < 5


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        (
            "clock_drift",
            "station,start,end,drift_s\nNONE,2005-01-01,2006-01-01,1",
            "no data of NONE",
        ),
        (
            "clock_drift",
            "station,start,end,drift_s\nS01,2006-01-01,2005-01-01,1",
            "line 2: end must",
        ),
        ("clock_drift", "station,start,end,drift_s\nS01,2005-01-01,2005-01-02,900", "in seconds"),
        ("polarization.site_gains", "station,gain\nS01,0", "must be positive"),
        ("polarization.site_gains", "station,gain\nS01,1\nXX.S01,2", "more than one gain"),
        ("labels.corrections", "time,label\n2005-03-20T00:00:00,whale", "'whale' is none of"),
        ("location.corrections", "station,delay_s\nS01,500", "in seconds"),
        ("location.slab", "not a grid", "no column named"),
        ("labels.corrections", "time\n2005-03-20T00:00:00", "no column named label"),
    ],
)
def test_bad_tables_are_named(envelope_config, tmp_path, key, text, message):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(InputError, match=rf"bad\.csv.*{message}"):
        outcome_of(envelope_config, ENVELOPES, f"tremor.{key}={tmp_path}/bad.csv")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ([], 'set tremor.input = "envelopes"'),
        ([ENVELOPES, "tremor.method=polarization"], "needs particle motion"),
        (["tremor.method=polarization", "tremor.location.learn_corrections=true"], "arrival times"),
        ([ENVELOPES, "tremor.step_s=400"], "step_s exceeds window_s"),
        ([ENVELOPES, "tremor.depth_km=[-50, -20]"], "positive down"),
    ],
)
def test_bad_settings_are_named(envelope_config, overrides, message):
    with pytest.raises(InputError, match=message):
        outcome_of(envelope_config, *overrides)


def test_check_describes_the_search(config):
    settings = mpiapp.load_config(config)
    lines = stage.check(make_job(Ranks(), settings, None), settings.tremor)
    assert lines[0].endswith("in 2 day(s)")
    assert lines[1] == "8 sites, 28 pairs of stations"
