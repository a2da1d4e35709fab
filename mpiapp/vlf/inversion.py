"""Weighted least squares for a deviatoric tensor (Maury et al. 2016, eqs. 2 and 3).

Each component is reduced to its 5 x 5 normal equations, so that time shifts, the bootstrap and
grid searches never touch the waveforms again.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from mpiapp.base.arrays import Floats, Ints

_RIDGE = 1e-9
_SHIFT_ROUNDS = 20
_DRAWS_AT_ONCE = 250


def at_lags(traces: Floats, margin: int, lags: Ints) -> Floats:
    """Return [channel, sample, lag]: traces placed to meet synthetics delayed by each lag."""
    count = traces.shape[1]
    placed = np.zeros((len(traces), count + 2 * margin, lags.size))
    for column, lag in enumerate(lags):
        placed[:, margin - lag : margin - lag + count, column] = traces
    return placed


def gram_matrices(greens: Floats, squared_weights: Floats) -> Floats:
    """Return G'W2G [..., channel, lag, 5, 5] for G [..., channel, 5, sample]; see `at_lags`."""
    rows, columns = np.triu_indices(5)
    upper = np.swapaxes((greens[..., rows, :] * greens[..., columns, :]) @ squared_weights, -1, -2)
    matrices = np.empty((*upper.shape[:-1], 5, 5))
    matrices[..., rows, columns] = matrices[..., columns, rows] = upper
    return matrices


def solve(gram: Floats, projection: Floats) -> tuple[Floats, Floats]:
    """Return the coefficients [..., 5] and the energy that they explain.

    What the data do not see stays at zero.
    """
    ridge = _RIDGE * np.trace(gram, axis1=-2, axis2=-1)[..., None, None] * np.eye(5)
    coefficients = np.linalg.solve(gram + ridge, projection[..., None])[..., 0]
    return coefficients, np.sum(coefficients * projection, axis=-1)


@dataclass(frozen=True)
class Fit:
    """The best tensor for one place and duration, with each channel's normal equations."""

    coefficients: Floats
    explained: float
    delay: int
    """In samples, common to all channels."""
    lags: Ints
    """[channel]: the delay and the station's own shift together."""
    gram: Floats
    projection: Floats


class Inversion:
    """Records [channel, sample] with a weight for each sample, to be fitted by many sources."""

    def __init__(
        self,
        records: Floats,
        weights: Floats,
        station: Ints,
        margin: int,
        max_delay: int,
        max_shift: int,
    ) -> None:
        records = np.where(weights > 0, records, 0.0)
        self._lags = np.arange(-max_delay - max_shift, max_delay + max_shift + 1)
        self._weights = at_lags(weights**2, margin, self._lags)
        self._records = at_lags(weights**2 * records, margin, self._lags)
        self._same_station = (station[:, None] == station).astype(float)
        self._max_shift, self._margin = max_shift, margin
        self.energy = np.sum((weights * records) ** 2, axis=1)

    def fit(self, greens: Floats) -> Fit:
        """Return the best tensor and time shifts for synthetics [channel, 5, sample]."""
        gram = gram_matrices(greens, self._weights)
        projection = np.swapaxes(greens @ self._records, 1, 2)
        common = slice(self._max_shift, self._lags.size - self._max_shift)
        _, by_delay = solve(gram[:, common].sum(axis=0), projection[:, common].sum(axis=0))
        middle = self._max_shift + int(by_delay.argmax())
        allowed = slice(middle - self._max_shift, middle + self._max_shift + 1)
        channels, chosen = np.arange(len(greens)), np.full(len(greens), middle)
        # Shifts and tensor in turn: neither step can raise the misfit.
        for _ in range(_SHIFT_ROUNDS if self._max_shift else 0):
            m, _ = solve(gram[channels, chosen].sum(0), projection[channels, chosen].sum(0))
            gain = 2 * projection[:, allowed] @ m - gram[:, allowed] @ m @ m
            better = allowed.start + (self._same_station @ gain).argmax(axis=1)
            if np.array_equal(better, chosen):
                break
            chosen = better
        gram, projection = gram[channels, chosen], projection[channels, chosen]
        m, explained = solve(gram.sum(axis=0), projection.sum(axis=0))
        delay = int(self._lags[middle])
        return Fit(m, float(explained), delay, self._lags[chosen], gram, projection)

    def variance_reduction(self, fit: Fit) -> float:
        """Return 100 (1 - |W (u - G m)|^2 / |W u|^2)."""
        return float(100 * fit.explained / self.energy.sum())

    def channel_variance_reductions(self, fit: Fit) -> Floats:
        """Return the same for each channel alone."""
        m = fit.coefficients
        return 100 * (2 * fit.projection @ m - fit.gram @ m @ m) / self.energy

    def waveforms(self, fit: Fit, greens: Floats) -> Floats:
        """Return the fitted records [channel, sample]."""
        samples = np.arange(greens.shape[-1] - 2 * self._margin) + self._margin
        return np.take_along_axis(fit.coefficients @ greens, samples - fit.lags[:, None], axis=1)


def bootstrap(fits: list[Fit], draws: int, random: np.random.Generator) -> tuple[Ints, Floats]:
    """Resample the channels; return for each draw the best of the fits, and its coefficients."""
    gram = np.stack([fit.gram for fit in fits], axis=1)
    projection = np.stack([fit.projection for fit in fits], axis=1)
    counts = random.multinomial(len(gram), np.full(len(gram), 1 / len(gram)), draws).astype(float)
    best, coefficients = np.zeros(draws, int), np.zeros((draws, 5))
    for first in range(0, draws, _DRAWS_AT_ONCE):
        part = slice(first, first + _DRAWS_AT_ONCE)
        m, explained = solve(*(np.tensordot(counts[part], x, 1) for x in (gram, projection)))
        best[part] = explained.argmax(axis=1)
        coefficients[part] = m[np.arange(len(m)), best[part]]
    return best, coefficients


def condition_number(fit: Fit) -> float:
    """Return how much more the data see of the best seen tensor than of the worst seen."""
    values = np.linalg.eigvalsh(fit.gram.sum(axis=0))
    return float(np.sqrt(values[-1] / max(values[0], _RIDGE * values[-1])))


def chance_in_noise(variance_reduction: float, freedom: float, unknowns: int) -> float:
    """Return how often noise with `freedom` independent samples is fitted this well (F test)."""
    share, left = min(variance_reduction / 100, 1 - 1e-12), freedom - unknowns
    if left <= 0 or share <= 0:
        return 1.0
    return float(fdtrc(unknowns, left, share / unknowns / ((1 - share) / left)))
