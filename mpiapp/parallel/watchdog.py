"""End the job when a node falls silent. MPI would wait for it until the time limit."""

import logging
import os
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpiapp.parallel.launcher import count_in
from mpiapp.parallel.ranks import Ranks

log = logging.getLogger(__name__)

SILENCE_VARIABLE = "MPIAPP_SILENCE_S"
_SILENCE_S = 120
_BEAT_S = 1.0
_ABORT_TAKES_S = 3.0
_ALIVE, _DONE = b"a", b"d"


@contextmanager
def watching_nodes(ranks: Ranks) -> Iterator[None]:
    """Within the block, each node tells the next that it lives. Collective.

    The word goes through MPI, since the interconnect can fail while Slurm still reaches the node.
    """
    silence_s = count_in(SILENCE_VARIABLE)
    silence_s = _SILENCE_S if silence_s is None else silence_s
    places = ranks.allgather(
        (socket.gethostname(), ranks.size > 1 and silence_s and _threads_may())
    )
    hosts = [host for host, _ in places]
    if len(set(hosts)) == 1 or not all(able for _, able in places):
        yield
        return
    watch = _Watch(ranks.comm.Dup(), hosts, silence_s)
    watch.start()
    try:
        yield
    finally:
        watch.done.set()
        watch.join()


def ring(hosts: list[str], rank: int) -> tuple[int, list[int]]:
    """Return the rank that this one listens to, and those that listen to it.

    A node's last rank speaks for it: rank 0 has long steps that leave its threads no turn.
    """
    speakers = sorted({host: number for number, host in enumerate(hosts)}.values())
    heard = {hosts[speaker]: speakers[place - 1] for place, speaker in enumerate(speakers)}
    return heard[hosts[rank]], [other for other, host in enumerate(hosts) if heard[host] == rank]


class _Watch(threading.Thread):
    def __init__(self, comm: Any, hosts: list[str], silence_s: float) -> None:
        super().__init__(name="watchdog", daemon=True)
        self.done = threading.Event()
        self._comm, self._hosts, self._silence_s = comm, hosts, silence_s
        self._speaker, self._listeners = ring(hosts, comm.Get_rank())
        self._sends: list[Any] = []

    def run(self) -> None:
        word, said_s, silent_s = bytearray(_ALIVE), -_BEAT_S, 0.0
        hearing, speaking = self._comm.Irecv(word, self._speaker), True
        while hearing is not None or speaking or self._sends:
            started = time.monotonic()
            if speaking and (self.done.is_set() or started - said_s >= _BEAT_S):
                speaking, said_s = not self.done.is_set(), started
                mine = _ALIVE if speaking else _DONE
                self._sends += [self._comm.Isend(mine, rank) for rank in self._listeners]
            self._sends = [request for request in self._sends if not request.Test()]
            while hearing is not None and hearing.Test():
                silent_s = 0.0
                hearing = None if word == _DONE else self._comm.Irecv(word, self._speaker)
            if silent_s > self._silence_s:
                self._give_up()
            if self.done.wait(_BEAT_S / 10):
                time.sleep(_BEAT_S / 100)
            # A suspended job hears nothing either, so a long pause counts as one beat.
            silent_s += min(time.monotonic() - started, _BEAT_S) * (hearing is not None)
        self._comm.Free()

    def _give_up(self) -> None:
        rank, host = self._comm.Get_rank(), socket.gethostname()
        if rank == self._hosts.index(host):
            log.error(
                "%s has heard nothing from %s for %g s: a node or its link is down. "
                "The same command resumes. %s sets the patience",
                *(host, self._hosts[self._speaker], self._silence_s, SILENCE_VARIABLE),
            )
            sys.stderr.flush()
        time.sleep(_BEAT_S)
        # On the node that is cut off, the abort itself waits for the launcher.
        threading.Timer(_ABORT_TAKES_S, os._exit, [1]).start()
        self._comm.Abort(1)


def _threads_may() -> bool:
    from mpi4py import MPI

    return MPI.Query_thread() == MPI.THREAD_MULTIPLE
