"""The weighted stack of displacements and the ramp that is fitted to it: section 2.3."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from mpiapp.base.arrays import Floats
from mpiapp.geodesy.correlation import slip_history

SHORTEST_DAYS = 2
_MOST_DURATIONS = 60


def weighted_stack(mm: Floats, weights: Floats) -> Floats:
    """Return sum(w d) / sum(|w|) by day, for positions [station, component, day].

    With gaps, each series is taken as its own constant plus w times a common history, so the
    stack does not jump when a station comes or goes. It is NaN on days with no station.
    """
    series, weights = mm[weights != 0], weights[weights != 0].astype(float)
    known = np.isfinite(series)
    used = known.any(axis=1)
    series, known, weights = np.where(known, series, 0)[used], known[used] * 1.0, weights[used]
    power, days = weights**2 @ known, known.sum(axis=1)
    right = weights @ series - (weights * series.sum(axis=1) / days) @ known
    inverse = 1 / np.where(power > 0, power, np.inf)

    def normal_equations(trial: Floats) -> Floats:
        return power * trial - (weights**2 * (known @ trial) / days) @ known

    shape = power.size, power.size
    history = cg(
        LinearOperator(shape, normal_equations, dtype=float),
        right,
        rtol=1e-6,
        atol=1e-9,
        maxiter=100,
        M=LinearOperator(shape, lambda values: inverse * values, dtype=float),
    )[0]
    scale = weights @ weights / max(np.abs(weights).sum(), 1e-30)
    return np.where(power > 0, history * scale, np.nan)


@dataclass(frozen=True)
class Ramp:
    """Eq. 1 between two straight lines."""

    middle_day: float
    duration_days: float
    window_days: float
    terms: Floats
    """Constant, offset in mm, and slopes before and after in mm a day."""

    @property
    def offset_mm(self) -> float:
        """The displacement during the event."""
        return float(self.terms[1])

    def at(self, day: Floats) -> Floats:
        """Return the model on some days."""
        return _terms(day - self.middle_day, np.array([self.duration_days]))[0].T @ self.terms


def fit_ramp(
    stack_mm: Floats, middle_day: float, window_days: float, durations_days: Floats
) -> tuple[Ramp, Floats]:
    """Return the best ramp, and each duration's misfit in mm under triangular weights."""
    lag = np.arange(stack_mm.size) - middle_day
    inside = (np.abs(lag) < window_days / 2) & np.isfinite(stack_mm)
    lag, values = lag[inside], stack_mm[inside]
    triangle = 1 - np.abs(lag) / (window_days / 2)
    terms = _terms(lag, durations_days)
    weighted = terms * triangle
    # The ridge only settles a slope that has no days.
    normal = weighted @ terms.swapaxes(1, 2) + 1e-9 * np.eye(4)
    right = weighted @ values
    fits = np.linalg.solve(normal, right[..., None])[..., 0]
    left = triangle @ values**2 - (fits * right).sum(axis=1)
    misfit = np.sqrt(np.maximum(left, 0) / max(triangle.sum(), 1e-30))
    # Slip goes one way: a ramp that falls is no answer while one rises.
    best = np.lexsort((misfit, fits[:, 1] <= 0))[0]
    return Ramp(middle_day, float(durations_days[best]), window_days, fits[best]), misfit


def fit_duration(
    stack_mm: Floats, middle_day: float, smoothing_days: int, longest_days: int
) -> Ramp:
    """Fit in two steps: the duration on the smoothed stack, times three, is the final window."""
    known, box = np.isfinite(stack_mm), np.ones(min(smoothing_days | 1, stack_mm.size))
    count = np.where(known, np.convolve(known, box, "same"), np.nan)
    smooth = np.convolve(np.where(known, stack_mm, 0), box, "same") / count
    durations = trial_durations(longest_days)
    guide = fit_ramp(smooth, middle_day, first_window_days(longest_days), durations)[0]
    # Smoothing alone makes a step last this long, so anything shorter is noise.
    window_days = 3 * max(guide.duration_days, smoothing_days)
    return fit_ramp(stack_mm, middle_day, window_days, durations)[0]


def fit_middle(stack_mm: Floats, ramp: Ramp, within_days: int, longest_days: int) -> float:
    """Return the middle day, near the ramp's, of the rising ramp that fits its window best."""
    lag = np.arange(stack_mm.size) - ramp.middle_day
    inside = (np.abs(lag) < ramp.window_days / 2) & np.isfinite(stack_mm)
    lag, values = lag[inside], stack_mm[inside]
    shifts = np.arange(-within_days, within_days + 0.1, 0.5 * -(-within_days // 15))
    durations = np.geomspace(SHORTEST_DAYS, longest_days, 12)
    ramps = slip_history(lag - shifts[:, None, None], durations[:, None])
    # One line through the window: two would trade their bend against the ramp's time.
    line = np.linalg.qr(np.column_stack([np.ones(lag.size), lag]))[0]
    ramps -= ramps @ line @ line.T
    gain = ramps @ values / np.sqrt((ramps**2).sum(axis=-1) + 1e-9)
    return ramp.middle_day + float(shifts[gain.max(axis=1).argmax()])


def trial_durations(longest_days: int) -> Floats:
    """Return every whole number of days up to the longest, or an even choice of them."""
    return np.unique(np.linspace(SHORTEST_DAYS, longest_days, _MOST_DURATIONS).round())


def first_window_days(longest_days: int) -> float:
    """Return the window of the first step: the paper's 100 days for events of up to 60."""
    return longest_days * 5 / 3


def _terms(lag: Floats, durations_days: Floats) -> Floats:
    """Return [duration, term, day]."""
    duration = durations_days[:, None]
    ramp = slip_history(lag, duration)
    before, after = np.minimum(lag + duration / 2, 0), np.maximum(lag - duration / 2, 0)
    return np.stack([np.ones_like(ramp), ramp, before, after], axis=1)
