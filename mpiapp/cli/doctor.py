"""The verb `doctor`: is this launch fit for a run? Start it as the run would be started."""

import os
import socket
import statistics
import sys
from collections import Counter
from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np

from mpiapp import __version__
from mpiapp.base.errors import InputError
from mpiapp.base.settings import ParallelSettings
from mpiapp.kernels.threads import threads_from_environment, usable_cores
from mpiapp.parallel import launcher, memory, resources
from mpiapp.parallel.ranks import Ranks, world
from mpiapp.parallel.resources import Binding
from mpiapp.parallel.transport import Link, measure_links
from mpiapp.store.hdf5 import mpi_io_obstacle, write_results

_RANKS_LISTED = 64
_SLOW_LINK_SHARE = 0.25


@dataclass(frozen=True)
class Finding:
    """One line of the report. A "note" costs speed at most; a "FAULT" spoils a run."""

    topic: str
    text: str
    remedy: str = ""
    level: str = "ok"


@dataclass(frozen=True)
class Place:
    """Where one rank runs."""

    cores: frozenset[int]
    share: int
    threads: int
    binding: Binding


def diagnose(folder: Path) -> int:
    """Print what each rank has, with a remedy for each fault, and return the exit status."""
    try:
        ranks = world()
    except InputError as error:
        _print_findings([Finding("MPI", str(error), level="FAULT")])
        return 1
    node = ranks.on_this_node()
    share = resources.share_of_cores(node)
    threads = threads_from_environment() or share
    places = ranks.allgather(
        Place(frozenset(usable_cores()), share, threads, resources.bind_gpu(node))
    )
    findings = [
        _mpi(ranks),
        judge_nodes(places),
        *judge_links(measure_links(ranks)),
        judge_threads(places),
        judge_memory(memory.allowance(ranks, node)),
        _gpus(ranks, [place.binding for place in places]),
        *_files(ranks, folder),
    ]
    if ranks.is_root:
        print(f"mpiapp {__version__} on Python {sys.version.split()[0]} ({sys.executable})\n")
        _print_findings(findings)
        _print_places(places)
    ranks.wait()
    return int(any(finding.level == "FAULT" for finding in findings))


def _mpi(ranks: Ranks) -> Finding:
    try:
        library = launcher.library_name()
    except (ImportError, RuntimeError):
        remedy = "for several ranks, load your site's MPI module or install the extra mpich"
        return Finding("MPI", "mpi4py finds no MPI library; one process still runs", remedy, "note")
    if ranks.size == 1:
        return Finding("MPI", f"{library}; one process (to test more, start this under a launcher)")
    name = launcher.tasks_started()[0]
    return Finding("MPI", f"{library}; one world of {ranks.size} ranks, started by {name}")


def judge_nodes(places: list[Place]) -> Finding:
    """Say how the ranks are spread over the nodes."""
    counts = Counter(place.binding.host for place in places).values()
    text = f"{len(counts)} node(s) with {_span(counts)} rank(s) each"
    if min(counts) < max(counts):
        return Finding("Nodes", text, "give all the same number, with --ntasks-per-node", "note")
    return Finding("Nodes", text)


def judge_links(links: list[Link]) -> list[Finding]:
    """Name the transport between the nodes and its speed; nothing for one node."""
    if not links:
        return []
    latency_s = statistics.median(link.latency_s for link in links)
    usual = statistics.median(link.bytes_per_s for link in links)
    ways = " and ".join(dict.fromkeys(link.transport for link in links))
    text = f"{ways}; {latency_s * 1e6:.1f} us and {usual / 1e9:.2f} GB/s"
    text += f", the median of {len(links)} pair(s) of nodes"
    if unused := next((link.cards for link in links if link.cards and link.interface), ()):
        remedy = "allow UCX or OFI (OMPI_MCA_pml=ucx), or use your site's MPI: see docs/clusters.md"
        return [Finding("Network", f"{text}; {', '.join(unused)} stays unused", remedy, "note")]
    slowest = min(links, key=lambda link: link.bytes_per_s)
    if slowest.bytes_per_s < _SLOW_LINK_SHARE * usual:
        text += f"; {' to '.join(slowest.hosts)} has {slowest.bytes_per_s / 1e9:.2f} GB/s"
        return [Finding("Network", text, "if that recurs, leave them out with --exclude", "note")]
    return [Finding("Network", text)]


def judge_memory(allowance: memory.Allowance) -> Finding:
    """Say whether each rank has room for the default budget."""
    if allowance.size_bytes < ParallelSettings().memory_gib * 2**30:
        remedy = "runs plan on less; ask for more with --mem, or start fewer ranks on a node"
        return Finding("Memory", str(allowance), remedy, "note")
    return Finding("Memory", str(allowance))


def judge_threads(places: list[Place]) -> Finding:
    """Say whether the threads fit the cores."""
    text = f"{_span([place.threads for place in places])} a rank"
    unset = "unset OMP_NUM_THREADS and NUMBA_NUM_THREADS, and threads follow the CPU affinity"
    for host in dict.fromkeys(place.binding.host for place in places):
        here = [place for place in places if place.binding.host == host]
        cores = len(frozenset().union(*(place.cores for place in here)))
        threads = sum(place.threads for place in here)
        usage = f"{text}; {threads} thread(s) on {cores} core(s) of {host}"
        if any(place.threads > place.share for place in here):
            return Finding("Threads", usage, unset, "FAULT")
        if threads > cores:
            remedy = "start fewer ranks, or ask for more cores with --cpus-per-task"
            return Finding("Threads", usage, remedy, "note")
        if any(place.threads < place.share for place in here):
            return Finding("Threads", usage, unset, "note")
    return Finding("Threads", text)


def _gpus(ranks: Ranks, bindings: list[Binding]) -> Finding:
    if lack := resources.describe_lack(bindings):
        offered = os.environ.get("CUDA_VISIBLE_DEVICES", "") not in ("", "-1", "NoDevFiles")
        if any(ranks.allgather(offered)) or any(binding.visible for binding in bindings):
            return Finding("GPU", f"GPUs are on offer, but {lack}", resources.GPU_FIX, "FAULT")
        return Finding("GPU", f"{lack}; the kernels run on the CPU")
    if fault := resources.check_gpus(ranks, bindings):
        return Finding("GPU", fault, "match CuPy to the driver, or use --device cpu", "FAULT")
    text = "every rank has one, which agrees with the CPU on a test case"
    remedy = "start one rank a GPU, with --gpus-per-task=1"
    if any(binding.shared for binding in bindings):
        return Finding("GPU", f"{text}, but some ranks share one", remedy, "note")
    ranks_on = Counter(binding.host for binding in bindings)
    if any(binding.visible > ranks_on[binding.host] for binding in bindings):
        return Finding("GPU", f"{text}, but some GPUs stay idle", remedy, "note")
    return Finding("GPU", text)


def _files(ranks: Ranks, folder: Path) -> list[Finding]:
    """Write a small results file in `folder`, as a run would."""

    def make_trial_folder() -> Path | str:
        try:
            return Path(stack.enter_context(TemporaryDirectory(prefix=".mpiapp-", dir=folder)))
        except OSError as error:
            return f"cannot write in {folder.absolute()}: {error.strerror}"

    remedy = "name a folder on a file system that all nodes share; in Apptainer, --bind it"
    with ExitStack() as stack:
        trial = ranks.on_root(make_trial_folder)
        if isinstance(trial, str):
            return [Finding("Folder", trial, remedy, "FAULT")]
        blind = ranks.allgather("" if trial.is_dir() else socket.gethostname())
        if host := next(filter(None, blind), ""):
            text = f"{host} does not see what rank 0 writes in {folder.absolute()}"
            return [Finding("Folder", text, remedy, "FAULT")]
        together = write_results(ranks, trial / "trial.h5", {"trial": (np.arange(4096), "1")})
    shared = Finding("Folder", f"{folder.absolute()} is writable, and every rank sees it")
    return [shared, _hdf5(ranks, together)]


def _hdf5(ranks: Ranks, together: bool) -> Finding:
    versions = f"h5py {h5py.__version__} with HDF5 {h5py.version.hdf5_version}"
    obstacle = next(filter(None, ranks.allgather(mpi_io_obstacle())), "")
    if together:
        return Finding("HDF5", f"{versions}; {ranks.size} ranks wrote a file through MPI-IO")
    if ranks.size == 1:
        return Finding("HDF5", f"{versions}; {obstacle or 'built with MPI-IO'}")
    if obstacle:
        remedy = "none is needed; for MPI-IO, use the image or build h5py against this MPI"
        return Finding("HDF5", f"{versions}; rank 0 writes alone, as {obstacle}", remedy, "note")
    remedy = "use a parallel file system, or set MPIAPP_MPI_IO=0 to have rank 0 write"
    return Finding("HDF5", f"{versions}; a trial write through MPI-IO failed", remedy, "FAULT")


def _print_findings(findings: list[Finding]) -> None:
    for finding in findings:
        print(f"{finding.level:<6}{finding.topic:<9}{finding.text}")
        if finding.remedy:
            print(f"{'':<15}Remedy: {finding.remedy}")


def _print_places(places: list[Place]) -> None:
    width = max(len("node"), *(len(place.binding.host) for place in places))
    print(f"\nrank  {'node':<{width}}  threads  {'cores':<14}  GPU")
    for rank, place in enumerate(places[:_RANKS_LISTED]):
        binding = place.binding
        gpu = f"{binding.gpu} ({binding.name})" if binding.gpu else "none"
        cores = _ranges(place.cores)
        print(f"{rank:>4}  {binding.host:<{width}}  {place.threads:>7}  {cores:<14}  {gpu}")
    if len(places) > _RANKS_LISTED:
        print(f"and {len(places) - _RANKS_LISTED} more")
    sys.stdout.flush()


def _span(numbers: Collection[int]) -> str:
    return " to ".join(map(str, sorted({min(numbers), max(numbers)})))


def _ranges(cores: frozenset[int]) -> str:
    """Return cores as Linux lists them: 0-3,8."""
    firsts = sorted(core for core in cores if core - 1 not in cores)
    lasts = sorted(core for core in cores if core + 1 not in cores)
    return ",".join(f"{a}-{b}" if a < b else str(a) for a, b in zip(firsts, lasts, strict=True))
