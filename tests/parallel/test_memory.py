from types import SimpleNamespace

import pytest

from mpiapp.base.settings import ParallelSettings
from mpiapp.parallel import memory
from mpiapp.parallel.ranks import Ranks
from mpiapp.workflow.work import Work

GIB = 2**30


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Return a function that puts this process in a cgroup, on a node of 512 GiB."""
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    monkeypatch.setattr(memory.os, "sysconf", {"SC_PHYS_PAGES": 512, "SC_PAGE_SIZE": GIB}.get)

    def enter(membership, kind, files, root="/"):
        (tmp_path / "cgroup").write_text(f"3:cpu,cpuacct:/other\n{membership}\n")
        mount = f"36 27 0:32 {root} {tmp_path}/fs rw,relatime shared:9 - {kind} cgroup rw\n"
        (tmp_path / "mountinfo").write_text(mount)
        for name, text in files.items():
            (tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "fs" / name).write_text(f"{text}\n")
        return memory.limits()

    return enter


def share_gib(*ranks_limits):
    node = SimpleNamespace(allgather=lambda _: ranks_limits)
    return memory.allowance(Ranks(), node).size_bytes / GIB


def test_the_jobs_limit_above_the_task_is_shared_by_its_ranks(machine):
    files = {"job/memory.max": 8 * GIB, "job/step/task/memory.max": "max"}
    assert share_gib(*[machine("0::/job/step/task", "cgroup2", files)] * 4) == 2


def test_a_limit_of_each_task_is_not_shared(machine):
    files = {f"job/{task}/memory.limit_in_bytes": 3 * GIB for task in "ab"}
    files["memory.limit_in_bytes"] = 2**63 - 4096
    assert share_gib(*(machine(f"4:memory:/job/{task}", "cgroup", files) for task in "ab")) == 3


def test_a_container_sees_its_own_cgroup_at_the_top(machine):
    assert share_gib(machine("0::/pod/7", "cgroup2", {"memory.max": GIB}, root="/pod/7")) == 1


@pytest.mark.parametrize(
    ("variables", "gib"),
    [
        ({}, 64),
        ({"SLURM_MEM_PER_NODE": "0"}, 64),
        ({"SLURM_MEM_PER_NODE": "16384"}, 2),
        ({"SLURM_MEM_PER_CPU": "1024", "SLURM_CPUS_ON_NODE": "32"}, 4),
    ],
)
def test_without_a_cgroup_the_node_or_slurms_grant_is_shared(machine, monkeypatch, variables, gib):
    monkeypatch.setattr(memory.os, "environ", variables)
    assert share_gib(*[memory.limits()] * 8) == gib


@pytest.mark.parametrize(("allowed_gib", "budget_gib"), [(100, 2), (1.25, 1)])
def test_the_budget_fits_the_allowance(allowed_gib, budget_gib):
    allowance = memory.Allowance(int(allowed_gib * GIB), "")
    work = Work(Ranks(), None, ParallelSettings(memory_gib=2), allowance=allowance)
    assert work.memory_bytes == budget_gib * GIB
