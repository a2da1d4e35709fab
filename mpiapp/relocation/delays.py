"""Differential times between two stacks.

In a narrow band the highest peak of one path's correlation is often a cycle off. So the paths are
first summed along the delays of every nearby offset, and each then takes its peak nearest the best.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from mpiapp.base.arrays import Floats, Ints
from mpiapp.kernels.compile import fast_kernel
from mpiapp.relocation.windows import Windows

FEWEST_PATHS = 6
"""An offset and a common delay fit any four."""
_SAMPLES_A_PERIOD = 16
_REACH_PERIODS, _STEP_PERIODS = 1.2, 0.1
"""The RMS change of the delays out to the furthest offset tried, and between two of them."""
_COMMON_PERIODS = 1.5


def choose_pairs(places_km: Floats, travel_s: Floats, neighbours: int, within_km: float) -> Ints:
    """Return sorted pairs [pair, 2] that join each family to those with the most like moveouts.

    Not to the nearest: a location errs most in the direction in which moveouts change least.
    """
    moveouts_s, pairs = travel_s - travel_s.mean(axis=1, keepdims=True), []
    for one, place_km in enumerate(places_km):
        near = np.flatnonzero(np.linalg.norm(places_km - place_km, axis=1) <= within_km)
        near = near[near != one]
        unlike = np.linalg.norm(moveouts_s[near] - moveouts_s[one], axis=1)
        pairs += [
            sorted((one, two)) for two in near[np.argsort(unlike, kind="stable")[:neighbours]]
        ]
    return np.unique(np.array(pairs, np.int64).reshape(-1, 2), axis=0)


@dataclass
class Comparison:
    """Two families' correlations. A delay is the travel time of the first less the second's."""

    windows: Windows
    one: int
    two: int

    @cached_property
    def _spectra(self) -> tuple[Ints, Floats, int]:
        """The paths that both have, their cross-spectra, and the length of the transform."""
        first, second = self.windows.waves[[self.one, self.two]]
        shared = (first.any(axis=-1) & second.any(axis=-1))[..., None]
        paths = np.flatnonzero(shared.any(axis=(1, 2)))
        waves = np.stack([first * shared, second * shared])[:, paths]
        waves /= np.sqrt(np.sum(waves**2, axis=(2, 3), keepdims=True))
        size = 2 * scipy.fft.next_fast_len(waves.shape[-1] + 1)
        spectra = scipy.fft.rfft(waves, size)
        return paths, np.sum(spectra[0] * spectra[1].conj(), axis=1), size

    @property
    def paths(self) -> Ints:
        """The paths on which both have a wave."""
        return self._spectra[0]

    @cached_property
    def _curves(self) -> tuple[Floats, Floats, float]:
        """Analytic correlations [path, lag], the delay at each one's first lag, and the step."""
        paths, cross, size = self._spectra
        windows = self.windows
        finer = int(np.ceil(_SAMPLES_A_PERIOD / (windows.period_s * windows.rate_hz)))
        curves = scipy.fft.fftshift(2 * finer * scipy.fft.ifft(cross, finer * size), axes=1)
        starts_s = windows.starts_s[self.one, paths] - windows.starts_s[self.two, paths]
        return curves, starts_s - size / 2 / windows.rate_hz, 1 / (finer * windows.rate_hz)

    def search(
        self, expected_s: Floats, gradients_s_km: Floats, most_km: float, turns: Floats
    ) -> tuple[Floats, Floats]:
        """Return scores and delays [trial, path] of the best offset from the expected delays.

        Trial t turns the phase of each path by `turns[t]` cycles. Random turns keep the arrivals
        and the likeness of each path but destroy their agreement, and so are the null. A score
        is the sum of the correlations over its standard deviation under that null.
        """
        curves, first_s, step_s = self._curves
        period, count = self.windows.period_s / step_s, curves.shape[1]
        sizes = np.abs(curves).max(axis=1)
        changes = _trial_delays_s(gradients_s_km, self.windows.period_s, most_km) / step_s
        centres = (expected_s - first_s) / step_s
        # Origin times err more than places do, so the waves say where the common delay lies.
        centres += np.median(np.abs(curves).argmax(axis=1) - centres)
        lags = 2 * round(_COMMON_PERIODS * period)
        starts = np.clip(np.rint(centres + changes).astype(np.int32) - lags // 2, -lags, count)
        scores, delays_s = np.zeros(len(turns)), np.zeros(turns.shape)
        padded = np.zeros((len(curves), count + 2 * lags), np.float32)
        for trial, turn in enumerate(turns):
            padded[:, lags:-lags] = (curves * np.exp(2j * np.pi * turn)[:, None]).real
            total, node, lag = _best_sum(padded, starts + np.int32(lags), lags)
            scores[trial] = total / np.sqrt(np.sum(sizes**2) / 2)
            delays_s[trial] = first_s + (centres + changes[node] + lag - lags // 2) * step_s
        return scores, delays_s

    def peaks_near(self, delays_s: Floats) -> tuple[Floats, Floats]:
        """Return each path's delay and correlation at its highest peak within half a period.

        The correlation is 0 where there is no peak.
        """
        curves, first_s, step_s = self._curves
        half = round(self.windows.period_s / step_s / 2)
        lags = np.rint((delays_s - first_s) / step_s).astype(int)[:, None]
        lags = lags + np.arange(-half - 1, half + 2)
        values = np.take_along_axis(curves.real, np.clip(lags, 0, curves.shape[1] - 1), axis=1)
        rows, best = np.arange(len(lags)), 1 + values[:, 1:-1].argmax(axis=1)
        top = values[rows, best].astype(float)
        rise, fall = top - values[rows, best - 1], top - values[rows, best + 1]
        is_peak = (rise > 0) & (fall >= 0) & (top > 0)
        fraction = 0.5 * (rise - fall) / np.where(is_peak, rise + fall, np.inf)
        top += 0.25 * (rise - fall) * fraction
        return first_s + (lags[rows, best] + fraction) * step_s, np.minimum(top, 1) * is_peak


def _trial_delays_s(gradients_s_km: Floats, period_s: float, most_km: float) -> Floats:
    """Return [offset, path] for a ball of offsets, spaced evenly in what they do to the delays."""
    shapes, sizes, _ = np.linalg.svd(gradients_s_km - gradients_s_km.mean(axis=0), False)
    root, step_s = np.sqrt(len(shapes)), _STEP_PERIODS * period_s
    counts = (np.minimum(_REACH_PERIODS * period_s, most_km * sizes / root) / step_s).astype(int)
    steps = np.indices(2 * counts + 1).reshape(3, -1).T - counts
    steps = steps[np.einsum("na,na->n", steps, steps) <= (_REACH_PERIODS / _STEP_PERIODS) ** 2]
    return steps @ (step_s * root * shapes.T)


@fast_kernel
def _best_sum(curves: Floats, starts: Ints, lags: int) -> tuple[float, int, int]:
    """Return the highest sum over paths of curves[path, starts[node, path] + lag], node and lag."""
    best, best_node, best_lag = -np.inf, 0, 0
    sums = np.empty(lags, np.float32)
    for node in range(starts.shape[0]):
        sums[:] = 0
        for path in range(starts.shape[1]):
            piece = curves[path, starts[node, path] :]
            for lag in range(lags):
                sums[lag] += piece[lag]
        for lag in range(lags):
            if sums[lag] > best:
                best, best_node, best_lag = sums[lag], node, lag
    return best, best_node, best_lag
