"""Write results.h5, whole or not at all: by all ranks through MPI-IO, or by the root alone."""

import errno
import logging
import math
import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from mpiapp.base.arrays import Floats
from mpiapp.parallel.launcher import loaded_libraries
from mpiapp.parallel.ranks import Ranks
from mpiapp.store.atomic import atomic_path
from mpiapp.store.results import FORMAT_VERSION, Datasets

log = logging.getLogger(__name__)

# So much is sent or written at a time, which bounds the root's memory and MPI's 32-bit counts.
_BLOCK_BYTES = 1 << 27
_HEADER_BYTES = 2048


class _Rows(NamedTuple):
    """A rank's part of a dataset, where it begins, and the most rows that any rank has."""

    values: Floats
    first: int = 0
    most: int = 0


def mpi_io_obstacle() -> str:
    """Return why this rank cannot write through MPI-IO, or "" if it can."""
    if not h5py.get_config().mpi:
        return "h5py is built without MPI"
    if os.environ.get("MPIAPP_MPI_IO") == "0":
        return "MPIAPP_MPI_IO is 0"
    if len(libraries := loaded_libraries()) > 1:
        return f"h5py and mpi4py use different MPI libraries ({' and '.join(libraries)})"
    return ""


def write_results(ranks: Ranks, path: Path, datasets: Datasets, spread: Sequence[str] = ()) -> bool:
    """Write the root's datasets, and return whether it went through MPI-IO. Collective.

    Those named in `spread` are the rows of all ranks' datasets of that name, end to end.
    """
    datasets, rows = _place_rows(ranks, datasets, spread)
    obstacle = next(filter(None, ranks.allgather(mpi_io_obstacle())), "")
    together = ranks.size > 1 and not obstacle
    with ExitStack() as stack:
        partial = ranks.on_root(lambda: stack.enter_context(atomic_path(path)))
        if together:
            together = _write_together(ranks, partial, datasets, rows)
            if not together and ranks.is_root:
                log.warning("%s: MPI-IO failed, so rank 0 writes it alone", path)
        if not together:
            _write_alone(ranks, partial, datasets, rows)
    if together:
        log.info("%s: written by %d ranks through MPI-IO", path.name, ranks.size)
    elif ranks.size > 1 and obstacle:
        log.debug("%s: written by rank 0, as %s", path.name, obstacle)
    ranks.wait()
    return together


def _place_rows(
    ranks: Ranks, datasets: Datasets, spread: Sequence[str]
) -> tuple[Datasets, dict[str, _Rows]]:
    """Return the datasets with blanks of full size for the spread ones, and this rank's rows."""
    everyone = ranks.allgather({n: (len(datasets[n][0]), datasets[n][0].dtype) for n in spread})
    datasets, mine = dict(datasets), {}
    for name in spread:
        (values, unit), counts = datasets[name], [theirs[name][0] for theirs in everyone]
        kinds = {theirs[name][1] for theirs in everyone if theirs[name][0]}
        kind = np.result_type(*kinds or [everyone[0][name][1]])
        mine[name] = _Rows(values.astype(kind, copy=False), sum(counts[: ranks.rank]), max(counts))
        datasets[name] = np.broadcast_to(np.zeros((), kind), (sum(counts), *values.shape[1:])), unit
    return datasets, mine


def _lay_down(path: Path, datasets: Datasets) -> None:
    """Make the file with room on the disk for every dataset. On a full disk MPI-IO hangs."""
    # HDF5 fails obscurely too, so try the room first.
    _reserve(path, sum(values.nbytes + _HEADER_BYTES for values, _ in datasets.values()))
    with h5py.File(path, "w", locking=False) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        for name, (values, unit) in datasets.items():
            at_once = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            at_once.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            dataset = file.create_dataset(name, values.shape, values.dtype, dcpl=at_once)
            dataset.attrs["units"] = unit
            if values.ndim == 0:
                dataset[...] = values
    _reserve(path, path.stat().st_size)


def _reserve(path: Path, size: int) -> None:
    with path.open("ab"), path.open("r+b") as file:
        try:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                raise


def _write_alone(ranks: Ranks, path: Path, datasets: Datasets, spread: dict[str, _Rows]) -> None:
    """Have the root write. It takes the others' rows a block at a time."""
    with ExitStack() as stack:
        if ranks.is_root:
            _lay_down(path, datasets)
            file = stack.enter_context(h5py.File(path, "r+", locking=False))
            for name in datasets.keys() - spread.keys():
                file[name][...] = datasets[name][0]
        mine = (
            (name, rows.first + block.start, rows.values[block])
            for name, rows in spread.items()
            for block in _blocks(rows.values, len(rows.values))
        )
        for name, first, values in ranks.in_turn(mine):
            file[name][first : first + len(values)] = values


def _write_together(ranks: Ranks, path: Path, datasets: Datasets, spread: dict[str, _Rows]) -> bool:
    """Have each rank write its rows, and a slice of the root's; return whether all are there."""
    ranks.on_root(lambda: _lay_down(path, datasets))
    if not all(ranks.allgather(os.access(path, os.W_OK))):
        return False
    roots = {name: _Rows(values) for name, (values, _) in datasets.items() if name not in spread}
    names = ranks.broadcast(list(roots))
    try:
        file = h5py.File(path, "r+", driver="mpio", comm=ranks.comm)
    except OSError:
        return False
    # No `with`: closing is collective, so a rank that fails alone would hang in it.
    for name in names:
        dataset = file[name]
        for block in _blocks(dataset, len(dataset)) if dataset.ndim else ():
            count = block.stop - block.start
            edges = [block.start + count * rank // ranks.size for rank in range(ranks.size + 1)]
            slices = np.split(datasets[name][0], edges)[1:-1] if ranks.is_root else None
            _write_rows(dataset, edges[ranks.rank], ranks.scatter(slices))
    for name, rows in spread.items():
        for block in _blocks(rows.values, rows.most):
            _write_rows(file[name], rows.first + block.start, rows.values[block])
    file.close()
    ranks.wait()
    # MPI-IO can lose data without an error, on file systems that it does not suit.
    return all(ranks.allgather(_holds(path, (roots if ranks.is_root else {}) | spread)))


def _blocks(values: Any, count: int) -> list[slice]:
    """Cut `count` rows like those of an array or dataset."""
    if not (row_bytes := math.prod(values.shape[1:]) * values.dtype.itemsize):
        return []
    rows = max(1, _BLOCK_BYTES // row_bytes)
    return [slice(first, min(first + rows, count)) for first in range(0, count, rows)]


def _write_rows(dataset: Any, first: int, rows: Floats) -> None:
    """Join a collective write, even with no rows, which h5py's slicing would skip."""
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    in_file, in_memory = dataset.id.get_space(), h5py.h5s.create_simple(rows.shape)
    if len(rows):
        in_file.select_hyperslab((first, *[0] * (rows.ndim - 1)), rows.shape)
    else:
        in_file.select_none()
        in_memory.select_none()
    dataset.id.write(in_memory, in_file, np.ascontiguousarray(rows), dxpl=transfer)


def _holds(path: Path, expected: dict[str, _Rows]) -> bool:
    try:
        with h5py.File(path, "r", locking=False) as file:
            return all(
                file[name][first + block.start : first + block.stop].tobytes()
                == values[block].tobytes()
                for name, (values, first, _) in expected.items()
                if values.ndim
                for block in _blocks(values, len(values))
            )
    except (OSError, KeyError):
        return False
