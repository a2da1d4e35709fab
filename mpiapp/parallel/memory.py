"""The memory that a rank may really use: its share of the node and of the job's limits."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from mpiapp.parallel.launcher import count_in
from mpiapp.parallel.ranks import Ranks

_PROC = Path("/proc/self")
_LIMIT_FILES = {"cgroup": ("memory.limit_in_bytes",), "cgroup2": ("memory.max", "memory.high")}


@dataclass(frozen=True, order=True)
class Allowance:
    """What one rank can hold while the others hold as much."""

    size_bytes: int
    source: str

    def __str__(self) -> str:
        return f"{self.size_bytes / 2**30:.1f} GiB a rank, from {self.source}"


def allowance(ranks: Ranks, node: Ranks) -> Allowance:
    """Return the smallest share of any limit on any rank, so that all plan alike. Collective."""
    mine = limits()
    everyone = node.allgather(mine)
    shares = []
    for name, size_bytes in mine.items():
        users = sum(name in theirs for theirs in everyone)
        source = f"{name} ({size_bytes / 2**30:.1f} GiB for {users} rank(s))"
        shares.append(Allowance(size_bytes // users, source))
    return min(ranks.allgather(min(shares)))


def limits() -> dict[str, int]:
    """Return each limit on this process, in bytes, by a name that all who are under it share."""
    found = {"the node's memory": os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")}
    # Some sites enforce this by polling, with no cgroup. 0 stands for the whole node.
    by_cpu = (count_in("SLURM_MEM_PER_CPU") or 0) * (count_in("SLURM_CPUS_ON_NODE") or 0)
    if granted_mib := count_in("SLURM_MEM_PER_NODE") or by_cpu:
        found["Slurm's grant"] = granted_mib << 20
    for path in _cgroup_files():
        with suppress(OSError, ValueError):
            found[str(path)] = int(path.read_text())
    return found


def _cgroup_files() -> Iterator[Path]:
    """Yield the limits of this process's cgroup and those above: Slurm sets the job's there."""
    try:
        memberships, mounts = ((_PROC / name).read_text() for name in ("cgroup", "mountinfo"))
    except OSError:
        return
    groups = {}
    for controllers, group in re.findall(r"^\d+:([^:]*):(.*)$", memberships, re.MULTILINE):
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(group)
    pattern = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) "
    for root, mounted_at, kind in re.findall(pattern, mounts, re.MULTILINE):
        if kind in groups and groups[kind].is_relative_to(root):
            below = groups[kind].relative_to(root)
            for level in (below, *below.parents):
                yield from (mounted_at / level / name for name in _LIMIT_FILES[kind])
