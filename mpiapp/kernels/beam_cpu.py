"""The beam on the CPU: exact branch and bound over the moveout tree, with a dense fallback.

A stretch of time is cut into chunks of one vector. The tree is walked once for the whole stretch,
and each branch passes on only the chunks in which its bound can still beat their tile's best.
Float32 addition never decreases when a term grows, and bounds and beams add the traces in the
same order, so a bound is never below a beam that it covers: pruning changes no bit of the result.
"""

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.kernels.beam_chunks import Best, beam, can_win, four_beams, pack, start_of, take
from mpiapp.kernels.beam_dense import PIECE, sum_leaves
from mpiapp.kernels.compile import kernel
from mpiapp.kernels.moveout_tree import STRETCH, MoveoutTree
from mpiapp.kernels.simd import LANES, largest, load, maximum, splat, store
from mpiapp.kernels.threads import thread_map, thread_ranges

__all__ = ["Best", "improve", "leaves_above"]

DENSE_AFTER = 0.04
"""Bounds for each branch and chunk that cost as much as the dense scan; more, and it wins."""
# The first branches are walked against poor bests, so this share of the budget comes in advance.
_HEAD_START = 0.1
# Rounding the features to bytes costs as much as the dense scan of this many branches.
_FREE_BRANCHES = 500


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
        for level in range(1, tree.levels[trace]):
            shift = tree.widths[level] - tree.widths[level - 1]
            for i in range(0, length, LANES):
                later = load(tables, at + min(i + shift, length))
                store(tables, at + tree.row_length + i, maximum(load(tables, at + i), later))
            at += tree.row_length
            store(tables, at + length, splat(-np.inf))


@kernel
def _dive(tree: MoveoutTree, tables: Floats, chunks: Ints, origin: int, best: Best) -> None:
    """Give each tile a good first best: follow the higher bound down to a leaf from each chunk."""
    offsets, after, (value, sample, nodes) = tree.offsets, tree.after, best
    bounds, branches = np.empty(chunks.size, np.float32), np.empty(chunks.size, np.int64)
    for root in tree.roots:
        for i in range(chunks.size):
            bound = largest(beam(tables, offsets, tree.terms[root], root, start_of(chunks[i])))
            if root == 0 or bound > bounds[i]:
                bounds[i], branches[i] = bound, root
    for i in range(chunks.size):
        chunk, branch, bound = chunks[i], branches[i], bounds[i]
        start, terms = start_of(chunk), tree.terms[branch]
        while after[branch] > branch + 1 and bound >= value[chunk >> 32]:
            left, right = branch + 1, after[branch + 1]
            branch, bound = left, largest(beam(tables, offsets, terms, left, start))
            other = largest(beam(tables, offsets, terms, right, start))
            if other > bound:
                branch, bound = right, other
        if after[branch] == branch + 1:
            beams = beam(tables, offsets, terms, branch, start)
            take(beams, chunk, origin, tree.lowest[branch], value, sample, nodes)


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
    pace: float,
    reached: list[int],
    only_list: bool,
) -> tuple[int, float]:
    """Search a branch for the `total` chunks in lists[0] until `budget` bounds are spent.

    Each branch that is passed adds `pace` to the budget. Return where the walk stopped and the
    budget left. `only_list` leaves `best` as it is and appends to `reached` the leaves that could
    beat it.
    """
    offsets, after, depth, lowest = tree.offsets, tree.after, tree.depth, tree.lowest
    value, sample, nodes = best
    counts = np.empty(lists.shape[0], np.int64)
    counts[0] = total
    branch, stop, top, terms = root, after[root], depth[root], tree.terms[root]
    while branch < stop and budget + pace * (branch - root) > 0:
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
            beams = four_beams(
                tables, offsets, terms, branch, start_of(a), start_of(b), start_of(c), start_of(d)
            )
            lists[below, np.uintp(kept)] = a
            kept += can_win(beams[0], a, origin, node, value, sample, nodes)
            lists[below, np.uintp(kept)] = b
            kept += can_win(beams[1], b, origin, node, value, sample, nodes)
            lists[below, np.uintp(kept)] = c
            kept += can_win(beams[2], c, origin, node, value, sample, nodes)
            lists[below, np.uintp(kept)] = d
            kept += can_win(beams[3], d, origin, node, value, sample, nodes)
        for i in range(count & ~3, count):
            a = lists[below, np.uintp(kept)] = lists[level, np.uintp(i)]
            kept += can_win(
                beam(tables, offsets, terms, branch, start_of(a)),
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
                take(
                    beam(tables, offsets, terms, branch, start_of(a)),
                    a,
                    origin,
                    node,
                    value,
                    sample,
                    nodes,
                )
        branch = branch + 1 if kept else after[here]
    return branch, budget + pace * (branch - root)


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
    spans, extent = np.empty((branches.size, 2), np.int64), 0
    for root in branches:
        extent += tree.after[root] - root
    for origin in range(begin, end, STRETCH):
        size = min(STRETCH, end - origin)
        _fill_tables(tree, features, origin, size, tables)
        start = total = 0
        while start < size:
            number = (origin + start) // tile
            width = min(LANES, size - start, (number + 1) * tile - origin - start)
            lists[0, total] = pack(start, number, (1 << width) - 1)
            start, total = start + width, total + 1
        if not only_list and dense_after > 0:
            _dive(tree, tables, lists[0, :total], origin, best)
        # At a pace of `total` the budget never runs out.
        pace = dense_after * (-(-size // PIECE) * PIECE // LANES)
        pace = min(pace, total)
        budget, left = pace * (_HEAD_START * extent + _FREE_BRANCHES), 0
        for root in branches:
            stopped, budget = _walk(
                tree, tables, lists, total, origin, root, best, budget, pace, reached, only_list
            )
            spans[left, 0], spans[left, 1] = stopped, tree.after[root]
            left += stopped < tree.after[root]
        if left:
            sum_leaves(tree, tables, origin, size, tile, spans[:left], best)
    return np.array(reached)
