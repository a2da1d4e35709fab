"""The distribution of moments: a power law above a threshold, a Gaussian below (appendix B)."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtr

from mpiapp.base.arrays import Floats

FEWEST_EVENTS = 30

_THRESHOLDS = 200
_CURVE_POINTS = 50
_LAST_EVENTS_LEFT_OUT = 5
_FEWEST_BELOW = 10


@dataclass(frozen=True)
class MomentFrequency:
    """P(M0 > m) goes as m^-beta above the threshold (eq. B1)."""

    threshold_magnitude: float
    events_above: int
    ks_distance: float
    beta: float
    b_value: float
    b_value_likelihood: float
    """Aki's (1965) estimate above the same threshold, as a check on the least-squares one."""
    b_value_likelihood_std: float
    gaussian_mean_magnitude: float
    gaussian_std_magnitude: float


def share_at_least(sorted_magnitudes: Floats, levels: Floats) -> Floats:
    """Return the complementary cumulative distribution at some magnitudes."""
    return 1 - np.searchsorted(sorted_magnitudes, levels) / sorted_magnitudes.size


def fit_moment_frequency(magnitudes: Floats) -> MomentFrequency | None:
    """Return the fit whose threshold minimizes the Kolmogorov-Smirnov distance, if there is one."""
    ordered = np.sort(magnitudes)
    if ordered.size < FEWEST_EVENTS:
        return None
    firsts = np.linspace(0, ordered.size - FEWEST_EVENTS, _THRESHOLDS).astype(int)
    thresholds = np.unique(ordered[firsts])
    thresholds = thresholds[thresholds < ordered[-_LAST_EVENTS_LEFT_OUT] - 1e-3]
    if not thresholds.size:
        return None
    fits = np.array([_fit_tail(ordered[ordered >= threshold]) for threshold in thresholds])
    best = np.argmin(fits[:, 0])
    (distance, b_value), threshold = fits[best], thresholds[best]
    tail = ordered[ordered >= threshold]
    likeliest = np.log10(np.e) / np.mean(tail - threshold)
    return MomentFrequency(
        threshold,
        tail.size,
        distance,
        b_value / 1.5,
        b_value,
        likeliest,
        likeliest / np.sqrt(tail.size),
        *_fit_gaussian(ordered, threshold),
    )


def _fit_tail(tail: Floats) -> tuple[float, float]:
    """Return the Kolmogorov-Smirnov distance and b of a line through the logarithm of the CCDF."""
    # The curve ends in a staircase of single events, which would take most of the points.
    levels = np.linspace(tail[0], tail[-_LAST_EVENTS_LEFT_OUT], _CURVE_POINTS)
    b_value = -np.polyfit(levels, np.log10(share_at_least(tail, levels)), 1)[0]
    expected = 1 - 10 ** (-b_value * (tail - tail[0]))
    steps = np.arange(tail.size + 1) / tail.size
    return max(np.max(steps[1:] - expected), np.max(expected - steps[:-1])), b_value


def _fit_gaussian(ordered: Floats, threshold: float) -> tuple[float, float]:
    if np.sum(ordered < threshold) < _FEWEST_BELOW:
        return np.nan, np.nan
    levels = np.linspace(ordered[0], threshold, _CURVE_POINTS)
    shares = share_at_least(ordered, levels)
    mean, std = least_squares(
        lambda law: ndtr((law[0] - levels) / law[1]) - shares,
        [np.median(ordered), ordered.std()],
        bounds=([-np.inf, 1e-6], np.inf),
    ).x
    return mean, std
