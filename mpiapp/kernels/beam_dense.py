"""The beam where bounds do not prune: sum each leaf in bytes, and in float32 where it may win.

Features are rounded up to bytes, on a scale whose top is the best beam so far. A sum of bytes is
then a bound, which holds 64 samples in a vector and keeps the features in the first cache.
"""

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.kernels.beam_chunks import Best, beam, pack, take
from mpiapp.kernels.compile import inlined, int64, kernel, step
from mpiapp.kernels.moveout_tree import MoveoutTree
from mpiapp.kernels.simd import LANES, first_lane
from mpiapp.kernels.simd_bytes import (
    BYTES,
    FULL,
    Bytes,
    add_bytes,
    coarsen,
    full_lanes,
    larger_bytes,
    load_bytes,
    no_bytes,
)

PIECE = 4 * BYTES
"""Samples summed at once, on one scale."""
# Rounding adds half a step for each trace. So many traces are summed in groups, in finer steps.
_GROUP = 16
_TRACES_TO_HALVE_THE_STEP = 48
# So many leaves are fetched from the tree at a time, and serve every piece of the stretch.
_BATCH = 256
# The scale follows the rising bests: soon at first, and then after this many batches.
_LONGEST_RUN = 32
_FLOAT32_EPSILON = 2.0**-23

_Sums = tuple[Bytes, Bytes, Bytes, Bytes]


@kernel
def sum_leaves(
    tree: MoveoutTree,
    tables: Floats,
    origin: int,
    size: int,
    tile: int,
    spans: Ints,
    best: Best,
) -> None:
    """Take every leaf in `spans` [(first, stop) branch], for the `size` samples of a stretch."""
    most_terms, pieces = tree.offsets.shape[1], -(-size // PIECE)
    # Rows of bytes lie close together, an odd number of cache lines apart.
    pitch = BYTES * ((PIECE + tree.latest) // BYTES + 1 | 1)
    rounded = np.empty((pieces, tree.traces * pitch), np.uint8)
    spares, passed = np.empty((pieces, PIECE), np.uint8), np.empty((_BATCH, 5), np.int64)
    leaves, lags = np.empty(_BATCH, np.int64), np.empty((_BATCH + 1, most_terms), np.int32)
    bits = 0
    while bits < 5 and most_terms >= _TRACES_TO_HALVE_THE_STEP << bits:
        bits += 1
    base = np.inf
    for trace in range(tree.traces):
        at = trace * tree.widths.size * tree.row_length
        for feature in tables[at : at + size + tree.latest]:
            base = min(base, feature)
    span, branch, batch, due = int64(0), spans[0, 0], 0, 0
    while span < spans.shape[0]:
        count, span, branch = _next_leaves(tree, spans, span, branch, pitch, leaves, lags)
        for piece in range(pieces):
            own, spare, start = rounded[piece], spares[piece], int64(piece * PIECE)
            if batch == due:
                _round_up(
                    tree, tables, origin, start, size, tile, bits, base, best.value, own, spare
                )
            for i in range(_screen(own, spare, lags, leaves[:count], tree.terms, bits, passed)):
                _check(tree, tables, origin, start, size, tile, passed[i], best)
        if batch == due:
            due += min(batch + 1, _LONGEST_RUN)
        batch += 1


@inlined
def _check(
    tree: MoveoutTree,
    tables: Floats,
    origin: int,
    piece: int,
    size: int,
    tile: int,
    passed: Ints,
    best: Best,
) -> None:
    """Sum a leaf in float32 where its bytes passed."""
    leaf = passed[4]
    for i in range(4):
        lanes, first = passed[i], piece + i * BYTES
        while lanes and first + first_lane(lanes) < size:
            start = first + first_lane(lanes)
            number = (origin + start) // tile
            width = min(LANES, size - start, (number + 1) * tile - origin - start)
            beams, mask = (
                beam(tables, tree.offsets, tree.terms[leaf], leaf, start),
                (1 << width) - 1,
            )
            chunk = pack(start, number, mask)
            take(beams, chunk, origin, tree.lowest[leaf], best.value, best.sample, best.node)
            lanes &= ~(mask << start - first)


@step
def _next_leaves(
    tree: MoveoutTree, spans: Ints, span: int, branch: int, pitch: int, leaves: Ints, lags: Ints
) -> tuple[int, int, int]:
    """List leaves from `branch` on, with their offsets in the bytes; return how many, and where."""
    count, stride, squeezes = 0, tree.widths.size * tree.row_length, lags[-1]
    while count < leaves.size and span < spans.shape[0]:
        for term in range(squeezes.size):
            squeezes[term] = tree.offsets[branch, term] // stride * (stride - pitch)
        while count < leaves.size and branch < spans[span, 1]:
            if tree.after[branch] == branch + 1:
                source, target = tree.offsets[branch], lags[count]
                for term in range(target.size):
                    target[term] = source[term] - squeezes[term]
                leaves[count], count = branch, count + 1
            branch += 1
        if branch == spans[span, 1]:
            span += 1
            branch = spans[min(span, spans.shape[0] - 1), 0]
    return count, span, branch


@inlined
def _add_terms(rounded: Ints, lags: Ints, row: int, first: int, stop: int, sums: _Sums) -> _Sums:
    a, b, c, d = sums
    for term in range(first, stop):
        at = lags[np.uintp(row), np.uintp(term)]
        a = add_bytes(a, load_bytes(rounded, at))
        b = add_bytes(b, load_bytes(rounded, at + BYTES))
        c = add_bytes(c, load_bytes(rounded, at + 2 * BYTES))
        d = add_bytes(d, load_bytes(rounded, at + 3 * BYTES))
    return a, b, c, d


@step
def _screen(
    rounded: Ints, spare: Ints, lags: Ints, leaves: Ints, terms: Ints, bits: int, passed: Ints
) -> int:
    """List in `passed` the samples, as bits, and the leaf of each sum that fills its bytes."""
    count, nothing = 0, no_bytes()
    for row in range(leaves.size):
        stop = terms[np.uintp(leaves[row])]
        a, b = load_bytes(spare, 0), load_bytes(spare, BYTES)
        c, d = load_bytes(spare, 2 * BYTES), load_bytes(spare, 3 * BYTES)
        if bits:
            for first in range(0, stop, _GROUP):
                zeros = nothing, nothing, nothing, nothing
                fine = _add_terms(rounded, lags, row, first, min(first + _GROUP, stop), zeros)
                a, b = add_bytes(a, coarsen(fine[0], bits)), add_bytes(b, coarsen(fine[1], bits))
                c, d = add_bytes(c, coarsen(fine[2], bits)), add_bytes(d, coarsen(fine[3], bits))
        else:
            a, b, c, d = _add_terms(rounded, lags, row, 0, stop, (a, b, c, d))
        if full_lanes(larger_bytes(larger_bytes(a, b), larger_bytes(c, d))):
            out, count = passed[count], count + 1
            out[0], out[1], out[2] = full_lanes(a), full_lanes(b), full_lanes(c)
            out[3], out[4] = full_lanes(d), leaves[row]
    return count


@step
def _round_up(
    tree: MoveoutTree,
    tables: Floats,
    origin: int,
    start: int,
    size: int,
    tile: int,
    bits: int,
    base: float,
    bests: Floats,
    rounded: Ints,
    spare: Ints,
) -> None:
    """Fill the bytes of a piece, and `spare` with FULL less the sum that would tie each tile."""
    count, stride = min(PIECE, size - start), tree.widths.size * tree.row_length
    terms, length = tree.offsets.shape[1], count + tree.latest
    # The most that the base and the rounding of a float32 sum can give to a beam.
    error = terms * _FLOAT32_EPSILON
    free = max(tree.fewest_terms * base, terms * base) + error * terms * abs(base)
    low, high = np.inf, 0.0
    for number in range((origin + start) // tile, (origin + start + count - 1) // tile + 1):
        low, high = min(low, bests[number] - free), max(high, bests[number] - free)
    # Beside a much higher tile, the low one keeps enough steps and the high one's need is capped.
    top = 1.1 * min(high, 3 * low)
    steps = FULL / top if 0 < top < np.inf else 0.0
    for i in range(count, PIECE):
        spare[i] = 0
    for i in range(count):
        rest = (bests[(origin + start + i) // tile] - free) / (1 + error)
        spare[i] = FULL - (min(np.ceil(rest * steps - 1e-6), FULL) if steps else 0)
    steps, pitch = steps * (1 << bits), rounded.size // tree.traces
    for trace in range(tree.traces):
        row, out = tables[trace * stride + start :], rounded[trace * pitch :]
        for i in range(length):
            out[i] = np.int32(min(np.ceil((row[i] - base) * steps), FULL))
