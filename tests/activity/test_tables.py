import pandas as pd
import pytest

from mpiapp.activity.inputs import read_working_stations, tremor_intervals
from mpiapp.activity.settings import ActivitySettings
from mpiapp.base.errors import InputError
from mpiapp.io.lfe_catalog import load_lfe_catalog

DETECTIONS = """\
time,family,correlation
2005-03-19T10:00:09Z,007,0.4
2005-03-19T10:00:00Z,B,0.25
2005-03-19T10:00:00Z,007,0.5
"""
FAMILIES = "family,latitude,longitude,depth_km\n007,18.1,-99.5,41.5\nB,18.2,260.6,42\n"


def load(folder, detections=DETECTIONS, families=FAMILIES, run=None, encoding="utf-8"):
    paths = []
    for name, text in (("detections.csv", detections), ("families.csv", families)):
        paths.append(text and folder / name)
        if text:
            paths[-1].write_text(text, encoding=encoding)
    return load_lfe_catalog(*paths, (run or {}).get, "activity")


def test_detections_come_in_order_of_time_and_family(tmp_path):
    catalog = load(tmp_path)
    assert list(catalog.detections["correlation"]) == [0.5, 0.25, 0.4]
    assert list(catalog.families["family"][catalog.family_row]) == ["007", "B", "007"]
    assert list(catalog.families["longitude"]) == pytest.approx([-99.5, -99.4])
    assert catalog.detections["amplitude"].isna().all()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_a_spreadsheets_tables_read_like_clean_ones(tmp_path, encoding):
    clean = load(tmp_path)
    detections, families = (
        "Catálogo\n\n" + text.replace(",", ";").replace(".", ",").replace("\n", "\r\n\r\n")
        for text in (DETECTIONS.replace("2005-03-19T", "19/03/2005 "), FAMILIES)
    )
    families = families.replace("latitude", "Lat").replace("longitude", "LONGITUDE")
    saved = load(tmp_path, detections, families, encoding=encoding)
    pd.testing.assert_frame_equal(saved.detections, clean.detections)
    pd.testing.assert_frame_equal(saved.families, clean.families)


def test_rejected_unknown_and_repeated_detections_are_left_out(tmp_path):
    families = "family,lat,lon,status\n007,18,-99,kept\nB,18,-99,low SNR\n"
    extra = "2005-03-19T10:00:09Z,007,0.4\n2005-03-19T11:00:00Z,C,0.3\n"
    catalog = load(tmp_path, DETECTIONS + extra, families)
    assert list(catalog.detections["family"]) == ["007", "007"]
    assert ["not listed: C" in catalog.notes[0], "count once" in catalog.notes[1]] == [True, True]


def test_each_table_falls_back_on_the_runs(tmp_path):
    ours = load(tmp_path)
    run = {"lfe_detections": ours.detections, "lfe_families": ours.families}
    relocated = load(tmp_path, None, FAMILIES.replace("18.1", "17.7"), run)
    assert (len(relocated.detections), relocated.families["latitude"][0]) == (3, 17.7)
    assert load(tmp_path, DETECTIONS, None, run).families["latitude"][0] == 18.1
    assert len(load(tmp_path, None, None, run).detections) == 3


def test_one_flat_table_is_enough(tmp_path):
    flat = "time,template,lat,lon\n2005-03-19 10:00,A,18,-99\n2005-03-19 11:00,A,18,-99\n"
    families = load(tmp_path, flat, None).families
    assert families[["family", "latitude", "longitude"]].to_numpy().tolist() == [["A", 18, -99]]


@pytest.mark.parametrize(
    ("detections", "families", "cause"),
    [
        (None, None, r"add \[lfe\]"),
        (DETECTIONS, "family,lat,lon\n7,18,-99\n", "the detections name 007, B.*families are 7"),
        (DETECTIONS, FAMILIES + "B,18,-99,40\n", "line 4: a second family is named 'B'"),
        (DETECTIONS, FAMILIES.replace("41.5", "-41.5"), "positive down"),
        (DETECTIONS, FAMILIES.replace("41.5", "41500"), "metres"),
        (DETECTIONS, FAMILIES.replace("latitude,longitude", "longitude,latitude"), "swapped"),
        (DETECTIONS, "family,lat\nB,18\n", "no column named longitude"),
        (DETECTIONS.replace("family", "kind"), FAMILIES, "no column named family"),
    ],
)
def test_faults_are_named(tmp_path, detections, families, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, detections, families)


def tremor_seconds(folder, text, **settings):
    (folder / "tremors.csv").write_text(text)
    found = tremor_intervals(ActivitySettings(tremors=folder / "tremors.csv", **settings), {}.get)
    return [list(times_ns // 10**9 % 86_400) for times_ns in found]


@pytest.mark.parametrize(
    "text",
    [
        "start,end\n2005-03-19 00:01:00,2005-03-19 00:03:00\n",
        "Start time,Duration (s)\n2005-03-19 00:01:00,120\n",
        "time,duration_s,status\n2005-03-19 00:02:00,120,kept\n2005-03-19 05:00,9,earthquake\n",
        "time,latitude\n2005-03-19 00:02:00,18\n",
    ],
)
def test_each_way_to_give_a_tremor(tmp_path, text):
    assert tremor_seconds(tmp_path, text, tremor_duration_s=120) == [[60], [180]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time\n2005-03-19 00:02:00\n", "line 2.*tremor_duration_s"),
        ("start,end\n2005-03-19 02:00,2005-03-19 01:00\n", "line 2.*ends before"),
        ("duration\n60\n", "no column named start or time"),
    ],
)
def test_faulty_tremors_are_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        tremor_seconds(tmp_path, text)


def test_a_repeated_day_of_stations_is_named(tmp_path):
    (tmp_path / "up.csv").write_text("date,stations\n2005-03-19,9\n2005-03-19,8\n")
    with pytest.raises(InputError, match="line 3: the day is repeated"):
        read_working_stations(tmp_path / "up.csv")
