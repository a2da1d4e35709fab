"""The beam on the GPU: the CPU's branch and bound, a warp to each 32 samples. See beam.cu."""

import weakref
from typing import Any, NamedTuple

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.kernels.beam_cpu import Best
from mpiapp.kernels.gpu.device import on_device
from mpiapp.kernels.gpu.runtime import THREADS, WARP, Gpu, blocks_for
from mpiapp.kernels.moveout_tree import STRETCH, MoveoutTree

_MOST_TABLE_BYTES = 1 << 30
# A larger tile of features would leave room for too few blocks on a multiprocessor.
_MOST_SHARED_BYTES = 24 << 10
# About as many blocks as a large GPU runs at once. A short scan splits the tree to have them.
_BUSY_BLOCKS = 1024
# Enough roots to even out a block's warps, yet large enough for one bound to prune many leaves.
_ROOTS_A_BLOCK = 16 * THREADS // WARP
_SMALLEST_ROOT = 63
_BEST_TYPES = (np.float32, np.int64, np.int64)


class _DeviceTree(NamedTuple):
    offsets: Any
    terms: Any
    roots: Any
    after: Any
    lowest: Any
    widths: Any


_resident: dict[tuple[int, int], _DeviceTree] = {}


def improve(
    tree: MoveoutTree, features: Floats, tile: int, begin: int, end: int, branches: Ints, best: Best
) -> None:
    """Raise `best` to the best beam of `branches` at samples begin:end; `begin` starts a tile."""
    if end <= begin or not len(branches):
        return
    tiles = slice(begin // tile, blocks_for(end, tile))
    so_far = best.value[tiles], best.sample[tiles] - begin, best.node[tiles]
    count, samples = so_far[0].size, max(end - begin, int(so_far[1].max()) + 1)
    if samples >= 2**32:
        raise ValueError(f"{samples:,} samples are too many for one scan on a GPU")
    with on_device() as cupy:
        gpu = Gpu(cupy, "beam")
        results = [gpu.upload(*pair) for pair in zip(so_far, _BEST_TYPES, strict=True)]
        keys = cupy.empty(count, np.uint64), cupy.zeros(samples, np.uint64)
        gpu.launch("seed_keys", (blocks_for(count),), *results, count, *keys)
        _search(gpu, tree, features[:, begin:], int(tile), int(end - begin), branches, keys)
        gpu.launch("read_keys", (blocks_for(count),), *keys, count, *results)
        value, sample, node = (result.get() for result in results)
    best.value[tiles], best.sample[tiles], best.node[tiles] = value, sample + begin, node


def _search(
    gpu: Gpu,
    tree: MoveoutTree,
    features: Floats,
    tile: int,
    samples: int,
    branches: Ints,
    keys: tuple[Any, Any],
) -> None:
    """Raise the keys of the first `samples`, as many stretches at a time as fit in memory."""
    offsets, terms, tops, after, lowest, widths = _resident_tree(gpu, tree)
    traces, levels, row_length = len(features), tree.widths.size, int(tree.row_length)
    reach, trace_stride = row_length - STRETCH, levels * row_length
    fits = 4 * traces * (WARP + reach) <= _MOST_SHARED_BYTES
    shared_columns = WARP + reach if fits and (tree.terms[tree.roots] == traces).all() else 0

    shares = max(1, _BUSY_BLOCKS // blocks_for(samples, WARP))
    roots = gpu.upload(_split(tree.after, branches, shares * _ROOTS_A_BLOCK), np.int32)
    shares = min(shares, blocks_for(roots.size, THREADS // WARP))

    room = gpu.batch_size(4 * traces * (trace_stride + STRETCH), _MOST_TABLE_BYTES)
    stretches = min(room, blocks_for(samples, STRETCH))
    tables = gpu.cupy.empty(stretches * traces * trace_stride, np.float32)
    for first in range(0, samples, stretches * STRETCH):
        count = min(stretches * STRETCH, samples - first)
        piece = gpu.upload(features[:, first : first + count + reach], np.float32)
        columns = min(STRETCH, WARP * blocks_for(count, WARP)) + reach
        layout = piece.shape[1], traces, widths, levels, row_length, columns, STRETCH
        gpu.launch("fill_tables", (blocks_for(count, STRETCH) * traces,), piece, *layout, tables)
        bounds = (
            offsets,
            terms,
            after,
            lowest,
            tables,
            offsets.shape[1],
            traces,
            trace_stride,
            STRETCH,
        )
        bids = first, count, tile, *keys
        gpu.launch("dive", (blocks_for(count),), *bounds, *bids, tops, tops.size)
        gpu.launch(
            "walk",
            (blocks_for(count, WARP), shares),
            *bounds,
            *bids,
            roots,
            roots.size,
            shared_columns,
            shared_bytes=4 * traces * shared_columns,
        )


def _resident_tree(gpu: Gpu, tree: MoveoutTree) -> _DeviceTree:
    """Return the tree's copy on the device, which lives as long as the tree does."""
    key = id(tree.offsets), gpu.index
    if key not in _resident:
        parts = tree.offsets, tree.terms, tree.roots, tree.after, tree.lowest, tree.widths
        _resident[key] = _DeviceTree(*(gpu.upload(part, np.int32) for part in parts))
        weakref.finalize(tree.offsets, _resident.pop, key)
    return _resident[key]


def _split(after: Ints, branches: Ints, pieces: int) -> Ints:
    """Return branches that hold the same leaves, each with at most 1 / `pieces` of them."""
    largest = max(_SMALLEST_ROOT, int((after[branches] - branches).sum()) // pieces)
    while (large := after[branches] - branches > largest).any():
        left = branches[large] + 1
        branches = np.concatenate([branches[~large], left, after[left]])
    return np.sort(branches)
