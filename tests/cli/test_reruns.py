"""A second run into a folder never passes old results off as new."""

import shutil

import pytest

import mpiapp
from tests.small_network import SmallNetwork, bursts


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    scene = SmallNetwork(tmp_path_factory.mktemp("reruns"), events=bursts(100)).write()
    path = scene.config([0, 1], "[activity]\nburst_s = 500")
    mpiapp.run(mpiapp.load_config(path, ["report=false"]), scene.folder / "run")
    return path


@pytest.fixture
def again(first, tmp_path):
    def run(*overrides, only=("lfe",), **sections):
        config = mpiapp.load_config(first, ["report=false", *overrides])
        return mpiapp.run(config.model_copy(update=sections), tmp_path / "run", only)

    shutil.copytree(first.parent / "run", tmp_path / "run")
    return run


def doubts(run):
    return [note for note in run.outcomes["activity"].notes if "from before" in note]


def test_carried_results_are_doubted_from_when_their_input_changes_until_they_run_again(again):
    assert not doubts(again())
    (note,) = doubts(again("lfe.threshold=15"))
    assert "catalogs of [lfe] changed" in note
    assert doubts(again("lfe.threshold=15")) == [note]
    assert not doubts(again("lfe.threshold=15", only=["activity"]))


def test_carried_results_keep_the_settings_that_made_them(again):
    run = again("activity.burst_s=60")
    assert run.config["activity"]["burst_s"] == 500
    assert "config's activity changed" in doubts(run)[0]


def test_the_report_shows_a_carried_workflow_that_has_left_the_config(again):
    run = again("report=true", activity=None)
    assert (run.folder / "figures" / "activity_families.png").is_file()


def test_catalogs_of_a_dropped_workflow_stay_and_are_named(again, caplog):
    run = again(only=(), activity=None)
    assert "activity" not in run.outcomes
    assert (run.folder / "catalogs" / "activity_zones.csv").is_file()
    assert "not of this run: activity_cycles.csv, activity_daily.csv" in caplog.text
