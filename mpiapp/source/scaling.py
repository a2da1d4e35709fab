"""How corner frequency scales with moment (Farge et al. 2020, section 5.2)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

from mpiapp.base.arrays import Floats

BIN_COLUMNS = ("moment_nm", "corner_hz", "corner_std_hz", "events")
FEWEST_EVENTS = 12
SELF_SIMILAR_ABOVE = 0.25

_FEWEST_BINS = 5
_SMALLEST_BIN = 4
_SMALLEST_SPREAD = 0.01  # as a share of the corner: a spread of zero would take all the weight
_VALUES_AT_ONCE = 1 << 18


@dataclass(frozen=True)
class PowerLaw:
    """log10 corner = intercept - exponent x log10 moment (eq. 10)."""

    exponent: float
    intercept: float


def bin_events(moments_nm: Floats, corners_hz: Floats, stds_hz: Floats, size: int) -> pd.DataFrame:
    """Return BIN_COLUMNS for bins of about `size` events in order of moment (eq. 9).

    Events without a corner are left out. Too few events, or a single moment, give no bins.
    """
    known = np.flatnonzero(corners_hz > 0)
    if known.size < FEWEST_EVENTS or np.ptp(np.log(moments_nm[known])) < 1e-6:
        return pd.DataFrame(columns=BIN_COLUMNS, dtype=float)
    count = max(round(known.size / size), min(_FEWEST_BINS, known.size // _SMALLEST_BIN))
    rows = []
    for members in np.array_split(known[np.argsort(moments_nm[known], kind="stable")], count):
        corners = corners_hz[members]
        weights = np.fmax(stds_hz[members], _SMALLEST_SPREAD * corners) ** -2
        mean_hz = np.average(corners, weights=weights)
        std_hz = np.sqrt(np.average((corners - mean_hz) ** 2, weights=weights))
        moment_nm = np.exp(np.mean(np.log(moments_nm[members])))
        rows.append((moment_nm, mean_hz, max(std_hz, _SMALLEST_SPREAD * mean_hz), members.size))
    return pd.DataFrame(rows, columns=BIN_COLUMNS)


def fit_power_law(bins: pd.DataFrame) -> PowerLaw:
    """Return the least-squares line through the bins, each weighted by 1 / its variance."""
    x, y = np.log10(bins["moment_nm"]), np.log10(bins["corner_hz"])
    slope, intercept = np.polyfit(x, y, 1, w=1 / bins["corner_std_hz"])
    return PowerLaw(float(-slope), float(intercept))


def bootstrap_exponents(bins: pd.DataFrame, draws: int, random: np.random.Generator) -> Floats:
    """Return the exponents of unweighted fits to corners drawn from each bin's normal law.

    A draw that is not positive has no logarithm, and is drawn again.
    """
    x = np.log(bins["moment_nm"].to_numpy())
    lever = (x - x.mean()) / np.sum((x - x.mean()) ** 2)
    mean_hz, std_hz = bins["corner_hz"].to_numpy(), bins["corner_std_hz"].to_numpy()
    step = max(1, _VALUES_AT_ONCE // x.size)
    exponents = []
    for first in range(0, draws, step):
        corners = mean_hz + std_hz * random.standard_normal((min(step, draws - first), x.size))
        while (again := np.nonzero(corners <= 0))[0].size:
            corners[again] = random.normal(mean_hz[again[1]], std_hz[again[1]])
        exponents.append(-np.log(corners) @ lever)
    return np.concatenate(exponents)


def self_similar_probability(mean: float, std: float) -> float:
    """Return the chance that a normal exponent exceeds SELF_SIMILAR_ABOVE."""
    return float(ndtr((mean - SELF_SIMILAR_ABOVE) / std))
