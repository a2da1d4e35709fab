"""Compare two blocks of events, and fold the results into sequences in bounded memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from mpiapp.base.arrays import Arrays, Bools, Floats, Ints
from mpiapp.earth.geometry import EARTH_RADIUS_KM
from mpiapp.kernels.threads import thread_map
from mpiapp.repeaters.likeness import MEASURES, measure
from mpiapp.repeaters.settings import RepeatersSettings
from mpiapp.repeaters.windows import Layout, Windows

COUNTS = ("pairs of neighbours", "station pairs compared", "station pairs alike", "pairs linked")


@dataclass(frozen=True)
class Block:
    """Consecutive events, and their windows by site, in which `event` counts from 0."""

    first_event: int
    times_ns: Ints
    points_km: Floats
    windows: dict[int, Windows]


def cartesian_km(events: pd.DataFrame) -> Floats:
    """Return hypocentres [event, axis] from the centre of a spherical Earth."""
    latitude, longitude = np.radians(events[["latitude", "longitude"]].to_numpy(float)).T
    level = np.cos(latitude)
    unit = np.column_stack([level * np.cos(longitude), level * np.sin(longitude), np.sin(latitude)])
    return unit * (EARTH_RADIUS_KM - events["depth_km"].to_numpy(float))[:, None]


def neighbours(one: Block, two: Block, within_km: float, apart_s: float) -> tuple[Ints, Ints]:
    """Return the nearby pairs whose event in `two` follows that in `one` by over `apart_s`."""
    near = KDTree(one.points_km).sparse_distance_matrix(
        KDTree(two.points_km), within_km, output_type="ndarray"
    )
    i, j = np.divmod(np.sort(near["i"] * len(two.times_ns) + near["j"]), len(two.times_ns))
    later = two.times_ns[j] > one.times_ns[i] + round(apart_s * 1e9)
    return i[later], j[later]


@dataclass(frozen=True)
class Comparer:
    """The rules of a search."""

    settings: RepeatersSettings
    layouts: Sequence[Layout]
    """By site."""
    places: Ints
    """By site: sensors at one station share a number, and count once towards a link."""

    def compare(self, one: Block, two: Block) -> Arrays:
        """Return COUNTS, enough links to join all that are linked, and the measures to store."""
        settings = self.settings
        # Windows that overlap hold the same samples, which would match themselves.
        apart_s = settings.window_s + 2 * settings.max_timing_error_s
        events_1, events_2 = neighbours(one, two, settings.max_separation_km, apart_s)
        least = min(settings.pairs_min_correlation, settings.min_correlation)

        def at_site(site: int) -> tuple[int, Floats]:
            rows_1, rows_2 = _rows(one, site)[events_1], _rows(two, site)[events_2]
            both = (rows_1 >= 0) & (rows_2 >= 0)
            windows = one.windows[site], two.windows[site]
            found = measure(self.layouts[site], *windows, rows_1[both], rows_2[both], least)
            found["site"] = site
            return int(both.sum()), found

        results = thread_map(at_site, sorted(one.windows.keys() & two.windows.keys()))
        measures = np.concatenate([np.empty(0, MEASURES), *(found for _, found in results)])
        measures["event_1"] += one.first_event
        measures["event_2"] += two.first_event
        pairs, _, stations = self.tally(measures)
        links = pairs[stations >= settings.min_stations]
        counts = events_1.size, sum(count for count, _ in results), measures.size, len(links)
        return {
            "counts": np.array(counts),
            "links": _spanning(links),
            "measures": self.best(measures),
        }

    def passes(self, measures: Floats) -> Bools:
        """Return which station pairs reach both thresholds."""
        correlated = measures["correlation"] >= self.settings.min_correlation
        return correlated & (measures["coherence"] >= self.settings.min_coherence)

    def tally(self, measures: Floats) -> tuple[Ints, Ints, Ints]:
        """Return the distinct pairs, the pair of each measure, and each pair's passing stations."""
        codes = measures["event_2"].astype(np.int64) << 32 | measures["event_1"]
        codes, pair = np.unique(codes, return_inverse=True)
        passing, width = self.passes(measures), len(self.places)
        votes = np.unique(pair[passing] * width + self.places[measures["site"][passing]])
        stations = np.bincount(votes // width, minlength=codes.size)
        return np.column_stack([codes & 0xFFFFFFFF, codes >> 32]), pair, stations

    def best(self, measures: Floats) -> Floats:
        """Return the measures of each event's best earlier partners, by pair and site.

        Partners rank by passing stations, then summed correlation, then time. The best of the
        best of parts are the best of the whole, so the order of the work does not matter.
        """
        pairs, pair, stations = self.tally(measures)
        likeness = np.bincount(pair, measures["correlation"], len(pairs))
        order = np.lexsort([-likeness, -stations, pairs[:, 1]])
        later = pairs[order, 1]
        kept = np.zeros(len(pairs), bool)
        kept[order] = (
            np.arange(order.size) - np.searchsorted(later, later) < self.settings.pairs_per_event
        )
        rows = np.flatnonzero(kept[pair])
        return measures[rows[np.lexsort([measures["site"][rows], pair[rows]])]]


class Totals:
    """What the comparisons add up to. Its size depends on the events, not on the pairs."""

    def __init__(self, comparer: Comparer) -> None:
        self.counts = np.zeros(len(COUNTS), np.int64)
        self._comparer = comparer
        self._linked = DisjointSet()
        self._measures: dict[int, Floats] = {}

    def add(self, later_block: int, result: Arrays) -> None:
        """Take in one result of `Comparer.compare`."""
        self.counts += result["counts"]
        for link in result["links"].tolist():
            for event in link:
                self._linked.add(event)
            self._linked.merge(*link)
        if result["measures"].size:
            held = self._measures.get(later_block, np.empty(0, MEASURES))
            self._measures[later_block] = self._comparer.best(
                np.concatenate([held, result["measures"]])
            )

    def sequences(self) -> list[list[int]]:
        """Return the single-linkage clusters, in order of their first event."""
        return sorted(map(sorted, self._linked.subsets()))

    def measures(self) -> Floats:
        """Return the stored measures, by later event, earlier event and site."""
        parts = (self._measures[block] for block in sorted(self._measures))
        return np.concatenate([np.empty(0, MEASURES), *parts])


def _rows(block: Block, site: int) -> Ints:
    """Return each event's row in a site's windows, or -1."""
    rows, events = np.full(len(block.times_ns), -1), block.windows[site].event
    rows[events] = np.arange(events.size)
    return rows


def _spanning(links: Ints) -> Ints:
    """Return links that join the same events, at most one for each event."""
    if not links.size:
        return links
    events, ends = np.unique(links.ravel(), return_inverse=True)
    graph = coo_array((np.ones(len(links)), (ends[::2], ends[1::2])), (events.size, events.size))
    labels = connected_components(graph, directed=False)[1]
    heads = events[np.unique(labels, return_index=True)[1]][labels]
    return np.column_stack([heads, events])[heads != events]
