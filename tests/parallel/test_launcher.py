import os
import subprocess
import sys

import pytest

from mpiapp.parallel import launcher
from tests.launch import cli


@pytest.mark.parametrize(
    ("variables", "started"),
    [
        ({}, ("no launcher", 1)),
        ({"SLURM_NTASKS": "8"}, ("no launcher", 1)),
        ({"SLURM_STEP_NUM_TASKS": "8"}, ("srun", 8)),
        ({"SLURM_STEP_NUM_TASKS": "8", "PMI_SIZE": "8"}, ("srun", 8)),
        ({"SLURM_STEP_NUM_TASKS": "8", "SLURM_PTY_PORT": "1"}, ("no launcher", 1)),
        ({"SLURM_STEP_NUM_TASKS": "2", "PMI_SIZE": "1"}, ("MPICH's mpiexec", 1)),
        ({"SLURM_STEP_NUM_TASKS": "2", "OMPI_COMM_WORLD_SIZE": "8"}, ("Open MPI's mpiexec", 8)),
        ({"SLURM_STEP_NUM_TASKS": "many"}, ("no launcher", 1)),
    ],
)
def test_the_innermost_launcher_counts(monkeypatch, variables, started):
    monkeypatch.setattr(launcher.os, "environ", variables)
    assert launcher.tasks_started() == started


@pytest.mark.parametrize(
    ("terminal", "task", "script", "tasks"),
    [
        (True, 0, "{python}; true", 1),
        (True, 0, "setsid --wait {python}; true", 1),
        (True, 0, "exec {python}", 8),
        (False, 0, "exec {python}", 8),
        (False, 0, "{python}; true", 8),
        (False, 3, "{python}; true", 8),
    ],
)
def test_only_what_is_typed_in_slurms_shell_runs_once(terminal, task, script, tasks):
    """The shell stands for Slurm's task: `srun --pty` gives it a terminal, a plain srun none."""
    code = "from mpiapp.parallel.launcher import tasks_started as t; print(t()[1])"
    script = "export SLURM_TASK_PID=$$; " + script.format(python=f"{sys.executable} -c '{code}'")
    env = {"SLURM_STEP_NUM_TASKS": "8", "SLURM_PTY_PORT": "1", "SLURM_PROCID": str(task)}
    outer, inner = os.openpty()
    command = ["setsid", "--wait", *["--ctty"] * terminal, "sh", "-c", script]
    try:
        said = subprocess.check_output(command, stdin=inner, env=os.environ | env)
    finally:
        os.close(outer), os.close(inner)
    assert int(said) == tasks


@pytest.mark.parametrize(
    ("variable", "fix"),
    [("SLURM_STEP_NUM_TASKS", "--mpi=pmi2"), ("OMPI_COMM_WORLD_SIZE", "mpiexec that belongs")],
)
def test_separate_worlds_are_refused_before_anything_is_written(tmp_path, variable, fix):
    result = cli("demo", cwd=tmp_path, env={variable: "8"})
    assert result.returncode == 2
    assert "8 separate MPI worlds" in result.stderr
    assert fix in result.stderr
    assert not list(tmp_path.iterdir())


def test_independent_runs_can_be_asked_for(monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "8")
    assert launcher.is_mpi_launch()
    monkeypatch.setenv("MPIAPP_MPI", "0")
    assert not launcher.is_mpi_launch()
