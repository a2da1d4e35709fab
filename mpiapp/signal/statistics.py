"""Averages and spreads of series that have gaps or outliers."""

import numpy as np

from mpiapp.base.arrays import Floats

MAD_TO_DEVIATION = 1.4826
"""The standard deviation of a Gaussian over its median absolute deviation."""


def known_median(series: Floats) -> Floats:
    """Return the median of series [..., sample] over what is known of them; NaN if nothing is."""
    empty = np.isnan(series).all(-1)
    medians = np.full(empty.shape, np.nan)
    if not empty.all():
        medians[~empty] = np.nanmedian(series[~empty], axis=-1)
    return medians


def known_mean(values: Floats, axis: int) -> Floats:
    """Return the mean over what is known along an axis; NaN if nothing is."""
    counts = np.isfinite(values).sum(axis)
    return np.where(counts > 0, np.nansum(values, axis) / np.maximum(counts, 1), np.nan)


def robust_deviation(values: Floats) -> Floats:
    """Return the standard deviation of series [..., sample], from their median absolute one."""
    centred = values - np.median(values, axis=-1, keepdims=True)
    return MAD_TO_DEVIATION * np.median(np.abs(centred), axis=-1)
