"""A node dies, or its link does. Slurm itself would notice only after five minutes."""

import os
import signal
import time
from contextlib import contextmanager
from pathlib import Path

from tests.cluster.slurm import MPIAPP, call, open_mpi, start, wait_for_empty_queue, wait_until
from tests.launch import catalog_bytes

PROMPTLY_S = 60


@contextmanager
def switched_off(node):
    os.kill(int(Path(f"/run/slurm/node{node}.init").read_text()), signal.SIGKILL)
    try:
        yield
    finally:
        call("bash", Path(__file__).with_name("boot_node.sh"), node)


@contextmanager
def cut_off(node):
    call("ip", "link", "set", f"link{node}", "nomaster")
    try:
        yield
    finally:
        call("ip", "link", "set", f"link{node}", "master", "switch")


def checkpoints(folder):
    return {path: path.stat().st_mtime_ns for path in (folder / "work").rglob("*.npz")}


def test_the_job_ends_and_the_same_command_resumes(reference, config, tmp_path):
    run = ["srun", "-N", 4, *MPIAPP, "run", config, "--out", tmp_path]
    env, saved = {**open_mpi(), "MPIAPP_SILENCE_S": 5}, {}
    for fault, node in ((switched_off, 4), (cut_off, 3)):
        job = start(*run, env=env)
        wait_until(lambda known=saved: checkpoints(tmp_path).keys() - known.keys())
        with fault(node):
            started = time.monotonic()
            output, _ = job.communicate(timeout=PROMPTLY_S)
            print(
                f"{fault.__name__}: status {job.returncode} in {time.monotonic() - started:.0f} s"
            )
        assert job.returncode != 0, output
        assert fault is switched_off or "has heard nothing from node3 for 5 s" in output, output
        assert not (tmp_path / "results.h5").exists()
        wait_for_empty_queue()
        assert saved.items() < checkpoints(tmp_path).items()
        saved = checkpoints(tmp_path)
    call(*run, env=env)
    assert catalog_bytes(tmp_path) == catalog_bytes(reference)
    assert saved.items() < checkpoints(tmp_path).items()
