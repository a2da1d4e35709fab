"""Error rates from a null: the same measurement on a version of the record without the signal.

`exposure` is how many times as much was searched for the null as for the real values.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import gammainc

from mpiapp.base.arrays import Floats

_FEWEST_IN_TAIL = 20


def count_at_least(null: Floats, levels: Any) -> Floats:
    """Return how many null values reach each level."""
    return np.size(null) - np.searchsorted(np.sort(null, axis=None), levels, side="left")


def chance_in_trials(values: Any, null: Floats) -> Floats:
    """Return the probability that one more null trial reaches each value. It is never 0."""
    return (1 + count_at_least(null, values)) / (1 + np.size(null))


def chance_of_count(counts: Any, expected: Any) -> Floats:
    """Return the Poisson probability of at least `counts` events where `expected` are due."""
    return np.where(np.asarray(counts) > 0, gammainc(np.maximum(counts, 1), expected), 1.0)


def false_discovery_rates(values: Floats, expected_false: Floats) -> Floats:
    """Return the least share of false ones in any list, cut at a level, that holds each value.

    `expected_false` is the number of false values to expect at or above each value.
    """
    rates = np.minimum(expected_false / np.maximum(count_at_least(values, values), 1), 1.0)
    rising = np.argsort(values, kind="stable")
    rates[rising] = np.minimum.accumulate(rates[rising])
    return rates


@dataclass(frozen=True)
class Tail:
    """Null values as counted, continued as an exponential where too few are left to count."""

    null: Floats
    exposure: float
    knee: float
    scale: float

    @classmethod
    def fit(cls, null: Floats, exposure: float = 1.0, least_scale: float = 1e-12) -> Self:
        """Return the tail of some null values; with none, nothing false is expected."""
        null = np.sort(np.asarray(null, float), axis=None)
        top = null[-_FEWEST_IN_TAIL - 1 :]
        scale = float(np.mean(top[1:] - top[0])) if top.size > 1 else 0.0
        return cls(null, exposure, float(top[0]) if top.size else 0.0, max(scale, least_scale))

    def expected(self, levels: Any) -> Floats:
        """Return the number of false values to expect at or above each level."""
        counted = count_at_least(self.null, np.minimum(levels, self.knee))
        beyond = np.maximum(np.subtract(levels, self.knee), 0)
        return counted * np.exp(-beyond / self.scale) / self.exposure

    def level(self, allowed: float) -> float:
        """Return the level above which `allowed` false values are expected."""
        count, at_knee = allowed * self.exposure, count_at_least(self.null, self.knee)
        if count >= self.null.size:
            return -np.inf
        if count >= at_knee:
            return float(self.null[-int(count) - 1])
        return float(self.knee + self.scale * np.log(at_knee / count))
