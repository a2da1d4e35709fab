"""What keeps a long record within bounds: owners, one reading of the days, a thinned report."""

import numpy as np
import pandas as pd
import pytest

import mpiapp
from mpiapp.lfe.days import Days
from mpiapp.report import payload
from mpiapp.store import results
from tests.launch import catalog_bytes, cli, run_program
from tests.small_network import SmallNetwork, bursts, find_lfes

pytestmark = pytest.mark.usefixtures("no_report")

RULES = ['lfe.rules="frank2014"', 'lfe.rules="calibrated"']
LITTLE_MEMORY = "parallel.memory_gib=0.00001"


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    events = [*bursts(-700, 7), *bursts(40, 7)]
    return SmallNetwork(tmp_path_factory.mktemp("many"), -750, 750, events, 10).write()


@pytest.mark.parametrize("ranks", [1, 3])
def test_owners_agree_with_plain_loops(ranks):
    result = run_program("own_events", ranks=ranks)
    assert result.stdout == "all agree\n", result.stderr


@pytest.mark.parametrize("rules", RULES)
def test_stacking_reads_each_day_once_a_pass_for_any_number_of_families(scene, monkeypatch, rules):
    reads, real = [], Days.records

    def records(days, stage, *rest):
        for day, record in real(days, stage, *rest):
            reads.extend([(stage, day)] * ("stack" in stage))
            yield day, record

    monkeypatch.setattr(Days, "records", records)
    path = scene.config([0, 1]) if "frank" in rules else scene.config()
    assert len(find_lfes(path, [rules, LITTLE_MEMORY]).arrays["lfe_stacks"]) == 2
    assert len(reads) == len(set(reads)) >= 4


def test_stacks_that_are_split_among_ranks_come_together(scene, tmp_path):
    path, changes = scene.config([0, 1, 2]), [RULES[0], LITTLE_MEMORY, "parallel.shards=1"]
    alone = mpiapp.run(mpiapp.load_config(path, changes[:1]), tmp_path / "1")
    done = cli("run", path, "--out", tmp_path / "2", *(f"--set={c}" for c in changes), ranks=2)
    assert done.returncode == 0, done.stderr
    shared = mpiapp.open_run(tmp_path / "2")
    assert catalog_bytes(shared.folder) == catalog_bytes(alone.folder)
    assert shared.catalogs["lfe_detections"].equals(alone.catalogs["lfe_detections"])
    np.testing.assert_array_equal(shared.arrays["lfe_stacks"], alone.arrays["lfe_stacks"])


def test_a_thinned_run_still_counts_every_event(scene, tmp_path, monkeypatch):
    whole = mpiapp.run(scene.config([0, 1]), tmp_path)
    monkeypatch.setattr(results, "_ROWS_AT_ONCE", 5)
    events = whole.catalogs["lfe_detections"]
    thin = results.open_thinned(tmp_path, {"lfe_detections": -(-len(events) // 3)})
    assert thin.catalogs["lfe_detections"].equals(events[::3].reset_index(drop=True))
    assert thin.rows_in("lfe_detections") == len(events) > 20
    assert pd.concat(thin.pieces("lfe_detections", list(events)), ignore_index=True).equals(events)
    page, whole_page = (payload._families(run)[0] for run in (thin, whole))
    assert (page["step"], page["histograms"]) == (3, whole_page["histograms"])
