"""K-d trees over moveout vectors, which the beam prunes: one for each set of traces in use."""

from typing import NamedTuple

import numpy as np

from mpiapp.base.arrays import Bools, Ints
from mpiapp.kernels.compile import kernel

STRETCH = 2048
"""Samples scanned at a time. The tables of running maxima cover one stretch."""
PADDING = 32
_NODES_AT_ONCE = 1 << 16


class MoveoutTree(NamedTuple):
    """Branches in depth-first order; a leaf is all the nodes that share one moveout vector.

    Row `trace * levels + level` of a table holds the trace's maximum over the next `widths[level]`
    samples. The sum over traces at a branch's `offsets` then bounds every beam in the branch, and
    at a leaf it is the beam. The nodes under one root all sum the same traces.
    """

    offsets: Ints
    """int32 [branch, term]: flat index into the tables for the stretch's first sample."""
    terms: Ints
    """How many of a branch's offsets count."""
    roots: Ints
    after: Ints
    """The next branch outside this one. A leaf's is its own number plus one."""
    depth: Ints
    lowest: Ints
    """The lowest node in the branch, which wins its ties."""
    first: Ints
    """The branch's nodes are `members[first[branch] : first[after[branch]]]`."""
    members: Ints
    widths: Ints
    row_length: int
    height: int
    traces: int
    latest: int
    fewest_terms: int
    levels: Ints
    """How many of each trace's rows some branch reads."""


def build_tree(moveouts: Ints, used: Bools | None = None) -> MoveoutTree:
    """Return the trees of moveouts [node, trace], which are at least 0 where they are `used`."""
    nodes, traces = moveouts.shape
    latest = int(moveouts.max() if used is None else moveouts.max(where=used, initial=0))
    widths = [1]
    while widths[-1] <= latest:
        widths.append(max(widths[-1] + 1, widths[-1] * 5 // 4))
    # An odd number of cache lines, so that rows do not compete for the same cache sets.
    row_length = 16 * ((STRETCH + latest + PADDING) // 16 | 1)
    if traces * len(widths) * row_length >= 2**31 or nodes >= 2**30:
        raise ValueError(
            f"{nodes:,} nodes x {traces} traces with moveouts up to {latest:,} are too many"
        )
    row_of_span = np.searchsorted(widths, np.arange(latest + 1) + 1) * row_length
    masks, group = _groups(np.ones((1, traces), bool) if used is None else used, nodes)
    members = np.argsort(group, kind="stable").astype(np.int32)
    sizes = masks.sum(axis=1)
    columns = np.argsort(~masks, axis=1, kind="stable")[:, : max(1, sizes.max())]
    rows = np.empty((nodes, columns.shape[1]), np.int16 if latest < 2**15 else np.int32)
    for start in range(0, nodes, _NODES_AT_ONCE):
        some = members[start : start + _NODES_AT_ONCE]
        rows[start : start + _NODES_AT_ONCE] = (
            moveouts[some] if used is None else moveouts[some[:, None], columns[group[some]]]
        )
    # Pages that the tree does not reach are never touched, and so take no memory.
    offsets = np.zeros((2 * nodes, columns.shape[1]), np.int32)
    terms, after, depth, lowest, first = (np.empty(2 * nodes, np.int32) for _ in range(5))
    groups = np.cumsum(np.bincount(group)), sizes, columns * (len(widths) * row_length)
    count = _grow(rows, members, *groups, row_of_span, offsets, terms, after, depth, lowest, first)
    roots = np.flatnonzero(depth[:count] == 0)
    levels = np.ones(traces, np.int64)
    trace, level = np.divmod(offsets[roots] // row_length, len(widths))
    np.maximum.at(levels, trace, level + 1)
    return MoveoutTree(
        offsets[:count],
        terms[:count],
        roots,
        after[:count],
        depth[:count],
        lowest[:count],
        first[: count + 1],
        members,
        np.array(widths),
        row_length,
        int(depth[:count].max()),
        traces,
        latest,
        int(sizes.min()),
        levels,
    )


def _groups(used: Bools, nodes: int) -> tuple[Bools, Ints]:
    """Return the distinct rows of `used`, and which of them each node has."""
    packed = np.ascontiguousarray(np.packbits(used, axis=1))
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]
    # Neighbours in a grid mostly agree, so only the first of each run is sorted.
    runs = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
    _, examples, group = np.unique(keys[runs], return_index=True, return_inverse=True)
    return used[runs[examples]], np.repeat(group, np.diff(runs, append=nodes))


def deal_branches(tree: MoveoutTree, part: int, parts: int) -> Ints:
    """Return the branches of one of `parts` shares that together cover the tree once.

    Many small branches are dealt in turn, so that each share has some of every region.
    """
    largest = tree.after.size if parts == 1 else max(1, tree.after.size // (32 * parts))
    branches, branch = [], 0
    while branch < tree.after.size:
        if tree.after[branch] - branch <= largest:
            branches.append(branch)
            branch = int(tree.after[branch])
        else:
            branch += 1
    return np.array(branches[part::parts], np.int64)


@kernel
def _grow(
    rows: Ints,
    members: Ints,
    group_ends: Ints,
    group_terms: Ints,
    group_offsets: Ints,
    row_of_span: Ints,
    offsets: Ints,
    terms: Ints,
    after: Ints,
    depth: Ints,
    lowest: Ints,
    first: Ints,
) -> int:
    """Halve each branch's widest range of moveouts until none is left; return the branch count."""
    low, high = np.zeros(rows.shape[1], rows.dtype), np.zeros(rows.shape[1], rows.dtype)
    pending = [(0, group_ends[0], 0)]
    count = group = 0
    while pending:
        begin, end, level = pending.pop()
        traces = group_terms[group]
        least = members[begin]
        for trace in range(traces):
            low[trace] = high[trace] = rows[begin, trace]
        for i in range(begin + 1, end):
            least = min(least, members[i])
            for trace in range(traces):
                low[trace] = min(low[trace], rows[i, trace])
                high[trace] = max(high[trace], rows[i, trace])
        widest = 0
        for trace in range(traces):
            span = high[trace] - low[trace]
            offsets[count, trace] = group_offsets[group, trace] + row_of_span[span] + low[trace]
            if span > high[widest] - low[widest]:
                widest = trace
        terms[count], depth[count], lowest[count], first[count] = traces, level, least, begin
        count += 1
        if traces and high[widest] > low[widest]:
            cut = _partition(rows, members, begin, end, widest, (low[widest] + high[widest]) // 2)
            pending.append((cut, end, level + 1))
            pending.append((begin, cut, level + 1))
        elif not pending and group + 1 < group_ends.size:
            group += 1
            pending.append((end, group_ends[group], 0))
    first[count] = rows.shape[0]
    for branch in range(count - 1, -1, -1):
        is_leaf = branch + 1 == count or depth[branch + 1] <= depth[branch]
        after[branch] = branch + 1 if is_leaf else after[after[branch + 1]]
    return count


@kernel
def _partition(rows: Ints, members: Ints, begin: int, end: int, trace: int, middle: int) -> int:
    left, right = begin, end - 1
    while True:
        while rows[left, trace] <= middle:
            left += 1
        while rows[right, trace] > middle:
            right -= 1
        if left > right:
            return left
        members[left], members[right] = members[right], members[left]
        for column in range(rows.shape[1]):
            rows[left, column], rows[right, column] = rows[right, column], rows[left, column]
