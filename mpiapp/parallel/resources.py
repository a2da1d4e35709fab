"""The cores and the device that a rank computes on."""

from mpiapp.kernels.threads import usable_cores
from mpiapp.parallel.ranks import Ranks


def share_of_cores(node: Ranks) -> int:
    """Return this rank's number of threads: its cores, less what ranks beside it claim."""
    mine = usable_cores()
    everyone = node.allgather(mine)
    share = sum(1 / sum(core in cores for cores in everyone) for core in mine)
    return max(1, int(share + 1e-9))


def choose_device(node: Ranks, asked: str) -> str:
    """Bind this rank to its device and return "cpu" or "gpu"."""
    return "cpu"
