"""The same catalog on any ranks, after any interruption."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import mpiapp
from mpiapp.lfe import match_pass, stack_pass
from tests.launch import catalog_bytes, cli, command
from tests.small_network import SmallNetwork, bursts, find_lfes, seconds_of, travel_s

pytestmark = pytest.mark.usefixtures("no_report")

LATER_MIDNIGHT_S = 2 * 86_400
# One rank goes wrong in the middle of the work; the others are waiting for it.
FAILING = """
import os
from mpiapp.__main__ import main
from mpiapp.lfe import pursuit
if os.environ["PMI_RANK"] != "0":
    pursuit.measure_all = None
main()
"""


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    """Pieces of four days, with events at 23:59:57, at midnight and in the last whole window."""
    last_s = LATER_MIDNIGHT_S + 700 - 2 - 8.2 - max(travel_s("A", f"S{n}") for n in range(1, 6))
    edges = [(-3.0, "A", 2), (LATER_MIDNIGHT_S, "B", 2), (last_s, "A", 2)]
    events = [*bursts(-700, 7), *bursts(40, 7), *bursts(LATER_MIDNIGHT_S - 700, 7), *edges]
    made = SmallNetwork(tmp_path_factory.mktemp("ranks"), events=events, rate_hz=10)
    for middle_s in (0, LATER_MIDNIGHT_S):
        made.start_s, made.end_s = middle_s - 750, middle_s + 700
        made.write()
    return made


@pytest.fixture(scope="module")
def expected(scene):
    run = mpiapp.run(scene.config(), scene.folder / "one")
    np.testing.assert_allclose(
        seconds_of(run.catalogs["lfe_detections"]), scene.origins_s, atol=0.8
    )
    return catalog_bytes(run.folder)


@pytest.mark.parametrize(
    ("ranks", "shards"),
    [
        (2, 2),
        (3, 1),
        *(
            pytest.param(*shape, marks=pytest.mark.validation)
            for shape in [(2, 1), (3, 3), (8, 1), (8, 2), (8, 4), (8, 8)]
        ),
    ],
)
def test_every_shape_of_the_rank_grid_gives_the_same_catalog(
    scene, expected, tmp_path, ranks, shards
):
    done = cli(
        "run", scene.config(), "--out", tmp_path, "--set", f"parallel.shards={shards}", ranks=ranks
    )
    assert done.returncode == 0, done.stderr
    assert catalog_bytes(tmp_path) == expected


def test_more_ranks_than_nodes_or_templates(scene, tmp_path):
    small = [
        "grid.latitude=[18, 18, 1]",
        "grid.longitude=[-99.5, -99.5, 1]",
        "grid.depth_km=[30, 33, 3]",
        "lfe.beam.max_templates=1",
    ]
    alone = mpiapp.run(mpiapp.load_config(scene.config(), small), tmp_path / "1")
    assert len(alone.catalogs["lfe_detections"]) >= 20
    options = [word for change in [*small, "parallel.shards=3"] for word in ("--set", change)]
    assert cli("run", scene.config(), "--out", tmp_path / "3", *options, ranks=3).returncode == 0
    assert catalog_bytes(tmp_path / "3") == catalog_bytes(alone.folder)


def test_threads_memory_and_the_cache_change_nothing(scene, expected, tmp_path):
    changes = ["parallel.threads=3", "parallel.memory_gib=0.001", "lfe.cache_waveforms=false"]
    mpiapp.run(mpiapp.load_config(scene.config(), changes), tmp_path)
    assert catalog_bytes(tmp_path) == expected


@pytest.mark.parametrize(("number", "status"), [(signal.SIGKILL, -9), (signal.SIGTERM, 75)])
def test_a_killed_run_resumes_on_other_ranks(scene, expected, tmp_path, number, status):
    process = subprocess.Popen(
        command("run", scene.config(), "--out", tmp_path), stderr=subprocess.DEVNULL
    )
    while not (finished := list(tmp_path.glob("work/lfe/beam/*.npz"))) and process.poll() is None:
        time.sleep(0.005)
    process.send_signal(number)
    assert process.wait() == status
    assert not (tmp_path / "results.h5").exists()
    written_ns = finished[0].stat().st_mtime_ns
    assert cli("run", scene.config(), "--out", tmp_path, ranks=2).returncode == 0
    assert catalog_bytes(tmp_path) == expected
    assert finished[0].stat().st_mtime_ns == written_ns


def test_ranks_that_fail_end_the_job_with_one_message(scene, tmp_path):
    launch = [
        *command(ranks=3)[:3],
        sys.executable,
        "-c",
        FAILING,
        "run",
        scene.config(),
        "--out",
        tmp_path,
    ]
    done = subprocess.run(launch, capture_output=True, text=True, timeout=300)
    assert done.returncode not in (0, 2, 75)
    assert done.stderr.count("is not callable") == 1


def test_bad_input_on_many_ranks_is_one_message_and_status_2(scene, tmp_path):
    done = cli(
        "run", scene.config(), "--out", tmp_path, "--set", "data.velocity_model=absent.csv", ranks=2
    )
    assert done.returncode == 2
    assert done.stderr.count("absent.csv") == 1
    assert "Traceback" not in done.stderr


@pytest.fixture
def scanned(monkeypatch):
    """The number of templates in each call of the kernel."""
    counts, real = [], match_pass.find_peaks
    monkeypatch.setattr(
        match_pass,
        "find_peaks",
        lambda d, live, bank, *rest: counts.append(len(bank.windows)) or real(d, live, bank, *rest),
    )
    return counts


def same_catalogs(first, second):
    return all(table.equals(second.catalogs[name]) for name, table in first.catalogs.items())


def test_only_what_follows_from_a_change_is_done_again(scene, tmp_path, scanned, monkeypatch):
    monkeypatch.setattr(stack_pass, "WORTH_KEEPING_S", 0)

    def rerun(templates, *changes):
        config, changes = scene.config(templates), ["lfe.false_detection_days=0", *changes]
        fresh = find_lfes(config, changes)
        scanned.clear()
        assert same_catalogs(find_lfes(config, changes, tmp_path), fresh)
        return list(scanned)

    assert rerun([0], "data.end=2020-03-01") == [1]
    assert rerun([0]) == [1, 1, 1]
    assert (
        rerun([0], "lfe.threshold=7", "lfe.select_families=true", "lfe.selection.min_detections=3")
        == []
    )
    assert rerun([0, 1]) == [1] * 4
    assert rerun([0, 1], "lfe.threshold=4") == [2] * 4


def test_a_changed_input_or_a_damaged_checkpoint_is_noticed(tmp_path):
    scene = SmallNetwork(tmp_path, events=[(100, "A", 5), (500, "A", 2)])
    config, out = scene.write().config([0]), tmp_path / "out"
    first = find_lfes(config, folder=out)
    for path in out.rglob("*.npz"):
        os.truncate(path, path.stat().st_size // 2)
    assert same_catalogs(find_lfes(config, folder=out), first)
    scene.events.append((900, "A", 2))
    for path in (tmp_path / "data").iterdir():
        path.unlink()
    scene.write()
    np.testing.assert_allclose(
        seconds_of(find_lfes(config, folder=out).catalogs["lfe_detections"]),
        [100, 500, 900],
        atol=0.05,
    )
