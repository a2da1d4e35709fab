"""Write results.h5, whole or not at all: by all ranks through MPI-IO, or by the root alone."""

import errno
import logging
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpiapp.base.arrays import Floats
from mpiapp.parallel.launcher import loaded_libraries
from mpiapp.parallel.ranks import Ranks
from mpiapp.store.atomic import atomic_path
from mpiapp.store.results import FORMAT_VERSION, Datasets

log = logging.getLogger(__name__)

# The root deals out this much at a time, which bounds its memory and MPI's 32-bit counts.
_BLOCK_BYTES = 1 << 27
_HEADER_BYTES = 2048


def mpi_io_obstacle() -> str:
    """Return why this rank cannot write through MPI-IO, or "" if it can."""
    if not h5py.get_config().mpi:
        return "h5py is built without MPI"
    if os.environ.get("MPIAPP_MPI_IO") == "0":
        return "MPIAPP_MPI_IO is 0"
    if len(libraries := loaded_libraries()) > 1:
        return f"h5py and mpi4py use different MPI libraries ({' and '.join(libraries)})"
    return ""


def write_results(ranks: Ranks, path: Path, datasets: Datasets) -> bool:
    """Write the root's datasets, and return whether it went through MPI-IO. Collective."""
    obstacle = next(filter(None, ranks.allgather(mpi_io_obstacle())), "")
    together = ranks.size > 1 and not obstacle
    with ExitStack() as stack:
        partial = ranks.on_root(lambda: stack.enter_context(atomic_path(path)))
        if together:
            together = _write_together(ranks, partial, datasets)
            if not together and ranks.is_root:
                log.warning("%s: MPI-IO failed, so rank 0 writes it alone", path)
        if not together and ranks.is_root:
            _write_alone(partial, datasets)
    if together:
        log.info("%s: written by %d ranks through MPI-IO", path.name, ranks.size)
    elif ranks.size > 1 and obstacle:
        log.debug("%s: written by rank 0, as %s", path.name, obstacle)
    ranks.wait()
    return together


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


def _write_alone(path: Path, datasets: Datasets) -> None:
    _lay_down(path, datasets)
    with h5py.File(path, "r+", locking=False) as file:
        for name, (values, _) in datasets.items():
            file[name][...] = values


def _write_together(ranks: Ranks, path: Path, datasets: Datasets) -> bool:
    """Have each rank write its slice of every dataset; return whether the file holds them all."""
    ranks.on_root(lambda: _lay_down(path, datasets))
    if not all(ranks.allgather(os.access(path, os.W_OK))):
        return False
    names = ranks.broadcast(list(datasets))
    try:
        file = h5py.File(path, "r+", driver="mpio", comm=ranks.comm)
    except OSError:
        return False
    # No `with`: closing is collective, so a rank that fails alone would hang in it.
    for name in names:
        dataset = file[name]
        for first, stop in _blocks(dataset):
            edges = [first + (stop - first) * rank // ranks.size for rank in range(ranks.size + 1)]
            slices = np.split(datasets[name][0], edges)[1:-1] if ranks.is_root else None
            _write_rows(dataset, edges[ranks.rank], ranks.scatter(slices))
    file.close()
    # MPI-IO can lose data without an error, on file systems that it does not suit.
    return ranks.on_root(lambda: _holds(path, datasets))


def _blocks(dataset: Any) -> list[tuple[int, int]]:
    if dataset.ndim == 0 or dataset.size == 0:
        return []
    rows = max(1, _BLOCK_BYTES * len(dataset) // dataset.nbytes)
    return [(first, min(first + rows, len(dataset))) for first in range(0, len(dataset), rows)]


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


def _holds(path: Path, datasets: Datasets) -> bool:
    try:
        with h5py.File(path, "r", locking=False) as file:
            return all(
                file[name][...].tobytes() == values.tobytes()
                for name, (values, _) in datasets.items()
            )
    except (OSError, KeyError):
        return False
