import pandas as pd
import pytest
from obspy import UTCDateTime
from obspy.core.event import Catalog, Event, Origin

import mpiapp
from mpiapp.base.errors import InputError
from mpiapp.repeaters import figures
from mpiapp.signal.filters import band_pass
from tests.earthquakes.scenery import STATIONS, record, sources, write_inputs
from tests.launch import catalog_bytes, cli, field_config

PATCHES = [0, 1, 0, 2, 1, 0]
PLACES = sources([0, 0, 0], seed=3).iloc[PATCHES].reset_index(drop=True)
PLANTED = sources([20, 90.013, 160.5, 230, 300.2, 400.77], magnitudes=(2.2, 2.4)).assign(
    event=list("abcdef"), **PLACES[["latitude", "longitude", "depth_km", "patch"]]
)
SEQUENCES = [["a", "c", "f"], ["b", "e"]]
SECTION = '[repeaters]\nevents = "events.csv"\n'

pytestmark = pytest.mark.usefixtures("no_report")


def sequences(run):
    return [list(events) for _, events in run.catalogs["repeaters"].groupby("sequence")["event"]]


def run_on(folder, data, events=PLANTED, section=SECTION, **options):
    config = write_inputs(folder, data, section, STATIONS[:4], **options)
    events.to_csv(folder / "events.csv", index=False)
    return mpiapp.run(config, folder / "out")


@pytest.fixture(scope="module")
def data():
    return record(PLANTED, 460, stations=STATIONS[:4])


def test_sequences_recurrence_and_figures(data, tmp_path):
    run = run_on(tmp_path, data)
    assert sequences(run) == SEQUENCES
    intervals_s = run.catalogs["repeaters"]["recurrence_days"].dropna() * 86_400
    assert intervals_s.tolist() == pytest.approx([140.5, 240.27, 210.187])
    means_s = run.catalogs["repeater_sequences"]["recurrence_days"] * 86_400
    assert means_s.tolist() == pytest.approx([190.385, 210.187])
    assert len(list(figures.draw(run))) == 3


def test_event_2_that_travels_100_ms_longer_has_minus_100_ms(data, tmp_path):
    events = PLANTED.iloc[[0, 2]].copy()
    events.loc[2, "time"] -= pd.Timedelta(seconds=0.1)
    pairs = run_on(tmp_path, data, events).tables["repeaters_pairs"]
    assert set(zip(pairs["event_1"], pairs["event_2"], strict=True)) == {("a", "c")}
    assert pairs["phase"].tolist() == ["P", "S"] * 4
    assert pairs["differential_time_s"].to_numpy() == pytest.approx(-0.1, abs=0.005)


def test_one_file_an_event_quakeml_and_a_slow_model(data, tmp_path):
    spans_s = [(time_s - 3, time_s + 40) for time_s in PLANTED["time_s"].round()]
    section = '[repeaters]\nevents = "events.xml"\n'
    config = write_inputs(tmp_path, data, section, STATIONS[:4], spans_s)
    (tmp_path / "model.csv").write_text("depth_km,vp_km_s,vs_km_s\n0,4.5,2.6\n")
    catalog = Catalog()
    for row in PLANTED.itertuples():
        place = {"latitude": row.latitude, "longitude": row.longitude, "depth": 1e3 * row.depth_km}
        origin = Origin(time=UTCDateTime(ns=row.time.value), **place)
        catalog.append(Event(resource_id=f"smi:local/{row.event}", origins=[origin]))
    catalog.write(tmp_path / "events.xml", "QUAKEML")
    assert sequences(mpiapp.run(config, tmp_path / "out")) == SEQUENCES


def test_our_own_catalog_is_the_default(data, tmp_path):
    run = run_on(tmp_path, data, section="[earthquakes]\n[repeaters]\n")
    names = dict(zip(run.tables["repeaters_events"]["event"], "abcdef", strict=True))
    assert [[names[event] for event in events] for events in sequences(run)] == SEQUENCES


def test_a_group_in_a_higher_band_escapes_its_noise(data, tmp_path):
    swell = band_pass(record(sources([]), 460, 1, STATIONS[:4]), 100, (1, 2))
    noisy = data + 500 * swell
    assert sequences(run_on(tmp_path / "low", noisy)) == []
    group = '[[repeaters.groups]]\nstations = ["XX.S[01]"]\nband_hz = [4, 16]\n'
    run = run_on(tmp_path / "high", noisy, section=SECTION + group)
    assert sequences(run) == SEQUENCES
    assert set(run.tables["repeaters_likeness"].query("links")["station"]) == {"XX.S0.", "XX.S1."}


def test_an_earthquake_listed_twice_does_not_repeat_itself(data, tmp_path):
    twins = PLANTED.iloc[[0, 3]].assign(event=["a2", "d2"])
    twins["time"] += pd.Timedelta(seconds=0.4)
    run = run_on(tmp_path, data, pd.concat([PLANTED, twins]))
    assert sequences(run) == SEQUENCES
    assert run.outcomes["repeaters"].notes[-1].endswith("one earthquake: a2")


@pytest.mark.parametrize("count", [0, 1])
def test_no_event_or_one_gives_valid_empty_tables(data, tmp_path, count):
    run = run_on(tmp_path, data, PLANTED[:count])
    assert catalog_bytes(run.folder)["repeaters.csv"].startswith(b"event,time,sequence,")
    assert run.tables["repeaters_pairs"].empty
    assert run.outcomes["repeaters"].funnel[0] == ("events", count)
    assert not list(figures.draw(run))


def test_ranks_damaged_checkpoints_and_new_settings(data, tmp_path):
    # Events without data spread the planted ones over three blocks.
    others = sources([200] * 35 + [350] * 35).assign(latitude=25, event=range(70))
    run = run_on(tmp_path, data, pd.concat([PLANTED, others]))
    expected, work = catalog_bytes(run.folder), run.folder / "work" / "repeaters"
    assert sequences(run) == SEQUENCES
    done = cli("run", tmp_path / "run.toml", "--out", tmp_path / "two", ranks=2)
    assert done.returncode == 0, done.stderr
    assert catalog_bytes(tmp_path / "two") == expected
    assert (
        mpiapp.open_run(tmp_path / "two")
        .tables["repeaters_pairs"]
        .equals(run.tables["repeaters_pairs"])
    )
    for name in ("pairs/0-2.npz", "windows/2.npz"):
        (work / name).write_bytes(b"torn")
    intact = [work / "pairs/0-1.npz", work / "windows/0.npz"]
    written = [path.stat().st_mtime_ns for path in intact]
    assert catalog_bytes(mpiapp.run(tmp_path / "run.toml", run.folder).folder) == expected
    assert [path.stat().st_mtime_ns for path in intact] == written
    strict = mpiapp.load_config(tmp_path / "run.toml", ["repeaters.min_stations=5"])
    assert sequences(mpiapp.run(strict, run.folder)) == []
    assert intact[1].stat().st_mtime_ns == written[1]


@pytest.mark.parametrize(
    ("changes", "section", "message"),
    [
        ({}, "[repeaters]\n", "or else repeaters.events"),
        ({"longitude": 99.5}, SECTION, "km from the nearest station"),
        ({"time": "1999-01-01T00:00:00"}, SECTION, "events run from 1999"),
        ({}, SECTION + "band_hz = [1, 60]", "repeaters.band_hz: 60 Hz"),
        ({}, SECTION + 'groups = [{stations = ["OB.*"], band_hz = [4, 16]}]', "matches none of XX"),
    ],
)
def test_bad_input_is_named(data, tmp_path, changes, section, message):
    with pytest.raises(InputError, match=message):
        run_on(tmp_path, data, PLANTED.assign(**changes), section)


@pytest.mark.parametrize("errors_s", [(0, 0, 0, 0), (2, -2, 1, 0), (-2, 2, -2, 2)])
def test_field_records_give_the_published_sequence(field_data, tmp_path, errors_s):
    events = pd.read_csv(field_data / "repeaters" / "events.csv", parse_dates=["time"])
    events["time"] += pd.to_timedelta(errors_s, "s")
    events.to_csv(tmp_path / "events.csv", index=False)
    override = [f"repeaters.events={tmp_path / 'events.csv'}"]
    run = mpiapp.run(
        field_config("repeaters", "repeaters", field_data, tmp_path, override), tmp_path / "out"
    )
    stations = run.tables["repeaters_likeness"].groupby(["event_1", "event_2"])["links"].sum()
    print(errors_s, stations.to_dict())
    assert sequences(run) == [["122842", "484038", "21442564"]]
    assert (stations >= 2).tolist() == [True] * 3
