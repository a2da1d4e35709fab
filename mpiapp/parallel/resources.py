"""The cores and the device that a rank computes on."""

import logging
import os
import re
import resource
import socket
import sys
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from mpiapp.kernels.gpu import device
from mpiapp.kernels.threads import usable_cores
from mpiapp.parallel.launcher import count_in
from mpiapp.parallel.ranks import Ranks, SharedInputError, world

log = logging.getLogger(__name__)

GPU_FIX = (
    "ask Slurm for one (--gpus-per-task=1), give Apptainer --nv, and install the extra cuda12 "
    "or cuda13"
)


@dataclass(frozen=True)
class Binding:
    """The GPU of one rank, or the reason why it has none."""

    host: str
    visible: int = 0
    gpu: str = ""
    """Its entry in CUDA_VISIBLE_DEVICES, or its index where that is not set."""
    name: str = ""
    shared: bool = False
    reason: str = ""


def share_of_cores(node: Ranks) -> int:
    """Return this rank's number of threads: its cores, less what ranks beside it claim."""
    mine = usable_cores()
    everyone = node.allgather(mine)
    share = sum(1 / sum(core in cores for cores in everyone) for core in mine)
    # Where Slurm sets no affinity, the other cores of the node may be another job's.
    granted = count_in("SLURM_STEP_NUM_TASKS") and count_in("SLURM_CPUS_PER_TASK")
    return max(1, int(min(share, granted or share) + 1e-9))


def peak_memory_gib() -> float:
    """Return the most memory that this process has held."""
    # On Linux, getrusage also counts the process that started this one.
    with suppress(OSError):
        if found := re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text()):
            return int(found[1]) / 2**20
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 2**30 if sys.platform == "darwin" else peak / 2**20


def choose_device(node: Ranks, asked: str) -> str:
    """Bind this rank to its device and return "cpu" or "gpu", the same on all ranks. Collective."""
    if asked == "cpu":
        return "cpu"
    ranks = world()
    bindings = ranks.allgather(bind_gpu(node))
    if lack := describe_lack(bindings):
        if asked == "gpu":
            raise SharedInputError(f"device gpu: {lack}; {GPU_FIX}, or use --device cpu")
        # GPUs that some ranks have and cannot use are worth a warning.
        wasted = ranks.is_root and any(binding.gpu for binding in bindings)
        log.log(logging.WARNING if wasted else logging.INFO, "device auto: CPU, as %s", lack)
        return "cpu"
    if fault := check_gpus(ranks, bindings):
        raise SharedInputError(f"device {asked}: {fault}; use --device cpu")
    log.info(
        "device %s: GPU, as every rank has one (%s) that agrees with the CPU on a test case%s",
        asked,
        bindings[0].name,
        "; some ranks share one" if any(binding.shared for binding in bindings) else "",
    )
    for rank, binding in enumerate(bindings):
        log.debug("rank %d: GPU %s of %s, %s", rank, binding.gpu, binding.host, binding.name)
    return "gpu"


def bind_gpu(node: Ranks) -> Binding:
    """Make one of the GPUs that this rank sees its current one. Collective over the node.

    Ranks that see the same GPUs take them in turn, by node-local rank. Where Slurm has bound a
    rank to one GPU, that is the only one that it sees.
    """
    count, reason = device.count_devices()
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    turn = node.allgather(listed)[: node.rank].count(listed)
    binding = Binding(socket.gethostname(), count, reason=reason)
    if count:
        index = turn % count
        gpu = listed.split(",")[index].strip() if listed else str(index)
        try:
            binding = replace(binding, gpu=gpu, name=device.use_device(index))
        except RuntimeError as error:
            binding = replace(binding, reason=f"GPU {gpu} cannot be used: {error}")
    users = node.allgather(binding.gpu).count(binding.gpu)
    # Where Slurm confines each task to its own GPUs, every task calls its first one 0.
    exclusive = "SLURM_GPUS_PER_TASK" in os.environ
    shared = bool(binding.gpu) and users > 1 and not exclusive
    device.share_among(users if shared else 1)
    return replace(binding, shared=shared)


def describe_lack(bindings: list[Binding]) -> str:
    """Return which ranks have no GPU and why; "" if all have one."""
    lacking = [binding for binding in bindings if not binding.gpu]
    if not lacking:
        return ""
    if len(lacking) == len(bindings):
        return f"there is no GPU to use ({lacking[0].reason})"
    return (
        f"{len(lacking)} of {len(bindings)} ranks have no GPU "
        f"(on {lacking[0].host}: {lacking[0].reason})"
    )


def check_gpus(ranks: Ranks, bindings: list[Binding]) -> str:
    """Test each rank's GPU against the CPU, and return the first fault, or "". Collective."""
    fault = ""
    try:
        device.self_test()
    # CuPy's compiler and loader raise types of their own, and the other ranks must hear of them.
    except Exception as error:
        mine = bindings[ranks.rank]
        fault = f"GPU {mine.gpu} of {mine.host} ({mine.name}) fails its start-up test: {error}"
    return next(filter(None, ranks.allgather(fault)), "")
