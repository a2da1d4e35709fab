"""Talk to the test cluster."""

import os
import subprocess
import sys
import time
from pathlib import Path

JOBSCRIPTS = Path(__file__).parents[2] / "jobscripts"
MPIAPP = [sys.executable, "-m", "mpiapp"]
PATIENCE_S = 300


def open_mpi():
    """Return the variable that swaps the environment's MPICH for Open MPI."""
    return {"MPI4PY_LIBMPI": "libmpi.so.40"}


def mpi_io():
    """Return the variables for Open MPI and an h5py with MPI-IO, once that is built."""
    wait_until(Path(os.environ["PARALLEL_H5PY"]).exists, 0.5)
    folders = filter(None, [os.environ["PARALLEL_H5PY"], os.environ.get("PYTHONPATH")])
    return {**open_mpi(), "PYTHONPATH": os.pathsep.join(folders)}


def start(*command, env=None, cwd=None):
    return subprocess.Popen(
        list(map(str, command)),
        env={**os.environ, **{name: str(value) for name, value in (env or {}).items()}},
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process, status=0):
    """Return all that a process prints, once it has ended with `status`."""
    output, _ = process.communicate(timeout=PATIENCE_S)
    assert process.returncode == status, output
    return output


def call(*command, status=0, **options):
    return finish(start(*command, **options), status)


def wait_until(condition, pause_s=0.02):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline, call("squeue")
        time.sleep(pause_s)


def wait_for_empty_queue():
    wait_until(lambda: not call("squeue", "--noheader"), 0.3)


class BatchJob:
    """A script of jobscripts/, submitted in `folder`."""

    def __init__(self, script, options, arguments, folder, env):
        self._log = folder / "job.log"
        command = ["sbatch", "--parsable", f"--output={self._log}", *options, JOBSCRIPTS / script]
        self.id = call(*command, *arguments, env={"JOBSCRIPTS": JOBSCRIPTS, **env}, cwd=folder)
        self.id = self.id.strip()

    @property
    def output(self):
        return self._log.read_text() if self._log.exists() else ""

    def result(self):
        """Wait for the end, and return the state, the exit status and the number of requeues."""
        wait_for_empty_queue()
        words = call("scontrol", "show", "job", self.id).split()
        facts = dict(word.split("=", 1) for word in words if "=" in word)
        return facts["JobState"], int(facts["ExitCode"].split(":")[0]), int(facts["Restarts"])


def wait_for_a_searched_day(folder):
    wait_until(lambda: any((folder / "work" / "lfe" / "beam").glob("*.npz")))
