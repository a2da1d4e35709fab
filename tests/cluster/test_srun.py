"""mpiapp under srun."""

import re
import shlex
import sys

import h5py
import pytest

from tests.cluster.slurm import (
    MPIAPP,
    call,
    finish,
    mpi_io,
    open_mpi,
    start,
    wait_for_a_searched_day,
)
from tests.launch import PROGRAMS, catalog_bytes
from tests.parallel.test_hdf5 import assert_holds_samples

WRITE_SAMPLES = [sys.executable, PROGRAMS / "write_samples.py"]


def contents(path):
    found = {}

    def note(name, item):
        found[name] = [dict(item.attrs)]
        if isinstance(item, h5py.Dataset):
            found[name] += [item.shape, item.dtype, item[...].tobytes()]

    with h5py.File(path) as file:
        note("/", file)
        file.visititems(note)
    return found


def test_eight_ranks_on_four_nodes_give_the_one_process_catalog_through_mpi_io(reference, config):
    output = call("srun", "-N", 4, "-n", 8, *MPIAPP, env=mpi_io(), cwd=config.parent)
    folder = config.parent / "runs" / "mpiapp"
    assert "written by 8 ranks through MPI-IO" in output
    assert catalog_bytes(folder) == catalog_bytes(reference)
    assert contents(folder / "results.h5") == contents(reference / "results.h5")


def test_mpi_io_across_nodes_writes_every_shape_and_type(tmp_path):
    output = call("srun", "-N", 2, "-n", 5, *WRITE_SAMPLES, tmp_path / "out.h5", env=mpi_io())
    assert "written by 5 ranks through MPI-IO" in output
    assert_holds_samples(tmp_path / "out.h5")
    assert [path.name for path in tmp_path.iterdir()] == ["out.h5"]


def test_mpi_io_on_a_full_disk_leaves_no_file(tmp_path):
    call("mount", "-t", "tmpfs", "-o", "size=512k", "tmpfs", tmp_path)
    try:
        job = start("srun", "-n", 3, *WRITE_SAMPLES, tmp_path / "out.h5", env=mpi_io())
        output, _ = job.communicate(timeout=120)
        assert job.returncode != 0
        assert "no room on the disk" in output
        assert not (tmp_path / "out.h5").exists()
    finally:
        call("umount", "--lazy", tmp_path)


def test_h5py_built_for_another_mpi_is_written_by_rank_0(tmp_path):
    mixed = {"PYTHONPATH": mpi_io()["PYTHONPATH"]}
    output = call("srun", "--mpi=pmi2", "-n", 2, *WRITE_SAMPLES, tmp_path / "out.h5", env=mixed)
    assert "different MPI libraries" in output
    assert_holds_samples(tmp_path / "out.h5")


@pytest.mark.parametrize(
    ("options", "nodes"),
    [("-N 1 -n 4 --gpus-per-task=1", 1), ("-N 3 --ntasks-per-node=2 --gres=gpu:2 -m cyclic", 3)],
)
def test_each_rank_binds_to_a_gpu_of_its_own(tmp_path, options, nodes):
    doctor = [sys.executable, PROGRAMS / "stand_in_gpus.py", "doctor", tmp_path]
    output = call("srun", *options.split(), *doctor, env=mpi_io())
    ranks = int(re.search(r"one world of (\d) ranks", output)[1])
    bindings = set(re.findall(r"(node\d) .* (\d) \(Stand-in\)", output))
    assert len(bindings) == ranks == {1: 4, 3: 6}[nodes]
    assert len({node for node, _ in bindings}) == nodes
    assert re.search(r"ok +GPU", output)
    assert "wrote a file through MPI-IO" in output
    network = r"Network +Open MPI's ob1 over TCP on eth0; [\d.]+ us and [\d.]+ GB/s.* 3 pair"
    assert bool(re.search(network, output)) == (nodes > 1), output


def test_the_doctor_sees_slurms_grant_and_mpichs_transport(tmp_path):
    # sbatch and salloc state the grant in the environment. A bare srun leaves it to the cgroup.
    launch = ["salloc", "-N", 2, "--mem=1500M", "srun", "--mpi=pmi2", "--ntasks-per-node=1"]
    output = call(*launch, *MPIAPP, "doctor", tmp_path)
    assert "MPICH's ch4:ofi over TCP on eth0" in output
    assert "1.5 GiB a rank, from Slurm's grant" in output


@pytest.mark.parametrize("mib", [3, pytest.param(3072, marks=pytest.mark.validation)])
def test_large_arrays_cross_the_network_under_open_mpi(mib):
    program = [sys.executable, PROGRAMS / "large_messages.py", mib]
    assert "all arrived" in call("srun", "-N", 2, *program, env=open_mpi())


def test_a_signal_stops_all_ranks_and_other_ranks_resume(reference, config, tmp_path):
    run = [*MPIAPP, "run", config, "--out", tmp_path]
    first = start("srun", "-n", 4, "--job-name=first", *run, env=open_mpi())
    wait_for_a_searched_day(tmp_path)
    call("scancel", "--signal=TERM", "--name=first")
    reports = re.findall(r"tasks? ([\d,-]+): Exited with exit code 75", finish(first, status=75))
    assert len(call("scontrol", "show", "hostnames", f"task[{','.join(reports)}]").split()) == 4
    assert not (tmp_path / "results.h5").exists()
    saved = {path: path.stat().st_mtime_ns for path in (tmp_path / "work").rglob("*.npz")}

    call("srun", "--mpi=pmi2", "-N", 2, "-n", 3, *run)
    assert catalog_bytes(tmp_path) == catalog_bytes(reference)
    assert saved == {path: path.stat().st_mtime_ns for path in saved}


def test_separate_worlds_are_refused(config, tmp_path):
    output = call(
        "srun", "--mpi=none", "-n", 2, *MPIAPP, "run", config, "--out", tmp_path, status=2
    )
    assert output.count("2 separate MPI worlds of MPICH") == 2
    assert "--mpi=pmi2" in output
    assert not list(tmp_path.iterdir())


def test_in_an_interactive_shell_a_command_runs_once_and_separate_worlds_are_refused(tmp_path):
    doctor = shlex.join(map(str, [*MPIAPP, "doctor", tmp_path]))
    typed = f"test $SLURM_PROCID = 0 || exec sleep 1; {doctor}; srun --overlap --mpi=none {doctor}"
    shell = shlex.join(["srun", "--mpi=none", "-n", "2", "--pty", "bash", "-c", f"{typed}; true"])
    terminal = f"import pty; pty.spawn(['sh', '-c', {shell!r}])"
    output = call(sys.executable, "-c", terminal)
    assert output.count("one process") == 1, output
    assert output.count("2 separate MPI worlds") == 2, output


def test_separate_worlds_that_see_no_variables_are_caught_by_the_lock(config, tmp_path):
    run = ["env", "--ignore-environment", *MPIAPP, "run", config, "--out", tmp_path]
    job = start("srun", "-N", 2, "-n", 2, "--wait=1", *run)
    output, _ = job.communicate(timeout=120)
    assert job.returncode != 0
    assert re.search(r"another run .* on node\d.*separate MPI worlds.*--cleanenv", output), output
