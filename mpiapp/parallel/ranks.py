"""A set of ranks and what they do together. Without MPI it is a set of one."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np

from mpiapp.base.arrays import Arrays, Floats, Ints, join_rows
from mpiapp.base.errors import InputError, Stopped
from mpiapp.parallel import launcher, signals

T = TypeVar("T")

_STOP_TAG, _TURN_TAG = 75, 76
_MESSAGE_ITEMS = 1 << 24


class SharedInputError(InputError):
    """An InputError that every rank raises together, so that all can leave in good order."""


class Ranks:
    """Methods that communicate are collective: every rank of the set calls them, in one order."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.is_root = self.rank == 0
        self._stop_notes: list[Any] = []
        self._groups: dict[int, Ranks] = {}
        self._peers: dict[int, Ranks] = {}

    def share(self, items: Sequence[T]) -> Sequence[T]:
        """Return this rank's items, dealt out like cards."""
        return items[self.rank :: self.size]

    def wait(self) -> None:
        """Wait for the others, asleep: MPI's own waits spin and take the cores from the workers."""
        if self.size == 1:
            return
        request, started = self.comm.Ibarrier(), time.monotonic()
        while not request.Test():
            time.sleep(min(0.01, 2e-5 + 0.02 * (time.monotonic() - started)))

    def broadcast(self, value: T) -> T:
        """Return the root's value."""
        self.wait()
        if self.size == 1:
            return value
        sent = self._objects.bcast(value)
        return value if self.is_root else sent

    def gather(self, value: T) -> list[T]:
        """Return every rank's value on the root, and an empty list elsewhere."""
        self.wait()
        if self.size == 1:
            return [value]
        values = self._objects.gather(None if self.is_root else value)
        return [value, *values[1:]] if self.is_root else []

    def allgather(self, value: T) -> list[T]:
        """Return every rank's value on every rank."""
        # pkl5's own would connect every rank to every other.
        values = self.gather(value)
        return values if self.size == 1 else self._objects.bcast(values)

    def scatter(self, values: Sequence[T] | None) -> T:
        """Return this rank's item of the root's values."""
        self.wait()
        return values[0] if values and self.size == 1 else self._objects.scatter(values)

    def exchange(self, values: list[T]) -> list[T]:
        """Send each rank its item of `values`, and return the item that each has for this one."""
        self.wait()
        return values if self.size == 1 else self._objects.alltoall(values)

    def in_turn(self, items: Iterable[T]) -> Iterator[T]:
        """Yield, on the root, each rank's items in turn, so that it need hold only one at a time.

        The other ranks make all theirs at once, and yield nothing. Every rank runs it to its end.
        """
        if self.is_root:
            yield from items
        mine = [] if self.is_root else list(items)
        for rank, count in enumerate(self.gather(len(mine))):
            yield from (self._objects.recv(source=rank, tag=_TURN_TAG) for _ in range(count))
        while mine:
            self._objects.ssend(mine.pop(0), 0, _TURN_TAG)

    def gather_rows(self, columns: Arrays) -> Arrays:
        """Join the ranks' equally named arrays end to end on the root; elsewhere return {}."""
        return join_rows(self.gather(columns))

    def on_root(self, compute: Callable[[], T]) -> T:
        """Compute on the root alone and return the result, or raise its InputError, everywhere."""
        if self.size == 1:
            return compute()
        result: Any = None
        fault = None
        if self.is_root:
            try:
                result = compute()
            except InputError as error:
                fault = str(error)
        result, fault = self.broadcast((result, fault))
        if fault is not None:
            raise SharedInputError(fault)
        return result

    def kept_on_root(self, compute: Callable[[], T]) -> T | None:
        """Do what `on_root` does, but return None on the other ranks: for large results."""
        results: list[T] = []
        self.on_root(lambda: results.append(compute()))
        return results[0] if results else None

    def fill_from(self, owner: int, array: Floats) -> None:
        """Overwrite a contiguous array, in place, with that of rank `owner`."""
        self.wait()
        for piece in self._pieces(array):
            self.comm.Bcast(piece, root=owner)

    def add_up(self, integers: Ints) -> None:
        """Sum a contiguous array over the ranks, in place. Integers add alike in any order."""
        self.wait()
        for piece in self._pieces(integers):
            self.comm.Allreduce(_mpi().IN_PLACE, piece, op=_mpi().SUM)

    def maxloc(self, values: Floats, indices: Ints) -> tuple[Floats, Ints]:
        """Return the largest float32 value over the ranks, and its lowest int32 index."""
        pairs = np.empty(values.shape, [("value", np.float32), ("index", np.int32)])
        pairs["value"], pairs["index"] = values, indices
        self.wait()
        for piece in self._pieces(pairs):
            mpi = _mpi()
            self.comm.Allreduce(mpi.IN_PLACE, [piece, mpi.FLOAT_INT], op=mpi.MAXLOC)
        return pairs["value"].copy(), pairs["index"].astype(np.int64)

    def group_of(self, shards: int) -> "Ranks":
        """Return this rank's group, where each `shards` consecutive ranks form one."""
        if shards == 1:
            return Ranks()
        if shards not in self._groups:
            self.wait()
            self._groups[shards] = Ranks(self.comm.Split(self.rank // shards, self.rank))
        return self._groups[shards]

    def peers_of(self, shards: int) -> "Ranks":
        """Return the ranks that have this one's place in each `group_of(shards)`."""
        if shards == 1:
            return self
        if shards not in self._peers:
            self.wait()
            self._peers[shards] = Ranks(self.comm.Split(self.rank % shards, self.rank))
        return self._peers[shards]

    def on_this_node(self) -> "Ranks":
        """Return the ranks that share memory with this one."""
        return self if self.size == 1 else Ranks(self.comm.Split_type(_mpi().COMM_TYPE_SHARED))

    def stop_requested(self) -> bool:
        """Return whether a stop signal reached this rank or word of one did. Not collective."""
        if self.size == 1:
            return signals.stop_requested()
        if signals.stop_requested() and not self._stop_notes:
            self._stop_notes = [self.comm.isend(None, rank, _STOP_TAG) for rank in range(self.size)]
        return bool(self._stop_notes) or bool(self.comm.iprobe(tag=_STOP_TAG))

    def stop_if_requested(self) -> None:
        """Raise Stopped on every rank if any was signalled."""
        requested = self.stop_requested()
        votes = self.allgather((requested, bool(self._stop_notes)))
        for rank, (_, sent_notes) in enumerate(votes):
            if sent_notes:
                self.comm.recv(source=rank, tag=_STOP_TAG)
        while self._stop_notes:
            self._stop_notes.pop().wait()
        if any(vote for vote, _ in votes):
            raise Stopped("stopped at a checkpoint; the same command resumes")

    def abort(self, status: int) -> None:
        """End every rank now."""
        self.comm.Abort(status)

    @cached_property
    def _objects(self) -> Any:
        """The communicator for Python objects. Arrays go as buffers: uncopied, and of any size."""
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.comm)

    def _pieces(self, array: Floats) -> list[Floats]:
        """Cut an array into views that MPI's 32-bit counts can describe; none for a lone rank."""
        flat = array.reshape(-1)
        starts = range(0, flat.size, _MESSAGE_ITEMS) if self.size > 1 else ()
        return [flat[start : start + _MESSAGE_ITEMS] for start in starts]


@cache
def world() -> Ranks:
    """Return all ranks of this launch. MPI is loaded only under an MPI launcher."""
    if not launcher.is_mpi_launch():
        return Ranks()
    os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
    os.environ.setdefault("MPIR_CVAR_SUPPRESS_ABORT_MESSAGE", "1")
    os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
    launcher.suit_mpich_to_slurm()
    try:
        ranks = Ranks(_mpi().COMM_WORLD.Dup())
    except (ImportError, RuntimeError) as error:
        raise InputError(
            "started by an MPI launcher, but mpi4py finds no MPI library: load your site's MPI "
            f"module or install the mpich extra ({str(error).splitlines()[0]})"
        ) from None
    launcher.require_one_world(ranks.size, launcher.library_name())
    return ranks


def undeal(shares: list[list[T]]) -> list[T]:
    """Return, in the order of the items, what each rank made of its `Ranks.share`."""
    return [shares[i % len(shares)][i // len(shares)] for i in range(sum(map(len, shares)))]


def choose_shards(ranks: int, days: int, asked: int | None) -> int:
    """Return how many ranks share a day: the shape of the rank grid that finishes first."""
    if asked is not None:
        if ranks % asked:
            raise SharedInputError(f"parallel.shards = {asked} does not divide the {ranks} ranks")
        return asked

    def duration(shards: int) -> float:
        rounds = -(-max(days, 1) // (ranks // shards))
        # About a tenth of a day's work is repeated by every shard.
        return rounds * (0.1 + 0.9 / shards)

    return min((shards for shards in range(1, ranks + 1) if ranks % shards == 0), key=duration)


def _mpi() -> Any:
    from mpi4py import MPI

    return MPI
