"""Recurrence, episodes and the overlap with tremor (Frank et al. 2014, 4.2, 4.3 and 5)."""

import numpy as np

from mpiapp.base.arrays import Arrays, Floats, Ints
from mpiapp.signal.coincidence import grouped_order
from mpiapp.signal.runs import true_runs

_STEPS_PER_WINDOW = 8
_POISSON_DEVIATIONS = 6


def recurrence_s(times_ns: Ints, group: Ints) -> Floats:
    """Return the time since the last detection of the same group; NaN for its first.

    The times are sorted.
    """
    order = grouped_order(group)
    intervals = np.full(times_ns.size, np.nan)
    same = np.diff(group[order]) == 0
    intervals[order[1:][same]] = np.diff(times_ns[order])[same] / 1e9
    return intervals


def union(starts_ns: Ints, ends_ns: Ints, pause_ns: int = 0) -> tuple[Ints, Ints]:
    """Return sorted, separate intervals that cover the given ones and pauses up to `pause_ns`."""
    order = np.argsort(starts_ns, kind="stable")
    starts_ns, reach_ns = starts_ns[order], np.maximum.accumulate(ends_ns[order])
    opens = np.ones(order.size, bool)
    opens[1:] = starts_ns[1:] > reach_ns[:-1] + pause_ns
    return starts_ns[opens], reach_ns[np.roll(opens, -1)]


def inside(times_ns: Ints, starts_ns: Ints, ends_ns: Ints) -> Ints:
    """Return whether each time lies in one of the sorted, separate, closed intervals."""
    return np.searchsorted(starts_ns, times_ns, "right") > np.searchsorted(ends_ns, times_ns)


def tremor_overlap(
    times_ns: Ints, starts_ns: Ints, ends_ns: Ints, lfe_duration_s: float
) -> tuple[float, float]:
    """Return the share of LFEs that occur in tremor, and the share of tremor time that LFEs cover.

    Each LFE lasts from its time on. Time in which tremors or LFEs overlap counts once.
    """
    tremor = union(starts_ns, ends_ns)
    lfe = union(times_ns, times_ns + round(lfe_duration_s * 1e9))
    either = union(np.append(tremor[0], lfe[0]), np.append(tremor[1], lfe[1]))
    tremor_ns, lfe_ns, either_ns = (int(np.sum(b - a)) for a, b in (tremor, lfe, either))
    return (
        float(inside(times_ns, *tremor).mean()) if times_ns.size else np.nan,
        (tremor_ns + lfe_ns - either_ns) / tremor_ns if tremor_ns else np.nan,
    )


def find_episodes(
    times_ns: Ints,
    recorded: tuple[Ints, Ints],
    window_ns: int,
    rate_ratio: float,
    min_detections: int,
    max_pause_ns: int,
) -> Arrays:
    """Return start_ns, end_ns, peak_ns, detections, peak_count and usual_count of each episode.

    The usual count is the median of a sliding window over the `recorded` intervals. An episode
    peaks above `rate_ratio` times that and above Poisson scatter, and lasts while the count stays
    above halfway to that threshold. Its ends are then moved in to where the rate changes.
    """
    step_ns = window_ns // _STEPS_PER_WINDOW
    middles = np.arange(recorded[0][0] // step_ns, recorded[1][-1] // step_ns + 2) * step_ns
    firsts = np.searchsorted(times_ns, middles - window_ns // 2)
    stops = np.searchsorted(times_ns, middles + window_ns // 2)
    counts = stops - firsts
    watched = counts[inside(middles, *recorded)]
    usual = float(np.median(watched if watched.size else counts))
    threshold = max(rate_ratio * usual, usual + _POISSON_DEVIATIONS * usual**0.5, min_detections)
    edge = (usual + threshold) / 2
    spans = [
        _densest(times_ns[firsts[a] : stops[b - 1]], edge / window_ns)
        for a, b in true_runs(counts >= edge)
        if counts[a:b].max() >= threshold
    ]
    starts, ends = np.array(spans, np.int64).reshape(-1, 2).T
    starts, ends = union(starts, ends, max_pause_ns)
    reach = zip(np.searchsorted(middles, starts), np.searchsorted(middles, ends), strict=True)
    peaks = np.array([a + np.argmax(counts[a : b + 1]) for a, b in reach], int)
    return {
        "start_ns": starts,
        "end_ns": ends,
        "peak_ns": np.clip(times_ns[(firsts[peaks] + stops[peaks] - 1) // 2], starts, ends),
        "detections": np.searchsorted(times_ns, ends, "right") - np.searchsorted(times_ns, starts),
        "peak_count": counts[peaks],
        "usual_count": np.full(starts.size, usual),
    }


def _densest(times_ns: Ints, rate_per_ns: float) -> tuple[int, int]:
    """Return the first and last time of the stretch with the greatest excess over a rate."""
    excess = np.arange(times_ns.size) - rate_per_ns * (times_ns - times_ns[0])
    last = int(np.argmax(excess - np.minimum.accumulate(excess)))
    return times_ns[np.argmin(excess[: last + 1])], times_ns[last]


def leaders(zone: Ints, starts_ns: Ints, ends_ns: Ints) -> Ints:
    """Return for each episode the earliest in another zone that is on when it starts, or -1."""
    found = np.full(zone.size, -1)
    for other in np.unique(zone):
        theirs = np.flatnonzero(zone == other)
        latest = theirs[np.maximum(np.searchsorted(starts_ns[theirs], starts_ns) - 1, 0)]
        leads = (starts_ns[latest] < starts_ns) & (starts_ns <= ends_ns[latest]) & (zone != other)
        earlier = (found < 0) | (starts_ns[latest] < starts_ns[found])
        found = np.where(leads & earlier, latest, found)
    return found
