"""The beam where bounds do not prune: sum each leaf in bytes, and in float32 where it may win.

Features are rounded up to bytes, on a scale whose top is the best beam so far. A sum of bytes is
then a bound, which holds 64 samples in a vector and keeps the features in the first cache.
"""

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.kernels.beam_chunks import Best, beam, pack, take
from mpiapp.kernels.compile import inlined, kernel
from mpiapp.kernels.moveout_tree import MoveoutTree
from mpiapp.kernels.simd import LANES, first_lane
from mpiapp.kernels.simd_bytes import (
    BYTES,
    FULL,
    add_bytes,
    bytes_at_least,
    coarsen,
    load_bytes,
    no_bytes,
)

PIECE = 4 * BYTES
"""Samples summed at once, on one scale."""
# Rounding adds half a step for each trace. So many traces are summed in groups, in finer steps.
_GROUP = 16
_TRACES_TO_HALVE_THE_STEP = 48
# The scale follows the rising bests, after this many branches: soon at first, and then seldom.
_FIRST_RUN, _LONGEST_RUN = 512, 16_384
_FLOAT32_EPSILON = 2.0**-23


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
    offsets, after, (value, sample, nodes) = tree.offsets, tree.after, best
    # Laid out as the tables are, so that the tree's offsets serve.
    rounded, needs = np.empty(tables.size, np.uint8), np.zeros(PIECE, np.uint8)
    bits = 0
    while bits < 5 and offsets.shape[1] >= _TRACES_TO_HALVE_THE_STEP << bits:
        bits += 1
    base = np.inf
    for trace in range(tree.traces):
        at = trace * tree.widths.size * tree.row_length
        for feature in tables[at : at + size + tree.latest]:
            base = min(base, feature)
    for piece in range(0, size, PIECE):
        run, left = _FIRST_RUN, 0
        for span in range(spans.shape[0]):
            for branch in range(spans[span, 0], spans[span, 1]):
                left -= 1
                if left < 0:
                    _round_up(
                        tree, tables, origin, piece, size, tile, bits, base, value, rounded, needs
                    )
                    left, run = run, min(2 * run, _LONGEST_RUN)
                here = np.uintp(branch)
                if after[here] != branch + 1:
                    continue
                terms = tree.terms[here]
                passed = _screen(rounded, offsets, terms, branch, bits, needs)
                for i in range(4 if passed[0] | passed[1] | passed[2] | passed[3] else 0):
                    lanes, first = passed[i], piece + i * BYTES
                    while lanes and first + first_lane(lanes) < size:
                        start = first + first_lane(lanes)
                        number = (origin + start) // tile
                        width = min(LANES, size - start, (number + 1) * tile - origin - start)
                        beams, mask = beam(tables, offsets, terms, branch, start), (1 << width) - 1
                        chunk = pack(start, number, mask)
                        take(beams, chunk, origin, tree.lowest[here], value, sample, nodes)
                        lanes &= ~(mask << start - first)


@inlined
def _screen(
    rounded: Ints, offsets: Ints, terms: int, leaf: int, bits: int, needs: Ints
) -> tuple[int, int, int, int]:
    """Return, as bits, the samples of a piece at which a leaf's bytes reach the need."""
    first = second = third = fourth = no_bytes()
    for group in range(0, terms, _GROUP):
        a = b = c = d = no_bytes()
        for term in range(group, min(group + _GROUP, terms)):
            at = offsets[np.uintp(leaf), np.uintp(term)]
            a = add_bytes(a, load_bytes(rounded, at))
            b = add_bytes(b, load_bytes(rounded, at + BYTES))
            c = add_bytes(c, load_bytes(rounded, at + 2 * BYTES))
            d = add_bytes(d, load_bytes(rounded, at + 3 * BYTES))
        if bits:
            a, b, c, d = coarsen(a, bits), coarsen(b, bits), coarsen(c, bits), coarsen(d, bits)
        first, second = add_bytes(first, a), add_bytes(second, b)
        third, fourth = add_bytes(third, c), add_bytes(fourth, d)
    return (
        bytes_at_least(first, load_bytes(needs, 0)),
        bytes_at_least(second, load_bytes(needs, BYTES)),
        bytes_at_least(third, load_bytes(needs, 2 * BYTES)),
        bytes_at_least(fourth, load_bytes(needs, 3 * BYTES)),
    )


@kernel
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
    needs: Ints,
) -> None:
    """Fill the bytes of a piece, and the sum that each needs to tie its tile."""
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
    for i in range(count):
        rest = (bests[(origin + start + i) // tile] - free) / (1 + error)
        needs[i] = min(np.ceil(rest * steps - 1e-6), FULL) if steps else 0
    steps *= 1 << bits
    for trace in range(tree.traces):
        row, out = tables[trace * stride + start :], rounded[trace * stride :]
        for i in range(length):
            out[i] = np.int32(min(np.ceil((row[i] - base) * steps), FULL))
