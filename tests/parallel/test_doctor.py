import pytest

from mpiapp.cli.doctor import Place, judge_links, judge_nodes, judge_threads
from mpiapp.parallel.resources import Binding
from mpiapp.parallel.transport import Link
from tests.launch import cli

HEALTHY = {"OMP_NUM_THREADS": "", "NUMBA_NUM_THREADS": "", "CUDA_VISIBLE_DEVICES": ""}


def test_a_healthy_launch_is_described_once_and_leaves_nothing(tmp_path):
    result = cli("doctor", ranks=2, cwd=tmp_path, env=HEALTHY)
    assert result.returncode == 0, result.stdout + result.stderr
    for fact in ("one world of 2 ranks", "1 node(s) with 2 rank(s)", "Threads", "GPU  ", "HDF5 "):
        assert fact in result.stdout
    assert result.stdout.count("one world") == 1
    assert not list(tmp_path.iterdir())


def test_each_fault_has_a_remedy(tmp_path):
    faulty = {**HEALTHY, "OMP_NUM_THREADS": "9999", "CUDA_VISIBLE_DEVICES": "9999"}
    result = cli("doctor", tmp_path / "absent", env=faulty)
    assert result.returncode == 1
    lines = result.stdout.splitlines()
    remedies = {line.split()[1]: lines[i + 1] for i, line in enumerate(lines) if "FAULT" in line}
    assert set(remedies) == {"Threads", "GPU", "Folder"}
    assert "OMP_NUM_THREADS" in remedies["Threads"]
    assert "--nv" in remedies["GPU"]
    assert "--bind" in remedies["Folder"]


def test_separate_worlds_are_a_fault(tmp_path):
    result = cli("doctor", cwd=tmp_path, env={"SLURM_STEP_NUM_TASKS": "8"})
    assert result.returncode == 1
    assert "--mpi=pmix" in result.stdout


def place(host="a", cores=4, share=2, threads=2):
    return Place(frozenset(range(cores)), share, threads, Binding(host))


@pytest.mark.parametrize(
    ("places", "level"),
    [
        ([place()] * 2 + [place("b")] * 2, "ok"),
        ([place(threads=4)] * 2, "FAULT"),
        ([place(threads=1)] * 2, "note"),
        ([place(cores=1, share=1, threads=1)] * 2, "note"),
    ],
)
def test_threads_are_judged_node_by_node(places, level):
    assert judge_threads(places).level == level


def link(gb_s=12.0, interface="", cards=("mlx5_0",), hosts=("a", "b")):
    return Link(hosts, 2e-6, gb_s * 1e9, "UCX", interface, cards)


@pytest.mark.parametrize(
    ("links", "level", "words"),
    [
        ([link()], "ok", "UCX over mlx5_0; 2.0 us and 12.00 GB/s"),
        ([link(1, "eth0", ())], "ok", "over TCP on eth0"),
        ([link(1, "eth0")], "note", "mlx5_0 stays unused"),
        ([link(), link(), link(1, hosts=("c", "a"))], "note", "c to a has 1.00 GB/s"),
    ],
)
def test_links_are_judged_by_their_transport_and_speed(links, level, words):
    (finding,) = judge_links(links)
    assert finding.level == level
    assert words in finding.text


def test_uneven_nodes_are_noted():
    finding = judge_nodes([place(), place(), place("b")])
    assert (finding.level, finding.text) == ("note", "2 node(s) with 1 to 2 rank(s) each")
