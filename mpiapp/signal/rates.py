"""Rates of events that were watched for with changing success."""

import numpy as np

from mpiapp.base.arrays import Floats


def corrected_rates(
    counts: Floats, exposure: Floats, false: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """Return (counts - false) / exposure and its Poisson error; NaN where nothing was watched.

    >>> rate, error = corrected_rates(np.array([100, 25, 0]), np.array([1, 0.25, 0]))
    >>> rate.tolist(), error.tolist()
    ([100.0, 100.0, nan], [10.0, 20.0, nan])
    """
    exposure = np.where(exposure > 0, exposure, np.nan)
    return np.maximum(counts - false, 0) / exposure, np.sqrt(np.maximum(counts, 1)) / exposure


def pooled_sensitivity(sensitivity: Floats, counts: Floats) -> Floats:
    """Return that of several families together, from each one's [hour, family] and its events.

    >>> pooled_sensitivity(np.array([[1.0, 1.0], [1.0, 0.0]]), np.array([60, 10])).tolist()
    [1.0, 0.75]
    """
    rates = counts / np.maximum(sensitivity.sum(axis=0, dtype=float), 1)
    # In pieces: as float64, years of all families would not fit.
    pieces = np.array_split(sensitivity, 1 + len(sensitivity) // 1024)
    return np.concatenate([part.astype(float) @ rates for part in pieces]) / (rates.sum() or 1)
