"""A k-d tree over moveout vectors, which the beam prunes."""

from typing import NamedTuple

import numpy as np

from mpiapp.base.arrays import Ints
from mpiapp.kernels.compile import kernel

STRETCH = 4096
"""Samples scanned at a time. The tables of running maxima cover one stretch."""
PADDING = 32


class MoveoutTree(NamedTuple):
    """Branches in depth-first order; a leaf is all the nodes that share one moveout vector.

    Row `trace * levels + level` of a table holds the trace's maximum over the next `widths[level]`
    samples. The sum over traces at a branch's `offsets` then bounds every beam in the branch, and
    at a leaf it is the beam.
    """

    offsets: Ints
    """int32 [branch, trace]: flat index into the tables for the stretch's first sample."""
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


def build_tree(moveouts: Ints) -> MoveoutTree:
    """Return the tree of moveouts [node, trace], all at least 0."""
    nodes, traces = moveouts.shape
    latest = int(moveouts.max())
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
    rows = np.array(moveouts, np.int16 if latest < 2**15 else np.int32, order="C")
    # Pages that the tree does not reach are never touched, and so take no memory.
    offsets = np.empty((2 * nodes, traces), np.int32)
    after, depth, lowest, first = (np.empty(2 * nodes, np.int32) for _ in range(4))
    members = np.arange(nodes, dtype=np.int32)
    count = _grow(
        rows, members, row_of_span, len(widths) * row_length, offsets, after, depth, lowest, first
    )
    return MoveoutTree(
        offsets[:count],
        after[:count],
        depth[:count],
        lowest[:count],
        first[: count + 1],
        members,
        np.array(widths),
        row_length,
        int(depth[:count].max()),
    )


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
    row_of_span: Ints,
    trace_stride: int,
    offsets: Ints,
    after: Ints,
    depth: Ints,
    lowest: Ints,
    first: Ints,
) -> int:
    """Halve each branch's widest range of moveouts until none is left; return the branch count."""
    traces = rows.shape[1]
    low, high = np.empty(traces, rows.dtype), np.empty(traces, rows.dtype)
    pending = [(0, rows.shape[0], 0)]
    count = 0
    while pending:
        begin, end, level = pending.pop()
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
            offsets[count, trace] = trace * trace_stride + row_of_span[span] + low[trace]
            if span > high[widest] - low[widest]:
                widest = trace
        depth[count], lowest[count], first[count] = level, least, begin
        count += 1
        if high[widest] > low[widest]:
            cut = _partition(rows, members, begin, end, widest, (low[widest] + high[widest]) // 2)
            pending.append((cut, end, level + 1))
            pending.append((begin, cut, level + 1))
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
