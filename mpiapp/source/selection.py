"""Which detections and channels are good enough to measure (Farge et al. 2020, section 3)."""

from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from mpiapp.base.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Limits:
    """The bounds that a channel and an event must keep."""

    impulsivity: tuple[float, float]
    max_amplitude_m_s: float
    min_channels: int
    max_distance_km: float

    def is_impulsive(self, impulsivity: Floats) -> Bools:
        """Return where eq. 3 holds."""
        return (impulsivity > self.impulsivity[0]) & (impulsivity <= self.impulsivity[1])

    def passes(self, impulsivity: Floats, amplitude_m_s: Floats, floors_m_s: Any = 0.0) -> Bools:
        """Return where eqs. 3 and 4 hold."""
        bounded = (amplitude_m_s >= floors_m_s) & (amplitude_m_s < self.max_amplitude_m_s)
        return self.is_impulsive(impulsivity) & bounded


def best_within(times_ns: Ints, scores: Floats, separation_s: float) -> Bools:
    """Return which sorted events have no better one nearer than `separation_s`.

    Of equal or unknown scores, the earliest is the better.
    """
    reach_ns = round(min(separation_s, 1e9) * 1e9)
    if not times_ns.size or not reach_ns:
        return np.ones(times_ns.size, bool)
    places = np.empty(times_ns.size, np.int64)
    places[np.argsort(-scores, kind="stable")] = np.arange(times_ns.size)
    first = np.searchsorted(times_ns, times_ns - reach_ns, side="right")
    stop = np.searchsorted(times_ns, times_ns + reach_ns)
    spans = np.stack([first, stop], 1).ravel()
    return np.minimum.reduceat(np.append(places, 0), spans)[::2] == places


def amplitude_floors(
    amplitudes_m_s: Floats, names: list[str], quantile: float, given_m_s: dict[str, float]
) -> Floats:
    """Return the lower limit of eq. 4 for each channel of amplitudes [event, channel].

    The last pattern that matches a channel's name sets it; otherwise it is the quantile.
    """
    floors = np.zeros(len(names))
    for channel, name in enumerate(names):
        known = amplitudes_m_s[~np.isnan(amplitudes_m_s[:, channel]), channel]
        if limits := [limit for pattern, limit in given_m_s.items() if fnmatchcase(name, pattern)]:
            floors[channel] = limits[-1]
        elif known.size:
            floors[channel] = np.quantile(known, quantile, method="lower")
    return floors
