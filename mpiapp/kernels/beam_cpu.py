"""The beam on the CPU: exact branch and bound over the moveout tree, with a dense fallback.

A stretch of time is cut into chunks of one vector. The tree is walked once for the whole stretch,
and each branch passes on only the chunks in which its bound can still beat their tile's best.
Float32 addition never decreases when a term grows, and bounds and beams add the traces in the
same order, so a bound is never below a beam that it covers: pruning changes no bit of the result.
"""

from typing import NamedTuple

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.kernels.compile import inlined, kernel
from mpiapp.kernels.moveout_tree import STRETCH, MoveoutTree
from mpiapp.kernels.simd import (
    LANES,
    Vector,
    first_lane,
    lane,
    lanes_above,
    lanes_at_least,
    largest,
    load,
    maximum,
    splat,
    store,
)
from mpiapp.kernels.threads import thread_map, thread_ranges

# A bound costs about three dense beams, so past this share of the dense work pruning has lost.
DENSE_AFTER = 0.35


class Best(NamedTuple):
    """The best beam so far in each tile: float32 value, int64 sample and int64 node."""

    value: Floats
    sample: Ints
    node: Ints


def improve(
    tree: MoveoutTree,
    features: Floats,
    tile: int,
    begin: int,
    end: int,
    branches: Ints,
    best: Best,
    dense_after: float = DENSE_AFTER,
) -> None:
    """Raise `best` to the best beam of `branches` at samples begin:end; `begin` starts a tile."""

    def scan(tiles: tuple[int, int]) -> None:
        first, stop = begin + tiles[0] * tile, min(begin + tiles[1] * tile, end)
        _scan(tree, features, tile, first, stop, branches, best, dense_after, False)

    thread_map(scan, thread_ranges(-(-(end - begin) // tile), per_thread=8))


def leaves_above(tree: MoveoutTree, features: Floats, end: int, level: float) -> Ints:
    """Return the leaves whose beam reaches `level` before sample `end`."""
    best = Best(np.full(1, level, np.float32), np.full(1, end), np.zeros(1, np.int64))
    return np.unique(_scan(tree, features, end, 0, end, tree.roots, best, np.inf, True))


@kernel
def _fill_tables(
    tree: MoveoutTree, features: Floats, origin: int, size: int, tables: Floats
) -> None:
    """Tabulate running maxima for the `size` samples from `origin` on."""
    length = tree.row_length - STRETCH + size - LANES
    for trace in range(features.shape[0]):
        at = trace * tree.widths.size * tree.row_length
        row, samples = tables[at : at + tree.row_length], features[trace, origin : origin + length]
        for i in range(samples.size):
            row[i] = samples[i]
        row[samples.size : length + LANES] = -np.inf
        for level in range(1, tree.widths.size):
            shift = tree.widths[level] - tree.widths[level - 1]
            for i in range(0, length, LANES):
                later = load(tables, at + min(i + shift, length))
                store(tables, at + tree.row_length + i, maximum(load(tables, at + i), later))
            at += tree.row_length
            store(tables, at + length, splat(-np.inf))


@inlined
def _beam(tables: Floats, offsets: Ints, terms: int, branch: int, start: int) -> Vector:
    total = splat(0)
    for trace in range(terms):
        total = total + load(tables, offsets[np.uintp(branch), trace] + start)
    return total


@inlined
def _four_beams(
    tables: Floats, offsets: Ints, terms: int, branch: int, a: int, b: int, c: int, d: int
) -> tuple[Vector, Vector, Vector, Vector]:
    first = second = third = fourth = splat(0)
    for trace in range(terms):
        at = offsets[np.uintp(branch), trace]
        first, second = first + load(tables, at + a), second + load(tables, at + b)
        third, fourth = third + load(tables, at + c), fourth + load(tables, at + d)
    return first, second, third, fourth


@inlined
def _pack(start: int, tile: int, lanes: int) -> int:
    """Describe a chunk in one integer, so that lists of them need no look-up."""
    return start | lanes << 16 | tile << 32


@inlined
def _start(chunk: int) -> int:
    return chunk & 0xFFFF


@inlined
def _can_win(
    beams: Vector, chunk: int, origin: int, node: int, value: Floats, sample: Ints, nodes: Ints
) -> bool:
    """Return whether a lane beats its tile's best, or ties it earlier or with a lower node."""
    tile, lanes = np.uintp(chunk >> 32), chunk >> 16 & 0xFFFF
    above = lanes_above(beams, splat(value[tile])) & lanes
    level = lanes_at_least(beams, splat(value[tile])) & lanes
    if level != above and above == 0:
        at = origin + _start(chunk) + first_lane(level)
        return at < sample[tile] or (at == sample[tile] and node < nodes[tile])
    return above != 0


@inlined
def _take(
    beams: Vector, chunk: int, origin: int, node: int, value: Floats, sample: Ints, nodes: Ints
) -> None:
    """Make a leaf's best lane its tile's best, if it wins."""
    if _can_win(beams, chunk, origin, node, value, sample, nodes):
        tile, lanes, top = chunk >> 32, chunk >> 16 & 0xFFFF, 0
        for i in range(1, LANES):
            if lanes >> i & 1 and lane(beams, i) > lane(beams, top):
                top = i
        value[tile], sample[tile], nodes[tile] = (
            lane(beams, top),
            origin + _start(chunk) + top,
            node,
        )


@kernel
def _dive(tree: MoveoutTree, tables: Floats, chunks: Ints, origin: int, best: Best) -> None:
    """Give each tile a good first best: follow the higher bound down to a leaf from each chunk."""
    offsets, after, (value, sample, nodes) = tree.offsets, tree.after, best
    for chunk in chunks:
        branch, start, highest = 0, _start(chunk), -np.inf
        for root in tree.roots:
            bound = largest(_beam(tables, offsets, tree.terms[root], root, start))
            if bound > highest:
                branch, highest = root, bound
        terms = tree.terms[branch]
        while after[branch] > branch + 1:
            left, right = branch + 1, after[branch + 1]
            left_bound = largest(_beam(tables, offsets, terms, left, start))
            branch = (
                right if largest(_beam(tables, offsets, terms, right, start)) > left_bound else left
            )
        _take(
            _beam(tables, offsets, terms, branch, start),
            chunk,
            origin,
            tree.lowest[branch],
            value,
            sample,
            nodes,
        )


@kernel
def _walk(
    tree: MoveoutTree,
    tables: Floats,
    lists: Ints,
    total: int,
    origin: int,
    root: int,
    best: Best,
    budget: float,
    reached: list[int],
    only_list: bool,
) -> tuple[int, float]:
    """Search a branch for the `total` chunks in lists[0] until `budget` bounds are spent.

    Return where the walk stopped and the budget left. `only_list` leaves `best` as it is and
    appends to `reached` the leaves that could beat it.
    """
    offsets, after, depth, lowest = tree.offsets, tree.after, tree.depth, tree.lowest
    value, sample, nodes = best
    counts = np.empty(lists.shape[0], np.int64)
    counts[0] = total
    branch, stop, top, terms = root, after[root], depth[root], tree.terms[root]
    while branch < stop and budget > 0:
        here = np.uintp(branch)
        level, below = np.uintp(depth[here] - top), np.uintp(depth[here] - top + 1)
        count, node, kept = counts[level], lowest[here], 0
        budget -= count
        # Each chunk is written to the next list, and stays only if the count then moves past it.
        for i in range(0, count - 3, 4):
            a, b, c, d = (
                lists[level, i],
                lists[level, i + 1],
                lists[level, i + 2],
                lists[level, i + 3],
            )
            beams = _four_beams(
                tables, offsets, terms, branch, _start(a), _start(b), _start(c), _start(d)
            )
            lists[below, np.uintp(kept)] = a
            kept += _can_win(beams[0], a, origin, node, value, sample, nodes)
            lists[below, np.uintp(kept)] = b
            kept += _can_win(beams[1], b, origin, node, value, sample, nodes)
            lists[below, np.uintp(kept)] = c
            kept += _can_win(beams[2], c, origin, node, value, sample, nodes)
            lists[below, np.uintp(kept)] = d
            kept += _can_win(beams[3], d, origin, node, value, sample, nodes)
        for i in range(count & ~3, count):
            a = lists[below, np.uintp(kept)] = lists[level, np.uintp(i)]
            kept += _can_win(
                _beam(tables, offsets, terms, branch, _start(a)),
                a,
                origin,
                node,
                value,
                sample,
                nodes,
            )
        counts[below] = kept
        if kept and after[here] == branch + 1:
            if only_list:
                reached.append(branch)
            for i in range(0 if only_list else kept):
                a = lists[below, i]
                _take(
                    _beam(tables, offsets, terms, branch, _start(a)),
                    a,
                    origin,
                    node,
                    value,
                    sample,
                    nodes,
                )
        branch = branch + 1 if kept else after[here]
    return branch, budget


@kernel
def _dense(
    tree: MoveoutTree, tables: Floats, chunks: Ints, origin: int, first: int, stop: int, best: Best
) -> None:
    """Take every leaf among the branches first:stop, a cache-sized piece of time at a time."""
    offsets, after, (value, sample, nodes) = tree.offsets, tree.after, best
    last = chunks.size - 1
    for piece in range(0, chunks.size, 32):
        for branch in range(first, stop):
            node, terms = tree.lowest[branch], tree.terms[branch]
            for i in range(
                piece, min(piece + 32, chunks.size) if after[branch] == branch + 1 else 0, 4
            ):
                a, b, c, d = (
                    chunks[i],
                    chunks[min(i + 1, last)],
                    chunks[min(i + 2, last)],
                    chunks[min(i + 3, last)],
                )
                beams = _four_beams(
                    tables, offsets, terms, branch, _start(a), _start(b), _start(c), _start(d)
                )
                _take(beams[0], a, origin, node, value, sample, nodes)
                _take(beams[1], b, origin, node, value, sample, nodes)
                _take(beams[2], c, origin, node, value, sample, nodes)
                _take(beams[3], d, origin, node, value, sample, nodes)


@kernel
def _scan(
    tree: MoveoutTree,
    features: Floats,
    tile: int,
    begin: int,
    end: int,
    branches: Ints,
    best: Best,
    dense_after: float,
    only_list: bool,
) -> Ints:
    tables = np.empty(features.shape[0] * tree.widths.size * tree.row_length, np.float32)
    lists = np.empty((tree.height + 2, STRETCH + 1), np.int64)
    reached = [0][:0]
    leaves = 0
    for root in branches:
        leaves += (tree.after[root] - root + 1) // 2
    for origin in range(begin, end, STRETCH):
        size = min(STRETCH, end - origin)
        _fill_tables(tree, features, origin, size, tables)
        start = total = 0
        while start < size:
            number = (origin + start) // tile
            width = min(LANES, size - start, (number + 1) * tile - origin - start)
            lists[0, total] = _pack(start, number, (1 << width) - 1)
            start, total = start + width, total + 1
        if not only_list and dense_after > 0:
            _dive(tree, tables, lists[0, :total], origin, best)
        budget = dense_after * leaves * total
        for root in branches:
            stopped, budget = _walk(
                tree, tables, lists, total, origin, root, best, budget, reached, only_list
            )
            _dense(tree, tables, lists[0, :total], origin, stopped, tree.after[root], best)
    return np.array(reached)
