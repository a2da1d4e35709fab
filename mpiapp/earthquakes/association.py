"""Sort the onsets of a network into events, best first, so that events may overlap."""

import heapq
from collections.abc import Iterator

import numpy as np

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.earthquakes.location import FEWEST_PICKS, Locator
from mpiapp.kernels.compile import fast_kernel

_TOLERANCE_SIGMAS = 2.5


class Associator:
    """Each onset seeds a search of the volume's nodes for the one that explains most others."""

    def __init__(self, locator: Locator, min_stations: int) -> None:
        self._points, travel_s, slack_s = locator.volume.nodes
        errors_s = np.hypot(slack_s[:, None], locator.model_errors_s(travel_s))
        self._travel_s = np.ascontiguousarray(travel_s.T, np.float32)
        self._sharpness = np.ascontiguousarray(1 / (_TOLERANCE_SIGMAS * errors_s.T), np.float32)
        self._width_s = (np.sqrt(2 * np.pi) * errors_s.mean(axis=1)).astype(np.float32)
        self._min_stations = min_stations
        self.longest_s = float(travel_s.max())

    def groups(self, times_s: Floats, arrivals: Ints, free: Bools) -> Iterator[tuple[Ints, Floats]]:
        """Yield the rows of sorted onsets that may be one event, and a point near it.

        Between groups, the caller clears `free` for the onsets that it has explained.
        """
        tried = np.zeros(times_s.size, bool)
        queue = [(-np.inf, seed) for seed in range(times_s.size)]
        while queue:
            _, seed = heapq.heappop(queue)
            if tried[seed] or not free[seed]:
                continue
            score, members, point = self.search(seed, times_s, arrivals, free)
            if not self.suffice(arrivals[members]):
                continue
            # Scores only fall as onsets are taken, so one that still leads the queue is the best.
            if queue and (-score, seed) > queue[0]:
                heapq.heappush(queue, (-score, seed))
                continue
            tried[members] = True
            yield members, point

    def suffice(self, arrivals: Ints) -> bool:
        """Return whether picks of these arrivals are enough to try a location."""
        return arrivals.size >= FEWEST_PICKS and np.unique(arrivals // 2).size >= self._min_stations

    def search(
        self, seed: int, times_s: Floats, arrivals: Ints, free: Bools
    ) -> tuple[float, Ints, Floats]:
        """Return the score, the free onsets and the position of the best node for one onset."""
        first, stop = np.searchsorted(times_s, times_s[seed] + self.longest_s * np.array([-1, 1]))
        rows = first + np.flatnonzero(free[first:stop])
        rows = rows[np.argsort(arrivals[rows], kind="stable")]
        own, near = arrivals[seed], arrivals[rows]
        lags_s = (times_s[rows] - times_s[seed]).astype(np.float32)
        # A match is worth its log likelihood ratio against chance, so that in a swarm a distant
        # node's loose tolerance does not win by joining the P of one event to the S of the next.
        rate_hz = float((stop - first) / (2 * self.longest_s * len(self._travel_s)))
        worth = np.log(np.maximum(1 / (rate_hz * self._width_s), 1.1))
        scores = _scores(self._travel_s, self._sharpness, own, near, lags_s) * worth
        node = int(scores.argmax())
        moveouts_s = self._travel_s[near, node] - self._travel_s[own, node]
        misses = np.abs(lags_s - moveouts_s) * self._sharpness[near, node]
        order = np.argsort(misses, kind="stable")[: np.count_nonzero(misses < 1)]
        closest = order[np.unique(near[order], return_index=True)[1]]
        return float(scores[node]), rows[closest], self._points[node]


@fast_kernel
def _scores(
    travel_s: Floats, sharpness: Floats, own: int, arrivals: Ints, lags_s: Floats
) -> Floats:
    """Return, for each node, the sum over sorted arrivals of the best 1 - (miss / tolerance)^2."""
    nodes = travel_s.shape[1]
    scores, best = np.zeros(nodes, np.float32), np.zeros(nodes, np.float32)
    for row in range(arrivals.size):
        times, sharp, seed_times = travel_s[arrivals[row]], sharpness[arrivals[row]], travel_s[own]
        lag_s = lags_s[row]
        for node in range(nodes):
            miss = (lag_s - times[node] + seed_times[node]) * sharp[node]
            best[node] = max(best[node], np.float32(1) - miss * miss)
        if row + 1 == arrivals.size or arrivals[row + 1] != arrivals[row]:
            for node in range(nodes):
                scores[node] += best[node]
                best[node] = 0
    return scores
