"""Histograms and box statistics (Frank et al. 2014, figures 2 and 4)."""

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Floats, Ints

BOX_COLUMNS = ["count", "low", "q25", "median", "q75", "high", "outliers"]


def boxes(values: Floats, group: Ints) -> pd.DataFrame:
    """Return, by group, the quartiles of the known values and whiskers within 1.5 IQR of them."""
    known = np.isfinite(values)
    rows = {}
    for key, members in pd.Series(values[known]).groupby(group[known]):
        sample = members.to_numpy()
        q25, median, q75 = np.quantile(sample, [0.25, 0.5, 0.75])
        reach = 1.5 * (q75 - q25)
        within = sample[(sample >= q25 - reach) & (sample <= q75 + reach)]
        low, high = min(within.min(), q25), max(within.max(), q75)
        rows[key] = (sample.size, low, q25, median, q75, high, sample.size - within.size)
    return pd.DataFrame(list(rows.values()), list(rows), BOX_COLUMNS, float)


def log_histogram(values: Floats, bins_per_decade: int = 20) -> pd.DataFrame:
    """Return low, high and count of bins that are even in the logarithm of the positive values."""
    bins = np.floor(np.log10(values[values > 0]) * bins_per_decade).astype(np.int64)
    first = bins.min() if bins.size else 0
    counts = np.bincount(bins - first)
    edges = 10 ** ((first + np.arange(counts.size + 1)) / bins_per_decade)
    return pd.DataFrame({"low": edges[:-1], "high": edges[1:], "count": counts})
