"""The absolute time grid: sample k lies k / rate seconds after 1970."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from mpiapp.base.arrays import Ints


@dataclass(frozen=True)
class Clock:
    """Exact conversions between nanoseconds and sample numbers, which pass 2**31."""

    rate_hz: float

    @property
    def _step_ns(self) -> Fraction:
        return 1_000_000_000 / Fraction(self.rate_hz).limit_denominator(10_000)

    def sample_from(self, time_ns: int) -> int:
        """Return the first sample at or after a time."""
        return -(-int(time_ns) // self._step_ns)

    def time_ns(self, samples: Any) -> Ints:
        """Return the times of whole sample numbers."""
        step = self._step_ns
        whole, rest = np.divmod(np.asarray(samples, np.int64), step.denominator)
        return whole * step.numerator + np.round(rest * float(step)).astype(np.int64)

    def samples(self, seconds: Any) -> Ints:
        """Return durations as the nearest whole numbers of samples."""
        return np.round(np.asarray(seconds) * self.rate_hz).astype(np.int64)
