"""Sort the onsets of a network into events, best first, so that events may overlap."""

import heapq
from collections.abc import Iterator

import numpy as np

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.earthquakes.location import FEWEST_PICKS, Locator
from mpiapp.earthquakes.node_search import best_node, in_cells

_TOLERANCE_SIGMAS = 2.5


class Associator:
    """Each onset seeds a search of the volume's nodes for the one that explains most others."""

    def __init__(self, locator: Locator, min_stations: int) -> None:
        self._points, travel_s, slack_s = locator.volume.nodes
        errors_s = np.hypot(slack_s[:, None], locator.model_errors_s(travel_s))
        widths_s = np.sqrt(2 * np.pi) * errors_s.mean(axis=1)
        self._cells = in_cells(travel_s, _TOLERANCE_SIGMAS * errors_s, widths_s)
        self._min_stations = min_stations
        self.longest_s = float(travel_s.max())

    def groups(self, times_s: Floats, arrivals: Ints, free: Bools) -> Iterator[tuple[Ints, Floats]]:
        """Yield the rows of sorted onsets that may be one event, and a point near it.

        Between groups, the caller clears `free` for the onsets that it has explained.
        """
        tried = np.zeros(times_s.size, bool)
        queue = [(-np.inf, seed) for seed in range(times_s.size)]
        known: dict[int, tuple[float, Ints, Floats]] = {}
        while queue:
            _, seed = heapq.heappop(queue)
            found = known.pop(seed, None)
            if tried[seed] or not free[seed]:
                continue
            # Scores only fall as onsets are taken, so a node that has kept its own is still best.
            if found is None or not free[found[1]].all():
                found = self.search(seed, times_s, arrivals, free)
            score, members, point = found
            if not self.suffice(arrivals[members]):
                continue
            # For the same reason, a seed that still leads the queue is the best of all.
            if queue and (-score, seed) > queue[0]:
                heapq.heappush(queue, (-score, seed))
                known[seed] = found
                continue
            tried[members] = True
            yield members, point

    def suffice(self, arrivals: Ints) -> bool:
        """Return whether picks of these arrivals are enough to try a location."""
        sites = {arrival // 2 for arrival in arrivals.tolist()}
        return arrivals.size >= FEWEST_PICKS and len(sites) >= self._min_stations

    def search(
        self, seed: int, times_s: Floats, arrivals: Ints, free: Bools
    ) -> tuple[float, Ints, Floats]:
        """Return the score, the free onsets and the position of the best node for one onset."""
        score, node, rows = best_node(self._cells, seed, times_s, arrivals, free, self.longest_s)
        return score, rows, self._points[node]
