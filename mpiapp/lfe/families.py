"""Which families are LFEs, and which are the same source (Frank et al. 2014, sections 3.4, 3.5)."""

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.kernels.compile import fast_kernel
from mpiapp.signal.coincidence import redundancy


def short_intervals(family: Ints, times_s: Floats, families: int, within_s: float) -> Ints:
    """Return each family's number of intervals under `within_s`; rows are by family and time."""
    short = (np.diff(family) == 0) & (np.diff(times_s) < within_s)
    return np.bincount(family[1:][short], minlength=families)


def burstiness(short: Ints, detections: Ints) -> Floats:
    """Return the share of each family's intervals that are short.

    LFEs come in bursts and false detections do not (section 3.4.1).
    """
    return short / np.maximum(detections - 1, 1)


def stack_snr(stacks: Floats) -> Floats:
    """Return eq. 9 for stacks [family, ..., sample]: the median of peak over RMS."""
    snr = np.zeros(len(stacks))
    for family, traces in enumerate(stacks):
        stack = traces.reshape(-1, traces.shape[-1])
        present = np.count_nonzero(stack, axis=1)
        if present.any():
            rms = np.sqrt(np.einsum("cs,cs->c", stack, stack, dtype=float) / np.maximum(present, 1))
            snr[family] = np.median(np.abs(stack).max(axis=1)[present > 0] / rms[present > 0])
    return snr


@fast_kernel
def similarity(
    first: Floats, second: Floats, starts: Ints, width: int, expected_lag: int, slack: int
) -> tuple[float, float]:
    """Return eq. 8 at the best common lag, and that lag: how much later `second` is, in samples.

    The stacks are [channel, sample], compared in `width` samples from `starts` [channel] of the
    first; channels that start at -1, or that either lacks, do not count.
    """
    means = np.zeros(2 * slack + 1)
    channels = 0
    ours, theirs = np.empty(width), np.empty(width + 2 * slack)
    for channel in range(starts.size):
        if starts[channel] < 0:
            continue
        for j in range(theirs.size):
            at = starts[channel] + expected_lag - slack + j
            theirs[j] = second[channel, at] if 0 <= at < second.shape[1] else 0.0
        power = energy = 0.0
        for j in range(width):
            ours[j] = first[channel, starts[channel] + j]
            power += ours[j] ** 2
            energy += theirs[slack + j] ** 2
        if power > 0 and energy > 0:
            channels += 1
            for lag in range(means.size):
                product = energy = 0.0
                shifted = theirs[lag:]
                for j in range(width):
                    product += ours[j] * shifted[j]
                    energy += shifted[j] ** 2
                means[lag] += product / np.sqrt(power * energy) if energy > 0 else 0.0
    best = np.argmax(means)
    top, offset = means[best], 0.0
    if 0 < best < 2 * slack and top > means[best - 1]:
        rise, fall = top - means[best - 1], top - means[best + 1]
        offset = 0.5 * (rise - fall) / (rise + fall)
        top += 0.25 * (rise - fall) * offset
    return min(1.0, top / max(channels, 1)), expected_lag + best - slack + offset


def merge_targets(
    best_first: Ints,
    family: Ints,
    arrivals_ns: Ints,
    stacks: Floats,
    starts: Ints,
    width: int,
    centres: Floats,
    rate_hz: float,
    within_s: float,
    min_redundancy: float,
    min_similarity: float,
) -> tuple[Ints, Floats]:
    """Return the family that each joins (itself if none), and its stack's lag behind that one's.

    `arrivals_ns` is each detection's mean S time, and `centres` where that lies in each stack, in
    samples. Families are taken in the order `best_first` and join the most similar earlier one
    that has itself joined none, so that a chain of neighbours does not become one family.
    """
    count = len(stacks)
    shared = redundancy(arrivals_ns, family, count, within_s)
    shared = shared.maximum(shared.T).tocsr()
    targets, lags = np.arange(count), np.zeros(count)
    leads = np.zeros(count, bool)
    slack = int(np.ceil(within_s * rate_hz))
    for one in best_first:
        row = slice(shared.indptr[one], shared.indptr[one + 1])
        others = shared.indices[row][shared.data[row] >= min_redundancy - 1e-9]
        best = min_similarity
        for other in np.sort(others[leads[others]]):
            expected = round(centres[one] - centres[other])
            value, lag = similarity(
                stacks[other], stacks[one], starts[other], width, expected, slack
            )
            if value > best or (value == best and targets[one] == one):
                best, targets[one], lags[one] = value, other, lag
        leads[one] = targets[one] == one
    return targets, lags
