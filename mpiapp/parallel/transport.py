"""What carries MPI's messages between nodes, and how fast."""

import ctypes
import os
import re
import socket
import statistics
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpiapp.parallel.launcher import loaded_libraries
from mpiapp.parallel.ranks import Ranks

_LARGE_BYTES = 8 << 20
_SMALL_TRIPS, _LARGE_TRIPS = 50, 4
_CARD_FOLDERS = Path("/sys/class/infiniband"), Path("/sys/class/cxi")
_OPEN_MPI_LAYERS = {"ob1": "Open MPI's ob1", "ucx": "UCX", "cm": "Open MPI's cm (OFI or PSM2)"}


@dataclass(frozen=True)
class Link:
    """From one node to another."""

    hosts: tuple[str, str]
    latency_s: float
    bytes_per_s: float
    layer: str
    interface: str
    """The IP interface that carried the bytes; "" if they went past the kernel."""
    cards: tuple[str, ...]
    """The first node's InfiniBand, RoCE, Omni-Path and Slingshot devices."""

    @property
    def transport(self) -> str:
        """In words."""
        way = f"TCP on {self.interface}" if self.interface else ", ".join(self.cards) or "memory"
        return f"{self.layer} over {way}"


def measure_links(ranks: Ranks) -> list[Link]:
    """Time a ping-pong between each node and the next, in a ring. Collective."""
    hosts = ranks.allgather(socket.gethostname())
    leaders = sorted(hosts.index(host) for host in set(hosts))
    pairs = list(zip(leaders, leaders[1:] + leaders[:1], strict=True))
    pairs = pairs if len(pairs) > 2 else pairs[:-1]
    mine = []
    # In three turns, so that no node is in two pairs at once.
    for turn in (pairs[:-1:2], pairs[1:-1:2], pairs[-1:]):
        ranks.wait()
        for first, second in turn:
            if ranks.rank in (first, second):
                link = _measure(ranks, first, second, hosts)
                mine += [link] * (ranks.rank == first)
    return [link for links in ranks.allgather(mine) for link in links]


def _measure(ranks: Ranks, first: int, second: int, hosts: list[str]) -> Link:
    def one_way_s(size_bytes: int, trips: int) -> float:
        message, times_s = np.zeros(size_bytes, np.uint8), []
        steps = [ranks.comm.Send, ranks.comm.Recv][:: 1 if ranks.rank == first else -1]
        for _ in range(trips):
            started = time.perf_counter()
            for step in steps:
                step(message, first + second - ranks.rank)
            times_s.append(time.perf_counter() - started)
        return statistics.median(times_s) / 2

    latency_s, before = one_way_s(1, _SMALL_TRIPS), _bytes_sent()
    bytes_per_s = _LARGE_BYTES / one_way_s(_LARGE_BYTES, _LARGE_TRIPS)
    # No MPI says which way it took, but the kernel counts what goes through its own stack.
    sent = {name: count - before.get(name, 0) for name, count in _bytes_sent().items()}
    by_tcp = sum(sent.values()) >= 0.9 * _LARGE_TRIPS * _LARGE_BYTES
    interface = max(sent, key=lambda name: sent[name]) if by_tcp else ""
    cards = tuple(sorted(card.name for folder in _CARD_FOLDERS for card in folder.glob("*")))
    return Link((hosts[first], hosts[second]), latency_s, bytes_per_s, _layer(), interface, cards)


def _bytes_sent() -> dict[str, int]:
    try:
        lines = Path("/proc/net/dev").read_text().splitlines()[2:]
    except OSError:
        return {}
    rows = [line.replace(":", " ").split() for line in lines]
    return {row[0]: int(row[9]) for row in rows}


def _layer() -> str:
    from mpi4py import MPI

    if device := re.search(r"MPICH Device:\s*(\S+)", MPI.Get_library_version()):
        chosen = os.environ.get("MPIR_CVAR_CH4_NETMOD")
        return f"MPICH's {f'ch4:{chosen}' if chosen else device[1]}"
    for path in loaded_libraries():
        with suppress(OSError, ValueError):
            # This structure begins with the names of the project, the framework and the choice.
            head = (ctypes.c_char * 160).in_dll(
                ctypes.CDLL(path), "mca_pml_base_selected_component"
            )
            if name := re.search(rb"pml\0.*?([a-z]\w+)\0", head.raw, re.DOTALL):
                return _OPEN_MPI_LAYERS.get(name[1].decode(), f"Open MPI's {name[1].decode()}")
    return "MPI"
