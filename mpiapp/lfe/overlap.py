"""One event for one set of wiggles: weaker detections that a stronger one explains are dropped.

A large event also lifts the correlation of other families, at whatever origin time lines up one
or two of their stations with its P or S. Such a detection can lie well outside the minimum
separation, so it is judged again without the stations that the stronger event accounts for (ours).
"""

from typing import NamedTuple

import numpy as np

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.kernels.compile import kernel

STANDS = -1


class Evidence(NamedTuple):
    """What each candidate rests on, as [candidate, k] parts and a level that they must exceed."""

    stations: Ints
    parts: Floats
    channels: Floats
    """The sum of the parts is divided by the root of the sum of these, if that is not 0."""
    level: Floats


def explained_by(
    origins_s: Floats,
    sources: Ints,
    travel_s: Floats,
    best_first: Ints,
    evidence: Evidence,
    separation_s: float,
) -> Ints:
    """Return the candidate that each falls to, or STANDS, taking them in the order `best_first`.

    `travel_s` is [source, station, (P, S)]. A candidate falls if one that stands has its origin
    within `separation_s`, or if its evidence fails without the stations where its S lies within
    half of that of a standing candidate's P or S.
    """
    if not origins_s.size:
        return np.zeros(0, np.int64)
    span_s = float(np.ptp(travel_s)) + separation_s
    spans, buckets = np.unique(np.floor(origins_s / span_s), return_inverse=True)
    parts, channels, level = (np.ascontiguousarray(part, np.float32) for part in evidence[1:])
    return _take_in_turn(
        np.ascontiguousarray(origins_s, float),
        sources.astype(np.int64),
        np.ascontiguousarray(travel_s, float),
        best_first.astype(np.int64),
        np.ascontiguousarray(evidence.stations, np.int32),
        parts,
        channels,
        level,
        float(separation_s),
        buckets,
        spans.size,
    )


@kernel
def _take_in_turn(
    origins_s: Floats,
    sources: Ints,
    travel_s: Floats,
    best_first: Ints,
    stations: Ints,
    parts: Floats,
    channels: Floats,
    level: Floats,
    separation_s: float,
    buckets: Ints,
    bucket_count: int,
) -> Ints:
    falls_to = np.full(origins_s.size, STANDS)
    # Those that stand are chained by bucket of time, so that each candidate meets only a few.
    latest, earlier = np.full(bucket_count + 2, -1), np.full(origins_s.size, -1)
    claimed = np.zeros(stations.shape[1], np.bool_)
    for i in best_first:
        claimed[:] = False
        same_event, rival = False, STANDS
        for bucket in range(buckets[i], buckets[i] + 3):
            other = latest[bucket]
            while other >= 0 and not same_event:
                later_s = origins_s[i] - origins_s[other]
                same_event = abs(later_s) < separation_s
                for k in range(claimed.size):
                    s_wave = later_s + travel_s[sources[i], stations[i, k], 1]
                    for phase in range(2):
                        if (
                            abs(s_wave - travel_s[sources[other], stations[i, k], phase])
                            < separation_s / 2
                        ):
                            claimed[k], rival = True, other
                rival = other if same_event else rival
                other = earlier[other]
        total = weight = 0.0
        for k in range(claimed.size):
            if not claimed[k]:
                total, weight = total + parts[i, k], weight + channels[i, k]
        if same_event or (rival != STANDS and total <= level[i] * np.sqrt(max(weight, 1.0))):
            falls_to[i] = rival
        else:
            earlier[i], latest[buckets[i] + 1] = latest[buckets[i] + 1], i
    return falls_to


def local_maxima(groups: Ints, times: Floats, values: Floats, within: float) -> Bools:
    """Return which rows no row of their group less than `within` away exceeds.

    Rows are sorted by group and time. Ties go to the first.
    """
    keep = np.ones(times.size, bool)
    rows, step = np.arange(times.size - 1), 1
    while rows.size:
        rows = rows[
            (groups[rows + step] == groups[rows]) & (times[rows + step] - times[rows] < within)
        ]
        later_wins = values[rows + step] > values[rows]
        keep[rows[later_wins]] = False
        keep[rows[~later_wins] + step] = False
        step += 1
        rows = rows[rows + step < times.size]
    return keep
