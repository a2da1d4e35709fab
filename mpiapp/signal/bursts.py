"""Bursts in a series of daily counts, which is NaN on days without data."""

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Bools, Floats
from mpiapp.signal.runs import true_runs
from mpiapp.signal.statistics import robust_deviation

_SMOOTHING_DAYS = 3
_BURST_SIGMAS = 3.0
_PEAK_OVER_MEDIAN = 3.0


def burst_days(counts: Floats) -> Bools:
    """Return the days of runs whose three-day mean count is three robust sigmas above the median.

    The scatter is taken as Poisson's at least. Counts are clustered and have a long tail, so a
    run must also peak at three times the median. Quiet days at its ends are cut off.
    """
    smooth = pd.Series(counts).rolling(_SMOOTHING_DAYS, 1, center=True).mean().to_numpy()
    known = smooth[~np.isnan(counts)]
    median = np.median(known)
    sigma = max(float(robust_deviation(known)), np.sqrt(max(median, 1) / _SMOOTHING_DAYS))
    bursts = np.zeros(counts.size, bool)
    for first, stop in true_runs(smooth > median + _BURST_SIGMAS * sigma):
        busy = first + np.flatnonzero(counts[first:stop] > median)
        if busy.size and smooth[first:stop].max() >= _PEAK_OVER_MEDIAN * median:
            bursts[busy[0] : busy[-1] + 1] = True
    return bursts & ~np.isnan(counts)
