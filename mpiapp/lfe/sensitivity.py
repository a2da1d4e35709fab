"""From planted copies to a probability of detection, and from that to the share of a usual rate.

Sizes and limits are in `planting`'s steps of log size.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.lfe.planting import NEVER, STEPS_AN_OCTAVE

_USUAL = np.array([1.05, 0.22, 0.05])
_LEEWAY = np.array([0.3, 0.1, 0.2])
"""The curve before any trial, and how far it may be off: a few dozen copies outweigh it."""
_FAMILY_STEPS = 2.0
_SIZE_ERROR = 1 / 6
"""Of a measured size, over the limit: a significance is good to 1, and thresholds are near 6."""
_STEPS = np.arange(-3 * STEPS_AN_OCTAVE, 7 * STEPS_AN_OCTAVE)
_POOLED_EVENTS, _ITERATIONS = 10, 6


def as_size(steps: Floats) -> Floats:
    """Return steps of log size as a factor."""
    return np.exp2(np.clip(np.asarray(steps, float) / STEPS_AN_OCTAVE, -60, 60))


@dataclass(frozen=True)
class Curve:
    """P = Phi((r - middle) / width) (1 - loss / max(r, 1)), for an event r times its limit.

    The loss is to real events that overlap it, and to neighbouring families.
    """

    middle: float
    width: float
    loss: float

    def __call__(self, ratio: Floats) -> Floats:
        """Return the probability of detection."""
        return ndtr((ratio - self.middle) / self.width) * (1 - self.loss / np.maximum(ratio, 1))

    @classmethod
    def fit(cls, ratio: Floats, found: Bools) -> Self:
        """Return the likeliest curve for some trials."""
        ratios, kind = np.unique(ratio, return_inverse=True)
        tried, hits = (np.bincount(kind, weights, ratios.size) for weights in (None, found))

        def cost(values: Floats) -> float:
            chance = np.clip(cls(*values)(ratios), 1e-3, 1 - 1e-3)
            likelihood = hits @ np.log(chance) + (tried - hits) @ np.log1p(-chance)
            return float(0.5 * np.sum(((values - _USUAL) / _LEEWAY) ** 2) - likelihood)

        best = minimize(cost, _USUAL, method="Nelder-Mead", bounds=[(0.3, 4), (0.1, 2), (0, 0.95)])
        return cls(*best.x.round(4).tolist())

    def family_steps(self, family: Ints, ratio: Floats, found: Bools, count: int) -> Ints:
        """Return how far each family's trials move its limits: little, unless they are many."""
        steps = np.arange(-STEPS_AN_OCTAVE, STEPS_AN_OCTAVE + 1)
        merit = np.tile(-0.5 * (steps / _FAMILY_STEPS) ** 2, (count, 1))
        for column, factor in enumerate(as_size(steps)):
            chance = np.clip(self(ratio / factor), 0.01, 0.99)
            likelihood = np.log(np.where(found, chance, 1 - chance))
            merit[:, column] += np.bincount(family, likelihood, count)
        return steps[merit.argmax(axis=1)]


def usual_limits(limits: Ints) -> Ints:
    """Return each family's median of `limits` [hour, family], over the hours that have one."""
    finite = (column[column < NEVER] for column in limits.T)
    return np.array([np.median(column) if column.size else 0 for column in finite]).astype(int)


def sensitivities(curve: Curve, limits: Ints, recorded: Floats, sizes: list[Ints]) -> Floats:
    """Return the events that each hour would show [hour, family], over those of a usual hour.

    `sizes` holds the steps of each family's detections, and a count for each.
    """
    usual, last = usual_limits(limits), _STEPS.size - 1
    found = curve(as_size(_STEPS[:, None] - _STEPS))  # [size, limit]
    hours, seen = np.zeros((2, usual.size, _STEPS.size))

    def places(family: int) -> tuple[Ints, Floats]:
        column = limits[:, family].astype(int)
        return np.clip(column - usual[family] - _STEPS[0], 0, last), recorded * (column < NEVER)

    for family, (steps, counts) in enumerate(sizes):
        hours[family] = np.bincount(*places(family), _STEPS.size)
        measured = np.clip(steps - usual[family] - _STEPS[0], 0, last)
        seen[family] = np.bincount(measured, counts, _STEPS.size)
    shown = _true_sizes(seen, hours @ found.T) @ found
    shown /= np.maximum(shown[:, _STEPS == 0], 1e-300)
    result = np.zeros(limits.shape, np.float16)
    for family, row in enumerate(shown):
        place, share = places(family)
        result[:, family] = np.minimum(row[place] * share, 1e3)
    return result


def _true_sizes(seen: Floats, exposure: Floats) -> Floats:
    """Return the rate of each true size [family, size], from counts of measured sizes.

    This is expectation-maximization for a sample that is both blurred and cut off, stopped early.
    A family with few events borrows the sizes of all.
    """
    size = as_size(_STEPS)
    seen = seen + _POOLED_EVENTS * (seen.sum(axis=0) + (_STEPS == STEPS_AN_OCTAVE)) / (
        seen.sum() + 1
    )
    error = np.hypot(_SIZE_ERROR, 0.05 * size)[:, None]
    blur = np.exp(-0.5 * ((size - size[:, None]) / error) ** 2) / error  # [true, measured]
    exposure = np.maximum(exposure, 0.01 * exposure.max(axis=1, keepdims=True) + 1e-30)
    rates = np.ones_like(seen)
    for _ in range(_ITERATIONS):
        rates = rates * ((seen / np.maximum(rates @ blur, 1e-300)) @ blur.T) / exposure
        rates /= rates.max(axis=1, keepdims=True)
    return rates
