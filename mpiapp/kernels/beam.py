"""The beamformed network response (Frank et al. 2014, eq. 1), on whichever device."""

import operator
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mpiapp.base.arrays import Bools, Floats, Ints, ranges
from mpiapp.kernels import beam_cpu
from mpiapp.kernels.beam_cpu import Best
from mpiapp.kernels.checks import back_end, finite_floats, whole_numbers
from mpiapp.kernels.moveout_tree import build_tree, deal_branches

_MOST_ROUNDS = 8
_NODES_AT_ONCE = 1 << 15


def nearest_stations(times_s: ArrayLike, count: int) -> Bools:
    """Return which `count` stations each node reaches first, for travel times [node, station].

    Ties go to the lowest station. A station with an infinite time is never chosen. For a beam of
    P at every station and then S, `np.tile(mask, 2)` is the `used` of `Beamformer`.
    """
    times = np.asarray(times_s)
    if times.ndim != 2 or not times.shape[1] or np.isnan(times).any():
        raise ValueError("times_s must be [node, station], with a station and no NaN")
    if (count := min(operator.index(count), times.shape[1])) < 1:
        raise ValueError(f"count must be at least 1, not {count}")
    mask = np.empty(times.shape, bool)
    for first in range(0, len(times), _NODES_AT_ONCE):
        some = times[first : first + _NODES_AT_ONCE]
        last = np.partition(some, count - 1, axis=1)[:, count - 1, None]
        chosen = some <= last
        tied = np.flatnonzero(chosen.sum(axis=1) > count)
        chosen[tied] = some[tied].argsort(axis=1, kind="stable").argsort(axis=1) < count
        mask[first : first + _NODES_AT_ONCE] = chosen & np.isfinite(some)
    return mask


class Beamformer:
    """Finds where and when features line up best: beam[node, t] = sum of feature[t + moveout].

    `moveouts` is [node, trace], in whole samples, at least 0. Most nodes are never visited, yet
    the result is that of summing every beam in float32, trace after trace. With `used`, bool
    [node, trace], each node sums only its own traces, and its other moveouts are ignored.

    >>> features = np.array([[0, 5, 0, 0, 0], [0, 0, 0, 4, 0]])
    >>> Beamformer([[0, 0], [0, 2]]).scan(features, tile=3)
    (array([9.], dtype=float32), array([1]), array([1]))
    """

    def __init__(
        self, moveouts: ArrayLike, device: str = "cpu", used: ArrayLike | None = None
    ) -> None:
        delays = whole_numbers(moveouts, "moveouts")
        mask = None if used is None else np.asarray(used)
        if mask is not None and (mask.dtype != bool or mask.shape != delays.shape):
            raise ValueError(
                f"used must be bool {delays.shape} like moveouts, not {mask.dtype} {mask.shape}"
            )
        if not delays.size or delays.min(where=True if mask is None else mask, initial=0) < 0:
            raise ValueError("moveouts must have a node and a trace, and none may be negative")
        self._back_end = back_end("beam", device)
        self._tree = build_tree(delays, mask)
        self.latest = self._tree.latest

    def scan(
        self, features: ArrayLike, tile: int, floor: ArrayLike = -np.inf
    ) -> tuple[Floats, Ints, Ints]:
        """Return the value, sample and node of the best beam in each `tile` samples.

        `features` is [trace, n]; the samples are those with t + moveouts.max() < n, so the last
        tile may be short. Ties go to the earliest sample, and then to the lowest node.

        A tile whose best is under `floor` (one number, or one a tile) gives -inf, its first sample
        and node -1. The other tiles are as without a floor; the higher it is, the faster the scan.
        """
        value, sample, node = self.scan_share(features, tile, 0, 1, lambda best: best, floor)
        return value, sample, node

    def scan_share(
        self,
        features: ArrayLike,
        tile: int,
        part: int,
        parts: int,
        combine: Callable[[Best], Best],
        floor: ArrayLike = -np.inf,
    ) -> Best:
        """Scan one of `parts` shares of the nodes; `combine` returns the best of all the shares.

        The shares start on different stretches of time and combine after each, so each is pruned
        by what the others have found, as it would be in one process.
        """
        values, count = self._checked(features)
        if (tile := operator.index(tile)) < 1:
            raise ValueError(f"tile must be at least 1, not {tile}")
        tiles, rounds = -(-count // tile), min(parts, _MOST_ROUNDS)
        starts, no_node = np.arange(tiles) * tile, self._tree.members.size
        # The floor stands in as a beam that loses every tie.
        best = Best(
            _float32_floors(floor, tiles),
            np.minimum(starts + tile, count) - 1,
            np.full(tiles, no_node, np.int64),
        )
        branches = deal_branches(self._tree, part, parts)
        for turn in range(part, part + rounds):
            begin, end = (tile * (tiles * (turn % rounds + i) // rounds) for i in (0, 1))
            self._back_end.improve(self._tree, values, tile, begin, min(end, count), branches, best)
            best = combine(best)
        found = best.node != no_node
        return Best(
            np.where(found, best.value, np.float32(-np.inf)),
            np.where(found, best.sample, starts),
            np.where(found, best.node, -1),
        )

    def nodes_above(self, features: ArrayLike, level: float) -> Ints:
        """Return, in order, every node whose beam reaches `level` at some sample."""
        values, count = self._checked(features)
        tree = self._tree
        leaves = beam_cpu.leaves_above(tree, values, count, level) if count else np.empty(0, int)
        sizes = tree.first[leaves + 1] - tree.first[leaves]
        return np.sort(tree.members[ranges(tree.first[leaves], sizes)]).astype(np.int64)

    def _checked(self, features: ArrayLike) -> tuple[Floats, int]:
        values = finite_floats(features, "features", 2)
        traces = self._tree.traces
        if len(values) != traces:
            raise ValueError(f"features has {len(values)} traces, but moveouts has {traces}")
        if traces * float(max(values.max(initial=0), -values.min(initial=0))) > 3e38:
            raise ValueError("features are too large to sum in float32; scale them down")
        return values.astype(np.float32, copy=False), max(0, values.shape[1] - self.latest)


def _float32_floors(floor: ArrayLike, tiles: int) -> Floats:
    """Return for each tile the least float32 that reaches its floor."""
    exact = np.asarray(floor, float)
    if exact.shape not in ((), (tiles,)) or np.isnan(exact).any():
        raise ValueError(f"floor must be one number, or one for each of {tiles} tiles, and not NaN")
    with np.errstate(over="ignore"):
        near = np.full(tiles, exact, np.float32)
        # Adding zero turns -0 into the 0 that a sum gives, for the GPU's order of keys.
        return np.where(near < exact, np.nextafter(near, np.float32(np.inf)), near) + np.float32(0)
