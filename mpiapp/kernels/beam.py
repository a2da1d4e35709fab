"""The beamformed network response (Frank et al. 2014, eq. 1), on whichever device."""

import operator
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mpiapp.base.arrays import Floats, Ints, ranges
from mpiapp.kernels import beam_cpu
from mpiapp.kernels.beam_cpu import Best
from mpiapp.kernels.checks import back_end, finite_floats, whole_numbers
from mpiapp.kernels.moveout_tree import build_tree, deal_branches

_MOST_ROUNDS = 8


class Beamformer:
    """Finds where and when features line up best: beam[node, t] = sum of feature[t + moveout].

    `moveouts` is [node, trace], in whole samples, at least 0. Most nodes are never visited, yet
    the result is that of summing every beam in float32, trace after trace.

    >>> features = np.array([[0, 5, 0, 0, 0], [0, 0, 0, 4, 0]])
    >>> Beamformer([[0, 0], [0, 2]]).scan(features, tile=3)
    (array([9.], dtype=float32), array([1]), array([1]))
    """

    def __init__(self, moveouts: ArrayLike, device: str = "cpu") -> None:
        delays = whole_numbers(moveouts, "moveouts")
        if not delays.size or delays.min() < 0:
            raise ValueError("moveouts must have a node and a trace, and none may be negative")
        self._back_end = back_end("beam", device)
        self.latest = int(delays.max())
        self._tree = build_tree(delays)

    def scan(self, features: ArrayLike, tile: int) -> tuple[Floats, Ints, Ints]:
        """Return the value, sample and node of the best beam in each `tile` samples.

        `features` is [trace, n]; the samples are those with t + moveouts.max() < n, so the last
        tile may be short. Ties go to the earliest sample, and then to the lowest node.
        """
        return tuple(self.scan_share(features, tile, 0, 1, lambda best: best))  # type: ignore[return-value]

    def scan_share(
        self, features: ArrayLike, tile: int, part: int, parts: int, combine: Callable[[Best], Best]
    ) -> Best:
        """Scan one of `parts` shares of the nodes; `combine` returns the best of all the shares.

        The shares start on different stretches of time and combine after each, so each is pruned
        by what the others have found, as it would be in one process.
        """
        values, count = self._checked(features)
        if (tile := operator.index(tile)) < 1:
            raise ValueError(f"tile must be at least 1, not {tile}")
        tiles, rounds = -(-count // tile), min(parts, _MOST_ROUNDS)
        best = Best(
            np.full(tiles, -np.inf, np.float32), np.arange(tiles) * tile, np.zeros(tiles, np.int64)
        )
        branches = deal_branches(self._tree, part, parts)
        for turn in range(part, part + rounds):
            begin, end = (tile * (tiles * (turn % rounds + i) // rounds) for i in (0, 1))
            self._back_end.improve(self._tree, values, tile, begin, min(end, count), branches, best)
            best = combine(best)
        return best

    def nodes_above(self, features: ArrayLike, level: float) -> Ints:
        """Return, in order, every node whose beam reaches `level` at some sample."""
        values, count = self._checked(features)
        tree = self._tree
        leaves = beam_cpu.leaves_above(tree, values, count, level) if count else np.empty(0, int)
        sizes = tree.first[leaves + 1] - tree.first[leaves]
        return np.sort(tree.members[ranges(tree.first[leaves], sizes)]).astype(np.int64)

    def _checked(self, features: ArrayLike) -> tuple[Floats, int]:
        values = finite_floats(features, "features", 2)
        traces = self._tree.offsets.shape[1]
        if len(values) != traces:
            raise ValueError(f"features has {len(values)} traces, but moveouts has {traces}")
        if traces * float(max(values.max(initial=0), -values.min(initial=0))) > 3e38:
            raise ValueError("features are too large to sum in float32; scale them down")
        return values.astype(np.float32, copy=False), max(0, values.shape[1] - self.latest)
