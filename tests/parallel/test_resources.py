import json
import subprocess
import sys
from types import SimpleNamespace

import pytest

from mpiapp.parallel import resources
from tests.launch import run_program

# What is asked for, and CUDA_VISIBLE_DEVICES on each of four ranks; unset, there are two GPUs.
CASES = {
    "one list": ("gpu", ["7,5,3,1"] * 4),
    "unset": ("auto", None),
    "bound by Slurm": ("gpu", ["2", "3", "0", "1"]),
    "bound by socket": ("auto", ["0,1", "2,3", "0,1", "2,3"]),
    "cpu": ("cpu", ["0,1,2,3"] * 4),
    "one lacks, auto": ("auto", ["0", "1", "2", ""]),
    "one lacks, gpu": ("gpu", ["0", "1", "2", ""]),
    "all lack": ("gpu", [""] * 4),
    "busy": ("gpu", ["0", "busy", "2", "3"]),
    "wrong": ("auto", ["0", "1", "wrong", "3"]),
}


@pytest.fixture(scope="module")
def launch():
    result = run_program("stand_in_gpus", "choose", json.dumps(CASES), ranks=4)
    assert result.returncode == 0, result.stderr
    return SimpleNamespace(cases=json.loads(result.stdout), log=result.stderr)


@pytest.mark.parametrize(
    ("case", "gpus"),
    [
        ("one list", "7531"),
        ("unset", "0101"),
        ("bound by Slurm", "2301"),
        ("bound by socket", "0213"),
    ],
)
def test_each_rank_binds_to_one_gpu(launch, case, gpus):
    assert launch.cases[case] == {"chosen": ["gpu"] * 4, "gpus": list(gpus)}


def test_ranks_know_how_many_share_their_gpu(launch):
    assert "None: 2 rank(s) on rank 0's GPU" in launch.log
    assert "['2', '3', '0', '1']: 1 rank(s)" in launch.log


def test_cpu_touches_no_gpu(launch):
    assert launch.cases["cpu"] == {"chosen": ["cpu"] * 4, "gpus": [""] * 4}


def test_auto_chooses_alike_on_all_ranks_and_says_why(launch):
    assert launch.cases["one lacks, auto"]["chosen"] == ["cpu"] * 4
    assert "device auto: CPU, as 1 of 4 ranks have no GPU" in launch.log
    assert "device auto: GPU, as every rank has one" in launch.log
    assert launch.log.count("some ranks share one") == 1


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ("one lacks, gpu", "1 of 4 ranks have no GPU"),
        ("all lack", "none is visible"),
        ("busy", "device busy"),
        ("wrong", "the beam differs"),
    ],
)
def test_all_ranks_raise_one_error(launch, case, cause):
    (message,) = set(launch.cases[case]["chosen"])
    assert cause in message
    assert "--device cpu" in message


def test_a_missing_gpu_loads_nothing_heavy():
    program = (
        "import sys; from mpiapp.parallel import ranks, resources;"
        "print(resources.choose_device(ranks.Ranks(), 'auto'), {'cupy', 'numba'} & {*sys.modules})"
    )
    env = {"CUDA_VISIBLE_DEVICES": ""}
    assert subprocess.check_output([sys.executable, "-c", program], env=env) == b"cpu set()\n"


@pytest.mark.parametrize(
    ("masks", "granted", "threads"),
    [
        ([range(8)], None, 8),
        ([range(9)] * 3, None, 3),
        ([range(4), range(4, 8)], None, 4),
        ([range(4), range(4), range(4, 8)], None, 2),
        ([range(2)] * 8, None, 1),
        ([range(64)] * 2, "4", 4),
    ],
)
def test_threads_follow_the_affinity(monkeypatch, masks, granted, threads):
    monkeypatch.setattr(resources, "usable_cores", lambda: set(masks[0]))
    if granted:
        monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
        monkeypatch.setenv("SLURM_CPUS_PER_TASK", granted)
    node = SimpleNamespace(allgather=lambda _: [set(mask) for mask in masks])
    assert resources.share_of_cores(node) == threads
