"""Ranges of distance from the trench that lack events, while both sides have them."""

import numpy as np
from scipy.special import bdtr

from mpiapp.base.arrays import Ints

_FALSE_ALARMS = 0.01
_WIDEST_BINS = 200


def silent_zones(counts: Ints, ratio: float) -> list[tuple[int, int, int, int]]:
    """Return (first bin, stop bin, events inside, events on the poorer side) of each zone.

    A zone holds at most `ratio` times the events of an equal width on either side, and so do its
    end bins for their width. An even rate would share the events of the zone and of that side like
    tossed coins; the chance of so few, times the number of ranges tried, must be below 1%.
    """
    total = np.append(0, np.cumsum(counts))
    first, width = (x.ravel() for x in np.mgrid[1 : max(counts.size, 1), 1 : _WIDEST_BINS + 1])
    first, width = first[first + width < counts.size], width[first + width < counts.size]
    stop = first + width
    inside = total[stop] - total[first]
    beside = np.minimum(
        total[first] - total[np.maximum(first - width, 0)],
        total[np.minimum(stop + width, counts.size)] - total[stop],
    )
    chance = bdtr(inside, inside + beside, 0.5)
    ends = np.maximum(counts[first], counts[stop - 1])
    quiet = (np.maximum(inside, ends * width) <= ratio * beside) & (beside > 0)
    candidates = np.flatnonzero(quiet & (chance * first.size < _FALSE_ALARMS))
    taken = np.zeros(counts.size, bool)
    zones = []
    for best in candidates[np.argsort(-width[candidates], kind="stable")]:
        if not taken[first[best] : stop[best]].any():
            taken[first[best] : stop[best]] = True
            zones.append((int(first[best]), int(stop[best]), int(inside[best]), int(beside[best])))
    return sorted(zones)
