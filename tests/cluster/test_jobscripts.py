"""The scripts of jobscripts/, as they are, without a container."""

import sys

import pandas as pd
import pytest

from tests.cluster.slurm import (
    JOBSCRIPTS,
    BatchJob,
    call,
    open_mpi,
    wait_for_a_searched_day,
    wait_for_empty_queue,
    wait_until,
)
from tests.launch import catalog_bytes

TWO_RANKS = ["--ntasks-per-node=2", "--cpus-per-task=1"]


@pytest.fixture
def site():
    return {**open_mpi(), "IMAGE": "", "PYTHON": sys.executable}


def stand_in_python(folder, script):
    path = folder / "python"
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)
    return path


def test_a_warned_job_requeues_and_finishes(reference, config, site, tmp_path):
    run = ["run", config, "--out", tmp_path / "run"]
    job = BatchJob("cpu.sbatch", TWO_RANKS, run, tmp_path, site)
    wait_for_a_searched_day(tmp_path / "run")
    call("scancel", "--batch", "--signal=USR1", job.id)
    assert job.result() == ("COMPLETED", 0, 1), job.output
    assert "stopped at a checkpoint" in job.output
    assert catalog_bytes(tmp_path / "run") == catalog_bytes(reference)


def test_a_warning_that_always_comes_before_the_handler_does_not_requeue_for_ever(site, tmp_path):
    python = stand_in_python(
        tmp_path, 'scancel --batch --signal=USR1 "$SLURM_JOB_ID"; exec sleep 99'
    )
    site |= {"PYTHON": python, "MAX_REQUEUES": 1}
    job = BatchJob("cpu.sbatch", ["--ntasks-per-node=1"], [], tmp_path, site)
    assert job.result() == ("FAILED", 75, 1), job.output
    assert "the limit of MAX_REQUEUES" in job.output


def test_a_cancelled_job_stays_cancelled(site, tmp_path):
    site["PYTHON"] = stand_in_python(tmp_path, "trap 'exit 75' TERM USR1; echo up; sleep 99 & wait")
    job = BatchJob("cpu.sbatch", TWO_RANKS, [], tmp_path, site)
    wait_until(lambda: job.output.count("up\n") == 2)
    call("scancel", job.id)
    state, _, requeues = job.result()
    assert (state, requeues) == ("CANCELLED", 0), job.output
    assert "does not requeue itself" in job.output


def test_a_preempted_job_leaves_it_to_the_site_whether_it_is_requeued(site, tmp_path):
    script = (
        "test -e up$SLURM_JOB_ID && exit; trap 'exit 75' TERM; :>up$SLURM_JOB_ID; sleep 99 & wait"
    )
    site["PYTHON"], jobs = stand_in_python(tmp_path, script), {}
    for partition in ("cancelled", "requeued"):
        (folder := tmp_path / partition).mkdir()
        shape = [f"--partition={partition}", "--ntasks-per-node=1"]
        jobs[partition] = BatchJob("cpu.sbatch", shape, [], folder, site)
    wait_until(lambda: len(list(tmp_path.glob("*/up*"))) == 2)
    call("srun", "--mpi=none", "--exclusive", "--nodelist=node[1-2]", "--nodes=2", "true")
    assert jobs["cancelled"].result()[::2] == ("PREEMPTED", 0), jobs["cancelled"].output
    assert jobs["requeued"].result() == ("COMPLETED", 0, 1), jobs["requeued"].output
    assert all("Preempted, so the job does not requeue" in job.output for job in jobs.values())


def test_the_gpu_job_without_a_usable_gpu_fails_with_one_message(config, site, tmp_path):
    run = ["run", config, "--out", tmp_path / "run", "--device", "gpu"]
    python = f'CUDA_VISIBLE_DEVICES= exec {sys.executable} "$@"'
    site["PYTHON"] = stand_in_python(tmp_path, python)
    job = BatchJob("gpu.sbatch", ["--ntasks-per-node=1"], run, tmp_path, site)
    assert job.result() == ("FAILED", 2, 0), job.output
    assert job.output.count("device gpu: there is no GPU to use") == 1
    assert job.output.count("Exited with exit code 2") == 2


@pytest.mark.parametrize(
    ("kind", "hours"),
    [pytest.param("strong", [0.4, 0.4], marks=pytest.mark.validation), ("weak", [0.2, 0.4])],
)
def test_a_sweep_over_nodes_ends_in_a_table_and_a_plot(config, site, tmp_path, kind, hours):
    site |= {"NODES": "1 2", "RANKS_PER_NODE": 1, "SBATCH_OPTIONS": "", "OUT": tmp_path}
    span = ["--set", "data.start=2020-02-29T23:48:00", "--set", "data.end=2020-03-01T00:12:00"]
    call(JOBSCRIPTS / f"{kind}_scaling.sh", config, *span, env=site, cwd=tmp_path)
    wait_for_empty_queue()
    logs = "\n".join(path.read_text() for path in tmp_path.glob("*.log"))
    assert (tmp_path / "scaling.png").exists(), logs
    table = pd.read_csv(tmp_path / "scaling.csv")
    assert table["nodes"].tolist() == table["ranks"].tolist() == [1, 2], logs
    assert table["data_hours"].tolist() == pytest.approx(hours)
