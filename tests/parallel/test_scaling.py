import pandas as pd
import pytest

from mpiapp.base.errors import InputError
from mpiapp.cli import scaling
from mpiapp.cli.scaling_table import Timing, scaling_table, tabulate_folder, write_timing
from tests.launch import cli
from tests.small_network import SmallNetwork, bursts


def timing(kind, ranks, seconds, hours=48, **changes):
    fixed = {"nodes": 1, "threads": 1, "device": "cpu", "peak_memory_gib": 1}
    fields = {**fixed, "study": "a", "catalogs": "a", **changes}
    return Timing(kind=kind, ranks=ranks, seconds=seconds, data_hours=hours, **fields)


def leave(folder, *timings):
    for run in timings:
        write_timing(run, folder / f"{run.kind}-{run.ranks}" / "timing.json")


def test_speedup_and_efficiency_follow_their_definitions():
    strong = [timing("strong", 16, 60), timing("strong", 8, 90), timing("strong", 64, 30)]
    table = scaling_table([timing("weak", 4, 125, 96), timing("weak", 1, 100, 24), *strong])
    assert table["ranks"].tolist() == [8, 16, 64, 1, 4]
    assert table["speedup"].tolist() == pytest.approx([1, 1.5, 3, 1, 3.2])
    assert table["efficiency"].tolist() == pytest.approx([1, 0.75, 0.375, 1, 0.8])


def test_an_unfinished_job_is_named_and_left_out(tmp_path, caplog):
    leave(tmp_path, timing("strong", 8, 90))
    (tmp_path / "strong-16").mkdir()
    tabulate_folder(tmp_path)
    assert "strong-16 has not finished" in caplog.text
    assert len(pd.read_csv(tmp_path / "scaling.csv")) == 1


def test_catalogs_that_depend_on_the_ranks_fail_the_sweep(tmp_path):
    leave(tmp_path, timing("strong", 1, 9), timing("strong", 2, 5, catalogs="b"))
    with pytest.raises(SystemExit, match="1"):
        tabulate_folder(tmp_path)
    assert pd.read_csv(tmp_path / "scaling.csv")["same_catalogs"].tolist() == ["yes", "no"]


def test_empty_mixed_and_damaged_sweeps_are_refused(tmp_path):
    with pytest.raises(InputError, match="no timed runs"):
        tabulate_folder(tmp_path)
    leave(tmp_path, timing("strong", 1, 9), timing("strong", 2, 5, study="b"))
    with pytest.raises(InputError, match="different configs"):
        tabulate_folder(tmp_path)
    (tmp_path / "strong-2" / "timing.json").write_text("{")
    with pytest.raises(InputError, match=r"timing\.json: damaged"):
        tabulate_folder(tmp_path)


@pytest.mark.parametrize(
    ("ranks", "launcher", "cause"),
    [
        ("0,1", None, "whole numbers"),
        ("two", None, "whole numbers"),
        ("", None, "whole numbers"),
        ("2", "mpiexec -n 2", "where the count goes"),
        ("2", "no-such-launcher {ranks}", "not found"),
    ],
)
def test_bad_options_are_refused_before_any_run(tmp_path, ranks, launcher, cause):
    with pytest.raises(InputError, match=cause):
        scaling.run_sweep(scaling.Sweep(None, ranks, "both", tmp_path, []), launcher)
    assert not list(tmp_path.iterdir())


def test_a_sweep_runs_each_count_on_its_share_of_the_data(tmp_path):
    config = SmallNetwork(tmp_path, 0, 4000, bursts(100, 40)).write().config()
    hour = "data.end=2020-03-01T01:00:00"
    result = cli(
        "scaling",
        config,
        "--ranks",
        "1,2",
        "--set",
        hour,
        "--set",
        "report=false",
        "--out",
        tmp_path / "sweep",
    )
    assert result.returncode == 0, result.stderr
    table = pd.read_csv(tmp_path / "sweep" / "scaling.csv", keep_default_na=False)
    assert table[["kind", "ranks", "threads", "data_hours", "same_catalogs"]].values.tolist() == [
        ["strong", 1, 1, 1.0, "yes"],
        ["strong", 2, 1, 1.0, "yes"],
        ["weak", 1, 1, 0.5, ""],
        ["weak", 2, 1, 1.0, ""],
    ]
    times = pd.read_csv(tmp_path / "sweep" / "weak-1" / "catalogs" / "lfe_detections.csv")["time"]
    assert "2020-03-01T00:20" < times.max() < "2020-03-01T00:30"
    assert (tmp_path / "sweep" / "scaling.png").read_bytes().startswith(b"\x89PNG")
