import numpy as np
import pandas as pd

import mpiapp
from mpiapp import Config
from mpiapp.base.times import DAY_NS, from_ns
from mpiapp.parallel.ranks import Ranks
from mpiapp.report.build import build_report
from mpiapp.store.hdf5 import write_results
from mpiapp.store.outcome import Outcome
from mpiapp.store.results import lay_out
from tests.small_network import SmallNetwork, bursts

START_NS = 12_784 * DAY_NS


def paper_size_run(folder):
    """1,120 families with 2 million events in 835 days; random stacks compress worst."""
    rng, names = np.random.default_rng(0), np.array([f"F{n:04d}" for n in range(1, 1121)], object)
    family = rng.integers(0, 1120, 2_000_000)
    events = pd.DataFrame(
        {
            "time": from_ns(START_NS + np.sort(rng.integers(0, 835 * DAY_NS, family.size))),
            "family": names[family],
            "correlation": rng.uniform(0.25, 0.8, family.size),
            "threshold": 0.25,
        }
    )
    numbers = dict.fromkeys(
        (
            "burstiness",
            "snr",
            "north_error_km",
            "east_error_km",
            "depth_error_km",
            "expected_false",
        ),
        rng.random(1120),
    )
    families = pd.DataFrame(
        {
            "family": names,
            "latitude": rng.normal(18.2, 0.2, 1120),
            "longitude": rng.normal(-99.4, 0.1, 1120),
            "depth_km": rng.normal(42, 3, 1120),
            "detections": np.bincount(family),
            **numbers,
            "status": "kept",
        }
    )
    stations = pd.DataFrame(
        {
            "station": [f"S{n}" for n in range(10)],
            "latitude": np.linspace(17.5, 18.8, 10),
            "longitude": -99.5,
        }
    )
    index = pd.DataFrame(
        {
            "family": names,
            "start": from_ns([START_NS] * 1120),
            "origin": from_ns([START_NS] * 1120),
            "sampling_rate_hz": 10.0,
        }
    )
    s_s = rng.uniform(12, 35, (1120, 10))
    arrays = {
        "lfe_stacks": rng.standard_normal((1120, 10, 3, 800), np.float32),
        "lfe_p_travel_s": s_s / 1.75,
        "lfe_s_travel_s": s_s,
    }
    outcome = Outcome(
        {"lfe_families": families, "lfe_detections": events},
        {"lfe_stations": stations, "lfe_stack_index": index},
        arrays,
        funnel=[("templates", 1120)],
    )
    write_results(
        Ranks(), folder / "results.h5", lay_out({"lfe": outcome}, Config(lfe={}).to_toml(), {})
    )
    build_report(Ranks(), folder)
    return families, events


def test_a_run_of_the_papers_size_stays_small_and_keeps_every_event(tmp_path, open_report):
    families, events = paper_size_run(tmp_path)
    # The other workflows' figures need about 3 MB.
    assert (tmp_path / "report.html").stat().st_size < 16e6
    page = open_report(tmp_path)
    assert page.locator("#family-table tbody tr").count() == 1120
    assert page.inner_text("#family-name") == families["family"][families["detections"].idxmax()]
    seconds = page.evaluate(
        """async () => {
            const data = JSON.parse(new TextDecoder().decode(await unpack("data")));
            decodeTimes(data.families, await unpack("times"));
            return Array.from(data.families.times[1119]);
        }"""
    )
    np.testing.assert_allclose(
        seconds,
        events["time"][events["family"] == "F1120"].astype("int64") * 1e-9,
        atol=0.51,
        rtol=0,
    )


def test_names_stay_text_and_the_table_sorts_filters_and_opens(tmp_path, open_report):
    scene = SmallNetwork(tmp_path, events=bursts(100, 5)[:-1])
    config = scene.write().config([0, 1])
    hostile = ["</script><script>alert(1)</script>", "=1+1 $^$"]
    origins = (tmp_path / "origins.csv").read_text()
    (tmp_path / "origins.csv").write_text(
        origins.replace("A0", hostile[0]).replace("B1", hostile[1])
    )
    run = mpiapp.run(
        mpiapp.load_config(config, ["title=<img src=x onerror=alert(1)>"]), tmp_path / "out"
    )
    assert "\n'=1+1" in (run.folder / "catalogs" / "lfe_families.csv").read_text()
    page = open_report(run.folder)
    assert page.inner_text("h1") == "<img src=x onerror=alert(1)>"
    names = page.locator("#family-table tbody td:first-child")
    assert names.all_inner_texts() == hostile
    page.click("#family-table th >> text=Events")
    assert names.all_inner_texts() == hostile[::-1]
    picture = page.locator("#family-stack").screenshot()
    page.fill("#family-search", "1+1")
    names.click()
    label = "unclear; no spectrum, and few events or no bursts"
    assert page.inner_text("#family-name") == f"{hostile[1]}: {label}"
    assert page.locator("#family-stack").screenshot() != picture


def test_a_report_of_nothing_names_the_step_and_drops_old_figures(tmp_path, open_report):
    config = SmallNetwork(tmp_path, events=bursts(100)).write().config()
    figures = mpiapp.run(config, tmp_path / "out").folder / "figures"
    assert (figures / "lfe_family.pdf").read_bytes().startswith(b"%PDF")
    (figures / "mine.png").touch()
    mpiapp.run(mpiapp.load_config(config, ["lfe.beam.min_coherence=1"]), tmp_path / "out")
    left = {path.stem for path in figures.glob("*.p*")}
    assert left == {"mine", "lfe_selection", "data_quality"}
    assert "nothing is left after the step “coherent”" in open_report(tmp_path / "out").inner_text(
        "#found"
    )


def test_a_brought_catalog_is_counted_and_what_its_readers_left_out_is_said(tmp_path, open_report):
    texts = {
        "families.csv": "family,lat,lon,events\nPeñón,18,-99,3\nTotal,,,3",
        "detections.csv": "time,family\n" + "".join(f"2005-03-0{n},Peñón\n" for n in (1, 2, 4)),
        "tremors.csv": "time,duration_s,status\n2005-03-01,60,kept\n2005-03-02,60,isolated",
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text, encoding="cp1252")
    config = mpiapp.Config(activity={name[:-4]: tmp_path / name for name in texts})
    page = open_report(mpiapp.run(config, tmp_path / "out").folder)
    tiles = [" ".join(tile.split()) for tile in page.locator(".tiles li").all_inner_texts()]
    assert tiles == ["1 LFE family", "3 LFEs", "0 migrations"]
    assert page.inner_text("#time-shown").startswith("2005-02-28")
    found = page.inner_text("#found")
    assert "nothing is left" not in found
    for remark in (
        "families.csv: not UTF-8",
        "families.csv, line 3: taken for a line of totals",
        "tremors.csv: 1 of 2 rows are left out as isolated",
    ):
        assert found.count(remark) == 1
