"""Robust stacks of multiplets on every station (Frank et al. 2014, section 3.2).

Each window is shifted to its sub-sample time, scaled to unit norm and summed as integers, so that
the stack is the same however the days are shared out. A second look at each multiplet compares it
with the stack of the others and takes it out again if it is an outlier (ours).
"""

from typing import NamedTuple

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.kernels.compile import fast_kernel
from mpiapp.kernels.threads import thread_map, thread_ranges

# 8,000 unit-norm windows still fit 32 bits.
_UNIT = 2.0**18
_LOG_UNIT = 2.0**20
_FEWEST_TO_JUDGE = 5
_LEAST_DATA = 0.25
_COUNT, _LOG_NORM = range(2)


class Sums(NamedTuple):
    """Running sums by family and channel."""

    samples: Ints
    """int32 [family, channel, sample]"""
    tallies: Ints
    """int64 [family, channel, (count, log of the norm)]"""

    @classmethod
    def empty(cls, families: int, channels: int, length: int) -> "Sums":
        """Return sums of nothing."""
        return cls(
            np.zeros((families, channels, length), np.int32),
            np.zeros((families, channels, 2), np.int64),
        )

    @property
    def counts(self) -> Ints:
        """[family, channel]: the windows summed."""
        return self.tallies[..., _COUNT]

    def stacks(self) -> Floats:
        """Return float32 mean windows, scaled back by the geometric mean of their norms."""
        counts = np.maximum(self.counts, 1)
        scale = np.exp(self.tallies[..., _LOG_NORM] / _LOG_UNIT / counts) / counts / _UNIT
        return np.multiply(self.samples, scale.astype(np.float32)[..., None], dtype=np.float32)


def add_multiplets(
    data: Floats,
    family: Ints,
    start: Floats,
    sums: Sums,
    judge: Sums | None = None,
    outlier_fraction: float = 0.0,
) -> None:
    """Add windows of `data` [channel, sample] from fractional samples `start`, sorted by `family`.

    With `judge`, the sums of all multiplets, add only the outliers: those whose correlation with
    the stack of the others is under `outlier_fraction` of the family's mean.
    """
    bounds = np.append(np.flatnonzero(np.diff(family, prepend=-1)), family.size)

    def add(piece: tuple[int, int]) -> None:
        rows = slice(bounds[piece[0]], bounds[piece[1]])
        _add(
            data,
            family[rows],
            start[rows],
            sums,
            judge or sums,
            judge is not None,
            outlier_fraction,
        )

    thread_map(add, thread_ranges(bounds.size - 1, per_thread=4))


@fast_kernel
def _cut(trace: Floats, start: float, window: Floats) -> float:
    """Fill `window` by cubic interpolation and return the norm that it is divided by.

    A window that is part gap is scaled as if the gap were like the rest.
    """
    first = int(np.floor(start))
    if first < 1 or first + window.size + 2 > trace.size:
        return 0.0
    x = start - first
    w0, w1 = np.float32(-x * (x - 1) * (x - 2) / 6), np.float32((x + 1) * (x - 1) * (x - 2) / 2)
    w2, w3 = np.float32(-(x + 1) * x * (x - 2) / 2), np.float32((x + 1) * x * (x - 1) / 6)
    piece = trace[first - 1 :]
    present, energy = np.int32(0), 0.0
    for j in range(window.size):
        value = w0 * piece[j] + w1 * piece[j + 1] + w2 * piece[j + 2] + w3 * piece[j + 3]
        window[j] = value
        present = np.int32(present + (value != 0))
    for j in range(window.size):
        energy += np.float64(window[j]) ** 2
    if present < _LEAST_DATA * window.size or energy < 1e-70:
        return 0.0
    norm = np.sqrt(energy * window.size / present)
    scale = np.float32(1 / norm)
    for j in range(window.size):
        window[j] *= scale
    return norm


@fast_kernel
def _is_outlier(
    windows: Floats, norms: Floats, totals: Ints, tallies: Ints, fraction: float
) -> bool:
    observed = usual = 0.0
    for channel in range(norms.size):
        count = tallies[channel, _COUNT]
        if norms[channel] > 0 and count >= _FEWEST_TO_JUDGE:
            product = power = own = np.float32(0)
            for j in range(windows.shape[1]):
                total = np.float32(totals[channel, j]) * np.float32(1 / _UNIT)
                product += total * windows[channel, j]
                power += total * total
                own += windows[channel, j] ** 2
            # The products of all the windows with their sum add up to its power.
            observed += (product - own) / np.sqrt(max(float(power - 2 * product + own), 1e-6))
            usual += (power / count - 1) / np.sqrt(max(power - 2 * power / count + 1, 1e-6))
    return usual > 0 and observed < fraction * usual


@fast_kernel
def _add(
    data: Floats,
    families: Ints,
    starts: Floats,
    sums: Sums,
    judge: Sums,
    only_outliers: bool,
    fraction: float,
) -> None:
    windows, norms = np.empty(sums.samples.shape[1:], np.float32), np.empty(data.shape[0])
    for row in range(families.size):
        family = families[row]
        for channel in range(norms.size):
            norms[channel] = _cut(data[channel], starts[row], windows[channel])
        if only_outliers and not _is_outlier(
            windows, norms, judge.samples[family], judge.tallies[family], fraction
        ):
            continue
        for channel in range(norms.size):
            if norms[channel] > 0:
                total, window = sums.samples[family, channel], windows[channel]
                for j in range(window.size):
                    total[j] += np.int32(window[j] * np.float32(_UNIT))
                sums.tallies[family, channel, _COUNT] += 1
                sums.tallies[family, channel, _LOG_NORM] += np.int64(
                    np.log(norms[channel]) * _LOG_UNIT
                )
