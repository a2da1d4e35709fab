"""K-means clusters of epicentres, their recurrence, and the density of tremor."""

import numpy as np
from scipy.cluster.vq import kmeans, vq
from scipy.spatial.distance import cdist

from mpiapp.base.arrays import Floats, Ints

_SAMPLE = 2000
_RESTARTS = 10
_LEAST_MEMBERS = 3


def silhouette(points: Floats, labels: Ints) -> float:
    """Return the mean of (b - a) / max(a, b): distances to the next cluster and to one's own."""
    members = np.equal.outer(labels, np.unique(labels))
    sizes = members.sum(0)
    sums = cdist(points, points) @ members
    companions = members @ sizes - 1
    own = sums[members] / np.maximum(companions, 1)
    other = np.where(members, np.inf, sums / sizes).min(1)
    scores = (other - own) / np.maximum(np.maximum(own, other), 1e-300)
    return float(np.where(companions > 0, scores, 0).mean())


def choose_clusters(
    places_km: Floats, most: int, min_silhouette: float, random: np.random.Generator
) -> tuple[Ints, dict[int, float]]:
    """Return cluster numbers from 1, west to east, and the silhouette of each count tried."""
    sample = places_km[random.permutation(len(places_km))[:_SAMPLE]]
    most = min(most, len(np.unique(sample, axis=0)) // _LEAST_MEMBERS)
    centres, scores = {}, {}
    for count in range(2, most + 1):
        centres[count] = kmeans(sample, count, _RESTARTS, seed=random)[0]
        if len(centres[count]) == count:
            scores[count] = silhouette(sample, vq(sample, centres[count])[0])
    best = max(scores, key=lambda count: scores[count], default=0)
    if scores.get(best, -1) < min_silhouette:
        return np.ones(len(places_km), np.int64), scores
    final = kmeans(places_km, centres[best])[0]
    return vq(places_km, final[final[:, 0].argsort()])[0].astype(np.int64) + 1, scores


def recurrence(times_days: Floats, gap_days: float) -> tuple[int, float]:
    """Return the number of episodes in sorted times, and the median time between their starts."""
    starts = times_days[np.diff(times_days, prepend=-np.inf) > gap_days]
    return starts.size, float(np.median(np.diff(starts))) if starts.size > 1 else np.nan


def density(places_km: Floats, cell_km: float) -> tuple[Floats, Ints, Floats]:
    """Return the centres of occupied cells, their counts, and the share of tremor in denser cells.

    The cells whose share is below 0.5 are the fewest that hold half of all tremor, ties included.
    """
    cells, counts = np.unique(np.floor(places_km / cell_km), axis=0, return_counts=True)
    falling = np.sort(counts)[::-1]
    denser = np.append(0, np.cumsum(falling))[np.searchsorted(-falling, -counts)]
    return (cells + 0.5) * cell_km, counts, denser / max(len(places_km), 1)
