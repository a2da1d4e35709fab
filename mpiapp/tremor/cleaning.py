"""One row for each tremor, the neighbour rule and excluded regions."""

from collections.abc import Sequence

import numpy as np
from matplotlib.path import Path as Polygon

from mpiapp.base.arrays import Bools, Floats, Ints, ranges

# Beyond this share of the way from a window's centre to its edge, part of a burst is outside.
NEAR_EDGE = 0.85
# Tremor flickers: a window that cuts one may hold only a burst just before or after its peak.
_OVERLAP_SLACK_S = 15.0
_ALIKE_S = 2.0


def sound_alike(times_s: Floats, others_s: Floats) -> Bools:
    """Return whether a network can hardly tell places apart by their times [..., station]."""
    return np.std(times_s - others_s, axis=-1) < _ALIKE_S


def merge_windows(
    spans_s: Floats,
    places_km: Floats,
    window: Ints,
    offset: Floats,
    merge_km: float,
    times_s: Floats | None = None,
) -> Ints:
    """Return, for each detection, the one that stands for it: that most central in its window.

    Detections from different windows are one if their spans [row, (start, end)] overlap and they
    lie close together. One at its window's edge is badly placed, so its distance does not count.
    Nor does that between places whose travel times [row, station] are alike.
    """
    order = np.argsort(spans_s[:, 0], kind="stable")
    starts, ends = spans_s[order, 0], spans_s[order, 1] + _OVERLAP_SLACK_S
    later = np.searchsorted(starts, ends, side="right") - np.arange(order.size) - 1
    first = np.repeat(np.arange(order.size), later)
    second = first + ranges(1, later)
    a, b = order[first], order[second]
    rank = np.argsort(np.lexsort((window, offset)))
    better, worse = np.where(rank[a] < rank[b], (a, b), (b, a))
    apart_km = np.linalg.norm(places_km[a] - places_km[b], axis=1)
    close = (apart_km <= merge_km) | (offset[worse] > NEAR_EDGE)
    if times_s is not None:
        close |= sound_alike(times_s[a], times_s[b])
    same = (window[a] != window[b]) & close
    by_merit = np.lexsort((apart_km[same], rank[worse[same]]))
    leader = list(range(order.size))
    # Each joins the nearest better detection that has not itself joined another.
    for head, tail in zip(
        better[same][by_merit].tolist(), worse[same][by_merit].tolist(), strict=True
    ):
        if leader[tail] == tail and leader[head] == head:
            leader[tail] = head
    return np.array(leader, np.int64)


def has_neighbours(
    times_s: Floats,
    places_km: Floats,
    within_km: float,
    within_s: float,
    needed: int,
    covariances_km2: Floats | None = None,
) -> Bools:
    """Return which events, in order of time, have enough others nearby (Maury et al. 2016).

    Covariances [event, 2, 2] widen the circle by two standard errors of each separation.
    """
    spreads = np.zeros((times_s.size, 2, 2)) if covariances_km2 is None else covariances_km2
    found = np.zeros(times_s.size, int)
    for direction in (1, -1):
        # Walk outwards in time with only those that still lack neighbours.
        rows = np.flatnonzero(found < needed)
        others = rows
        while rows.size:
            others = others + direction
            inside = (others >= 0) & (others < times_s.size)
            rows, others = rows[inside], others[inside]
            recent = np.abs(times_s[others] - times_s[rows]) <= within_s
            apart = (places_km[others] - places_km[rows])[..., None]
            reach = within_km**2 * np.eye(2) + 4 * (spreads[others] + spreads[rows])
            near = (apart * np.linalg.solve(reach, apart)).sum((1, 2)) <= 1
            found[rows] += recent & near
            go_on = recent & (found[rows] < needed)
            rows, others = rows[go_on], others[go_on]
    return found >= needed


def in_regions(
    latitude: Floats, longitude: Floats, regions: Sequence[Sequence[tuple[float, float]]]
) -> Bools:
    """Return which points lie in any region: a polygon, or a box from its western corner east."""
    inside = np.zeros(np.shape(latitude), bool)
    for region in regions:
        north, east = np.array(region, float).T
        if north.size == 2:
            width = (east[1] - east[0]) % 360 or abs(east[1] - east[0])
            within = (longitude - east[0]) % 360 <= width
            inside |= within & (latitude >= north.min()) & (latitude <= north.max())
        else:
            east = np.unwrap(east, period=360)
            turned = (longitude - east.min()) % 360 + east.min()
            inside |= Polygon(np.c_[east, north]).contains_points(np.c_[turned, latitude])
    return inside
