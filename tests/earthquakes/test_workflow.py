import numpy as np
import pandas as pd
import pytest

import mpiapp
from mpiapp.base.errors import InputError
from mpiapp.earth.geometry import distance_km
from mpiapp.earthquakes import figures
from mpiapp.synthetic.earthquakes import match
from tests.earthquakes.scenery import STATIONS, record, sources, write_inputs
from tests.launch import catalog_bytes, cli

# Midnight, which ends a block, is at 120 s.
PLANTED = sources([30, 75, 117, 160], magnitudes=(1.3, 1.6))
SECTION = "[earthquakes]\n"
GRID = "[grid]\nlatitude = [17, 19, 0.1]\nlongitude = [-101, -99, 0.1]\ndepth_km = [40, 60, 5]\n"

pytestmark = pytest.mark.usefixtures("no_report")


def kept(run):
    return run.catalogs["earthquakes"].query("status == 'kept'")


def assert_recovers(run, planted=PLANTED, within_km=0.5):
    pairs = match(planted, kept(run))
    assert len(pairs) == len(planted) == len(kept(run))
    km = distance_km(*(pairs[n + end] for end in ("", "_found") for n in ("latitude", "longitude")))
    assert np.hypot(km, pairs["depth_km"] - pairs["depth_km_found"]).max() < within_km


def run_on(folder, data, section=SECTION, **options):
    return mpiapp.run(write_inputs(folder, data, section, **options), folder / "out")


def rerun(base, folder, *overrides):
    return mpiapp.run(
        mpiapp.load_config(base.folder.parent / "run.toml", overrides), folder / "out"
    )


@pytest.fixture(scope="module")
def data():
    return record(PLANTED, 200)


@pytest.fixture(scope="module")
def base(data, tmp_path_factory, no_report):
    return run_on(tmp_path_factory.mktemp("earthquakes"), data)


def test_each_event_is_found_once_and_drawn(base):
    assert_recovers(base)
    assert base.catalogs["earthquake_density"]["events"].sum() == len(PLANTED)
    picks = base.catalogs["earthquake_picks"].query("status == 'kept'")
    assert picks.groupby("event").size().tolist() == kept(base)["picks"].tolist()
    assert len(list(figures.draw(base))) == 3


def test_three_ranks_give_the_same_catalogs(base, tmp_path):
    done = cli("run", base.folder.parent / "run.toml", "--out", tmp_path, ranks=3)
    assert done.returncode == 0, done.stderr
    assert catalog_bytes(tmp_path) == catalog_bytes(base.folder)


def test_an_event_at_midnight_is_found_once(tmp_path):
    planted = sources([120], magnitudes=(1.5, 1.6))
    assert_recovers(run_on(tmp_path, record(planted, 160)), planted)


def test_start_and_end_choose_by_origin_time(base, tmp_path):
    span = "earthquakes.start=2020-02-29T23:58:31Z", "earthquakes.end=2020-02-29T23:59:58Z"
    assert_recovers(rerun(base, tmp_path, *span), PLANTED[1:3])
    with pytest.raises(InputError, match="no data between them"):
        rerun(base, tmp_path, "earthquakes.start=2021-01-01")


def test_a_grid_does_not_confine_the_events(data, tmp_path):
    assert_recovers(run_on(tmp_path, data, SECTION + GRID))


@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_the_unit_does_not_matter(base, data, tmp_path, scale):
    found = kept(run_on(tmp_path, data * scale))
    assert found["depth_km"].tolist() == pytest.approx(kept(base)["depth_km"].tolist(), abs=0.01)


def test_offsets_filled_gaps_spikes_and_missing_components(data, tmp_path):
    data = data + 1e-3
    data[:, :, 5200:6200] = 0
    data[:, :, 6000] = 1
    data[0, 1:] = data[1, 0] = data[2, 2] = np.nan
    run = run_on(tmp_path, data)
    assert_recovers(run, within_km=1)
    assert "count as gaps" in run.outcomes["earthquakes"].notes[-1]


def test_a_huge_earthquake_does_not_blind_what_follows(tmp_path):
    small = sources([150], magnitudes=(1.3, 1.4))
    huge = sources([20], seed=1, magnitudes=(5, 5.1)).assign(patch=1)
    planted = pd.concat([huge, small])
    assert_recovers(run_on(tmp_path, record(planted, 190)), planted, within_km=2)


def test_no_event_gives_valid_empty_tables(tmp_path):
    run = run_on(tmp_path, record(sources([]), 60))
    assert run.catalogs["earthquakes"].empty
    assert run.outcomes["earthquakes"].funnel[-1] == ("well located", 0)
    assert catalog_bytes(run.folder)["earthquakes.csv"].startswith(b"event,time,latitude,")
    assert not list(figures.draw(run))
    empty = run.folder / "catalogs" / "earthquake_picks.csv"
    assert (
        rerun(run, tmp_path / "again", f"earthquakes.picks={empty}").catalogs["earthquakes"].empty
    )


def test_a_late_setting_rejects_without_searching_again(data, tmp_path):
    first = run_on(tmp_path, data)
    blocks = sorted((first.folder / "work" / "earthquakes").rglob("*.npz"))
    written = [path.stat().st_mtime_ns for path in blocks]
    strict = rerun(first, tmp_path, "earthquakes.max_error_km=0.001")
    assert set(strict.catalogs["earthquakes"]["status"]) == {"poorly located"}
    assert set(strict.catalogs["earthquake_picks"]["status"]) == {"event rejected"}
    assert len(blocks) == 2
    assert [path.stat().st_mtime_ns for path in blocks] == written


def test_corrected_picks_are_fed_back(base, tmp_path):
    picks = pd.read_csv(base.folder / "catalogs" / "earthquake_picks.csv", parse_dates=["time"])
    names = kept(base)["event"].tolist()
    picks = picks[picks["event"] != names[0]]
    picks.loc[picks["event"] == names[1], "time"] += pd.Timedelta(seconds=0.5)
    picks.loc[picks.index[-1], "time"] += pd.Timedelta(seconds=5)
    picks["station"] = picks["station"].str.split(".").str[1]
    picks.to_csv(tmp_path / "picks.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    found = kept(rerun(base, tmp_path, f"earthquakes.picks={tmp_path / 'picks.csv'}"))
    assert found["event"].tolist() == names[1:]
    shifts = found["time"] - kept(base)["time"][1:].reset_index(drop=True)
    assert shifts.dt.total_seconds().tolist() == pytest.approx([0.5, 0, 0], abs=0.02)
    assert found["outliers"].tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["a,S1,X,2020-03-01T00:00:01,"], "line 2: phase X is neither"),
        (["a,S1,P,2020-03-01T00:00:01,0"], "line 2: uncertainty_s 0.0 is not positive"),
        (["a,Q1,P,2020-03-01T00:00:01,"], "names Q1; the waveforms hold XX.S0."),
        (["a,S1,P,2020-03-01T00:00:01,", "a,XX.S1,Pg,2020-03-01T00:00:02,"], "line 3: .* twice"),
    ],
)
def test_bad_picks_are_named(base, tmp_path, rows, message):
    (tmp_path / "p.csv").write_text("\n".join(["event,station,phase,time,uncertainty_s", *rows]))
    with pytest.raises(InputError, match=message):
        rerun(base, tmp_path, f"earthquakes.picks={tmp_path / 'p.csv'}")


def test_too_few_stations_and_too_high_a_band_are_named(base, data, tmp_path):
    with pytest.raises(InputError, match="min_stations is 3, but only"):
        run_on(tmp_path / "few", data[:2], stations=STATIONS[:2])
    with pytest.raises(InputError, match="band_hz: 60 Hz is above"):
        rerun(base, tmp_path, "earthquakes.band_hz=[2,60]")
