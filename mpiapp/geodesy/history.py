"""When slip happened and for how long, by least squares in white, flicker and random-walk noise."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from mpiapp.base.arrays import Floats, Ints
from mpiapp.geodesy.correlation import slip_history
from mpiapp.signal.statistics import MAD_TO_DEVIATION

STEP_DAYS = 2.5
"""Daily positions draw a step in the course of a day as a ramp of up to this long."""

_SLOW_DAYS = 5.0
_LAGS_DAYS = 2 ** np.arange(7)
_FEWEST_PAIRS = 20
_ZOOMS = 2
_ZOOM_NODES = 15
# In chi-square: two standard deviations, and the region that the next grid covers.
_CLEARLY_BETTER = 4.0
_WITHIN_REACH = 10.0


@dataclass(frozen=True)
class History:
    """The ramp of eq. 1 that fits a series best."""

    middle_day: float
    duration_days: float
    duration_error_days: float
    size: float
    size_error: float
    """With the middle and the duration as fitted."""
    size_spread: float
    """What their errors add."""
    is_step: bool
    """Whether a step fits best, and clearly better than any slow ramp."""
    weights: Floats
    """[day]: the size is their product with the series."""


def fit_variogram(series: Floats) -> Floats:
    """Return the white, flicker and random-walk terms of the variance of a series' changes.

    The series has no trend, and NaN in gaps. Medians keep a few slow slip events out of the answer.
    """
    variance = np.zeros(_LAGS_DAYS.size)
    for row, lag in enumerate(_LAGS_DAYS):
        change = np.abs(series[lag:] - series[:-lag])
        if (pairs := np.count_nonzero(change >= 0)) >= _FEWEST_PAIRS:
            variance[row] = (MAD_TO_DEVIATION * np.sort(change)[pairs // 2]) ** 2
    if not (known := variance > 0).any():
        return np.array([1.0, 0, 0])
    unit = variance[known].min()
    terms = nnls(_growth(_LAGS_DAYS[known]) * unit / variance[known, None], np.ones(known.sum()))[0]
    return unit * (terms + np.array([1e-3, 0, 0]))


def fit_history(
    day: Ints,
    series: Floats,
    variogram: Floats,
    middles: Floats,
    durations: Floats,
    longest_gap_days: int,
) -> History:
    """Return the rising ramp, above a straight line, within some `middles` and `durations`.

    The change across a longer gap than `longest_gap_days` is left out.
    """
    whiten = _whitener(day, variogram, longest_gap_days)
    white = whiten @ series
    slow = 0.0
    for zoom in range(_ZOOMS + 1):
        # Single precision makes the sines several times faster.
        lag = (day - middles[:, None, None]).astype(np.float32)
        ramps = slip_history(lag, durations[:, None].astype(np.float32))
        shapes = (ramps.reshape(-1, day.size) @ whiten.T).reshape(ramps.shape)
        # The floor is for a ramp that lies in a gap.
        power = np.sum(shapes**2, axis=-1) + 1e-9 / variogram.sum()
        size = shapes @ white / power
        gain = np.maximum(size, 0) ** 2 * power
        slow = max(slow, gain[:, durations >= _SLOW_DAYS].max(initial=0))
        if zoom < _ZOOMS:
            close = gain >= gain.max() - _WITHIN_REACH
            middles = np.linspace(*_around(middles, close.any(axis=1)), _ZOOM_NODES)
            durations = np.geomspace(*_around(durations, close.any(axis=0)), _ZOOM_NODES)
    chance = np.exp((gain - gain.max()) / 2) * (size > 0)
    chance /= max(chance.sum(), 1e-30)
    column = gain.max(axis=0).argmax()
    is_step = durations[column] < STEP_DAYS and gain.max() > slow + _CLEARLY_BETTER
    if not is_step:
        # Noise offers more short ramps than long ones, so the median is fairer than the best.
        column = (np.cumsum(chance.sum(axis=0)) >= 0.5).argmax()
    best = row, column = gain[:, column].argmax(), column
    return History(
        float(middles[row]),
        float(durations[column]),
        float(np.sqrt(np.sum(chance * (durations - durations[column]) ** 2))),
        float(size[best]),
        float(power[best] ** -0.5),
        float(np.sqrt(np.sum(chance * (size - size[best]) ** 2))),
        bool(is_step),
        shapes[best] @ whiten / power[best],
    )


def _growth(lag_days: Ints) -> Floats:
    return np.stack([lag_days > 0, np.log1p(lag_days), lag_days], axis=-1)


def _whitener(day: Ints, variogram: Floats, longest_gap_days: int) -> Floats:
    """Return the matrix that makes the noise white and takes out a trend and each part's level."""
    variance = (_growth(np.arange(np.ptp(day) + 1)) @ variogram)[np.abs(day[:, None] - day)]
    # The constant is arbitrary, since the level is taken out.
    root = np.linalg.cholesky(variance.max() - variance / 2)
    whiten = solve_triangular(root, np.eye(day.size), lower=True)
    part = np.cumsum(np.diff(day, prepend=day[0]) > longest_gap_days + 1)
    terms = np.column_stack([day - day.mean(), part[:, None] == np.unique(part)])
    line = np.linalg.qr(whiten @ terms)[0]
    return whiten - line @ (line.T @ whiten)


def _around(nodes: Floats, close: Floats) -> tuple[float, float]:
    first, last = np.flatnonzero(close)[[0, -1]]
    return nodes[max(first - 1, 0)], nodes[min(last + 1, nodes.size - 1)]
