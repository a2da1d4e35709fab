"""The whole demo on two ranks, as `make demo` runs it, and what is made from its results."""

import json
import re
from collections import Counter
from pathlib import Path

import numpy as np
import obspy
import pytest
from obspy.io.quakeml.core import _validate

import mpiapp
from mpiapp.base.times import to_ns
from mpiapp.export.located import located_events
from mpiapp.pipeline import WORKFLOWS
from mpiapp.synthetic import demo, lfe
from tests.launch import catalog_bytes, cli
from tests.released.test_interface import RELEASES

DOCS = Path(__file__).parents[1] / "docs"
CONTRACT = {
    "lfe_detections": "time family correlation channels amplitude",
    "lfe_families": "family latitude longitude depth_km detections burstiness snr status",
    "source_parameters": "time family moment_nm magnitude "
    "corner_mvs_hz corner_mif_hz stress_drop_pa",
    "tremors": "time latitude longitude depth_km correlation duration_s magnitude status",
    "moment_tensors": "latitude longitude depth_km magnitude strike dip rake "
    "mrr mtt mpp mrt mrp mtp variance_reduction",
    "vlf_events": "time latitude longitude depth_km magnitude slip_azimuth_deg during_tremor",
    "slow_slip": "time latitude longitude depth_km duration_days magnitude correlation status",
    "earthquakes": "event time latitude longitude depth_km",
    "repeaters": "event time sequence",
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    home = tmp_path_factory.mktemp("demo")
    done = cli(ranks=2, cwd=home, env={"MPIAPP_CONFIG": ""}, timeout=1500)
    assert done.returncode == 0, done.stderr
    assert all(f"\n{workflow}\n" in done.stdout for workflow in WORKFLOWS)
    assert done.stdout.endswith("report.html\n")
    return mpiapp.open_run(home / "mpiapp-demo")


@pytest.fixture(scope="module")
def exports(run):
    assert cli("export", run.folder).returncode == 0
    return run.folder / "exports"


def test_the_lfes_are_recovered(run):
    truth = demo.read_truth(run.folder)
    figures = lfe.measure(run, truth)
    assert figures["families"] == figures["found_once"] == len(truth["lfe_families"])
    assert figures["worst_along_dip_km"] <= 5
    # A tenth of the events lie under the noise, or within 2 s of another of their family.
    assert figures["recovered"] >= 0.85 * len(truth["lfe_events"])
    assert figures["false"] <= 0.02 * len(run.catalogs["lfe_detections"])


@pytest.mark.parametrize("name", CONTRACT)
def test_each_catalog_has_rows_and_its_promised_columns(run, name):
    header, first, *_ = (run.folder / "catalogs" / f"{name}.csv").read_text().splitlines()
    row = dict(zip(header.split(","), first.split(","), strict=False))
    assert set(CONTRACT[name].split()) <= set(row)
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT[\d:.]+Z", row.get("time", "2005-01-01T0Z"))


@pytest.mark.parametrize("release", RELEASES)
def test_no_column_of_a_release_is_dropped(run, release):
    for name, columns in RELEASES[release]["columns"].items():
        assert set(columns) <= set(run.catalogs[name]), name


def test_every_figure_is_a_png_and_a_pdf(run):
    names = {
        kind: {path.stem for path in run.folder.glob(f"figures/*.{kind}")}
        for kind in ("png", "pdf")
    }
    assert names["png"] == names["pdf"]
    counts = Counter(name.split("_")[0] for name in names["png"])
    assert [counts[name] for name in ("lfe", "source", "geodesy", "residuals")] == [4, 9, 9, 4]


def test_only_one_workflow_runs_again_and_the_others_stay(run):
    before = catalog_bytes(run.folder)
    assert (
        cli(
            "run", run.folder / "inputs" / "demo.toml", "--out", run.folder, "--only", "activity"
        ).returncode
        == 0
    )
    assert catalog_bytes(run.folder) == before
    assert list(mpiapp.open_run(run.folder).outcomes) == list(run.outcomes)


def test_check_knows_every_workflow(run):
    done = cli("check", run.folder / "inputs" / "demo.toml")
    assert done.returncode == 0, done.stderr
    assert all(f"[{workflow}]" in done.stdout for workflow in WORKFLOWS)


def test_the_report_shows_everything_and_answers_the_pointer(run, open_report):
    page = open_report(run.folder)
    for label in (
        "LFE families (6)",
        "Tremor",
        "VLF events",
        "Slow slip",
        "Earthquakes",
        "Repeaters",
        "GNSS",
    ):
        assert label in page.inner_text("#legend")
    for workflow in WORKFLOWS:
        picture = page.locator(f"#{workflow} img").first
        picture.scroll_into_view_if_needed()
        assert picture.evaluate("image => image.decode().then(() => image.naturalWidth)") > 1000
    for control, canvas in (
        ("#legend input >> nth=0", "#map"),
        ("#map-in", "#map"),
        ("#azimuth", "#section"),
        ("#time-all", "#timeline"),
        ("#time-events", "#timeline"),
    ):
        before = page.locator(canvas).screenshot()
        page.click(control)
        assert page.locator(canvas).screenshot() != before
    span, box = page.inner_text("#time-shown"), page.locator("#timeline").bounding_box()
    page.mouse.move(box["x"] + 300, box["y"] + 200)
    page.mouse.down()
    page.mouse.move(box["x"] + 400, box["y"] + 200)
    page.mouse.up()
    zoomed = page.inner_text("#time-shown")
    assert span[:19] < zoomed[:19] < zoomed[23:] < span[23:]


def test_obspy_reads_the_quakeml_back(run, exports):
    for name, table in located_events(run).items():
        path = str(exports / "quakeml" / f"{name}.xml")
        assert _validate(path, verbose=True)
        origins = [event.preferred_origin() for event in obspy.read_events(path)]
        np.testing.assert_allclose(
            np.array([origin.time.ns for origin in origins]) - to_ns(table["time"]), 0, atol=1000
        )
        np.testing.assert_allclose(
            [[o.latitude, o.longitude, o.depth / 1000] for o in origins],
            table[["latitude", "longitude", "depth_km"]],
            atol=1e-6,
        )
    tensor = (
        obspy.read_events(exports / "quakeml" / "moment_tensors.xml")[0]
        .focal_mechanisms[0]
        .moment_tensor.tensor
    )
    assert tensor.m_rt == located_events(run)["moment_tensors"]["mrt"].iloc[0]
    quake = obspy.read_events(exports / "quakeml" / "earthquakes.xml")[0]
    assert (
        len(quake.picks)
        == len(quake.origins[0].arrivals)
        == located_events(run)["earthquakes"]["picks"].iloc[0]
    )


def test_exported_stacks_read_back_and_locate_where_they_did(run, exports, tmp_path):
    family, stack = next(iter(run.stacks.items()))
    back = obspy.read(exports / "mseed" / f"{family}.mseed")
    assert [(t.id, t.stats.starttime) for t in back] == [(t.id, t.stats.starttime) for t in stack]
    np.testing.assert_array_equal([t.data for t in back], [t.data for t in stack])
    config = mpiapp.load_config(
        run.folder / "inputs" / "demo.toml", [f"lfe.stacks={exports / 'mseed'}"]
    )
    again = mpiapp.run(config, tmp_path, only=["lfe"]).catalogs["lfe_families"].set_index("family")
    first = run.catalogs["lfe_families"].set_index("family").loc[again.index]
    np.testing.assert_allclose(
        again[["latitude", "longitude"]], first[["latitude", "longitude"]], atol=0.03
    )


def test_geojson_has_longitude_first(run, exports):
    features = json.loads((exports / "geojson" / "tremors.geojson").read_text())["features"]
    tremors = located_events(run)["tremors"]
    np.testing.assert_allclose(
        [f["geometry"]["coordinates"] for f in features], tremors[["longitude", "latitude"]]
    )


def test_the_relocation_files_refer_to_each_other(run, exports):
    for program, events, stations, width in (
        ("hypodd", "event.dat", "station.dat", 10),
        ("growclust", "evlist.txt", "stlist.txt", 14),
    ):
        rows = {
            name: [line.split() for line in (exports / program / name).read_text().splitlines()]
            for name in (events, stations, "dt.cc")
        }
        assert {len(row) for row in rows[events]} == {width}
        pairs, times = (
            [row for row in rows["dt.cc"] if (row[0] == "#") == heading]
            for heading in (True, False)
        )
        assert {number for row in pairs for number in row[1:3]} <= {row[-1] for row in rows[events]}
        assert {row[0] for row in times} <= {row[0] for row in rows[stations]}
        np.testing.assert_allclose(
            [float(row[1]) for row in times],
            run.tables["repeaters_pairs"]["differential_time_s"],
            atol=1e-4,
        )


def test_the_python_examples_in_the_docs_run(run, monkeypatch):
    monkeypatch.chdir(run.folder.parent)
    examples = re.findall(r"```python\n(.*?)```", (DOCS / "python.md").read_text(), re.S)
    names = {}
    for example in examples:
        exec(example, names)
    assert len(examples) == 5
    assert len(names["stream"]) == 30
    assert len(names["strict"].catalogs["lfe_detections"]) < len(names["events"])
    assert names["sums"].argmax() == 2000
    assert (names["sample"][0], names["node"][0]) == (40, 1)
