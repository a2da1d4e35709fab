"""`vlf.events`, and inputs that are wrong."""

import numpy as np
import pandas as pd
import pytest

import mpiapp
from mpiapp.base.errors import InputError
from mpiapp.cli.check import check_config
from mpiapp.vlf import figures
from mpiapp.vlf.inputs import read_tremors
from tests.vlf import archive

pytestmark = pytest.mark.usefixtures("no_report")

# The network moved so that it straddles 180 degrees.
STATIONS = archive.STATIONS.assign(longitude=lambda table: table["longitude"] + 279.5)
EVENTS = archive.sources([1500, 2500], longitude=179.9, magnitude=[3.8, 3.5], event=["$a$", "b"])


def write_case(folder, gain=1.0):
    ground = archive.noise(np.random.default_rng(0), 4000)
    archive.add(ground, EVENTS, STATIONS)
    others = archive.sources([3300, 90_000], longitude=179.9, event=["noise", "later"])
    listed = pd.concat([EVENTS, others]).drop(columns="magnitude")
    archive.write_table(listed, folder / "events.csv")
    return archive.write(folder, gain * ground, 'events = "events.csv"\n', STATIONS)


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    return write_case(tmp_path_factory.mktemp("events"))


def test_each_event_gets_a_tensor_or_a_reason(config, capsys):
    check_config(config, [])
    assert "4 events to invert, 3 of them within the data" in capsys.readouterr().out
    run = mpiapp.run(config)
    found = run.catalogs["moment_tensors"].set_index("source")
    assert found["status"].to_dict() == {
        "$a$": "kept",
        "b": "kept",
        "noise": "no better than a fit to noise",
        "later": "too few usable components",
    }
    assert found["magnitude"][:2].tolist() == pytest.approx([3.8, 3.5], abs=0.05)
    assert max(archive.kagan_deg(found.loc[name]) for name in EVENTS["event"]) < 5
    assert len(list(figures.draw(run))) == 3


def test_counts_give_the_same_mechanism_and_no_magnitude(tmp_path):
    run = mpiapp.run(write_case(tmp_path, gain=1e9))
    first = run.catalogs["moment_tensors"].iloc[0]
    assert archive.kagan_deg(first) < 5
    assert np.isnan(first["magnitude"])
    assert any("in counts" in note for note in run.outcomes["vlf"].notes)


@pytest.mark.parametrize("rows", [0, 1])
def test_no_recorded_event_gives_a_valid_catalog(config, tmp_path, rows):
    archive.write_table(EVENTS[:rows].assign(second=90_000), tmp_path / "none.csv")
    settings = mpiapp.load_config(config, [f"vlf.events={tmp_path / 'none.csv'}"])
    run = mpiapp.run(settings, tmp_path / "run")
    assert run.catalogs["moment_tensors"]["status"].tolist() == ["too few usable components"] * rows
    assert not list(figures.draw(run))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("vlf.depths_km=[-30, -40]", "vlf.depths_km.*positive down"),
        ("vlf.depths_km=[30000]", "vlf.depths_km.*metres"),
        ("vlf.depths_km=[]", "vlf.depths_km.*at least one"),
        ("vlf.band_hz=[20, 50]", "periods"),
        ("vlf.tremors=events.csv", "not both"),
        ("vlf.events=absent.xml", "absent.xml"),
        ("vlf.search.teleseisms=model.csv", "model.csv: no column"),
        ("vlf={}", r"needs \[tremor\]"),
    ],
)
def test_a_wrong_setting_is_named(config, tmp_path, override, message):
    with pytest.raises(InputError, match=message):
        mpiapp.run(mpiapp.load_config(config, [override]), tmp_path)


def test_epicentres_with_a_wrong_sign_are_named(config, tmp_path):
    archive.write_table(EVENTS.assign(latitude=-18.2), tmp_path / "south.csv")
    settings = mpiapp.load_config(config, [f"vlf.events={tmp_path / 'south.csv'}"])
    with pytest.raises(InputError, match=r"south\.csv.*sign"):
        mpiapp.run(settings, tmp_path / "run")


def test_a_users_tremors_are_read_sorted_once_each_and_without_the_rejected(tmp_path):
    rows = ["19.03.2005 10:00;18,2;260,5;kept", "19.03.2005 09:00;18,1;260,5;kept"]
    text = "\n".join(["My tremors", "Time;Lat;LON;Status", *rows, "", rows[0], "20.03.2005;1;2;no"])
    (tmp_path / "tremors.csv").write_text(text, encoding="utf-16")
    tremors = read_tremors(tmp_path / "tremors.csv")
    assert tremors[["latitude", "longitude"]].to_numpy().tolist() == [[18.1, -99.5], [18.2, -99.5]]
    assert tremors["time"].dt.hour.tolist() == [9, 10]
