"""The rate against tidal phase and the hour of the day, fitted together.

The Sun's tides keep the hours of the day, as cultural noise does. Fitted alone, the tide would
take a daily cycle of detection for its own.
"""

from dataclasses import dataclass

import numpy as np

from mpiapp.activity.schuster import slow_rate
from mpiapp.base.arrays import Bools, Floats

_DAILY_HARMONICS = 4
_BLOCK_DAYS = 2
TIDE_BINS, DAY_BINS = 12, 24


@dataclass
class Cycle:
    """A rate of 1 + modulation cos(phase - peak), and the rate in bins of phase from 0 to 360."""

    modulation: float
    modulation_error: float
    peak_deg: float
    peak_error_deg: float
    chance: float
    rates: Floats
    rate_errors: Floats


def fit_cycles(
    counts: Floats, recorded: Bools, tide_deg: Floats | None, steps_a_day: int
) -> dict[str, Cycle]:
    """Return the cycles "day" and, if its phase is given, "tide". The first step is at midnight.

    Errors come from the scatter between blocks of days, and so hold for clustered events.
    """
    steps = np.arange(counts.size)
    phases = {"day": 2 * np.pi * (steps % steps_a_day + 0.5) / steps_a_day}
    angles = [k * phases["day"] for k in range(1, _DAILY_HARMONICS + 1)]
    if tide_deg is not None:
        recorded = recorded & np.isfinite(tide_deg)
        phases["tide"] = np.radians(np.nan_to_num(tide_deg) % 360)
        angles.append(phases["tide"])
    counts = counts * recorded
    waves = np.array([wave(angle) for angle in angles for wave in (np.cos, np.sin)])
    waves = recorded * (waves - slow_rate(waves, recorded, steps_a_day))
    slow = slow_rate(counts, recorded, steps_a_day)
    inverse = np.linalg.pinv((waves * slow) @ waves.T)
    swings = inverse @ (waves @ (counts - slow))
    left = counts - slow * (1 + swings @ waves)
    block = steps // (_BLOCK_DAYS * steps_a_day)
    starts = np.flatnonzero(np.diff(block, prepend=-1))

    def covariance(residual: Floats, own: slice) -> Floats:
        by_block = inverse[own] @ np.add.reduceat(waves * residual, starts, axis=1)
        return by_block @ by_block.T

    cycles = {}
    for name, phase in phases.items():
        rows = slice(0, 2 * _DAILY_HARMONICS) if name == "day" else slice(-2, None)
        own = slice(0, 2) if name == "day" else rows
        swing, unexplained = swings[own], left + slow * (swings[rows] @ waves[rows])
        # The test takes the cycle itself as noise, so that one burst cannot pass it.
        null = covariance(left + slow * (swing @ waves[own]), own)
        size, peak = np.hypot(*swing), np.arctan2(swing[1], swing[0])
        turn = np.array([[np.cos(peak), np.sin(peak)], [-np.sin(peak), np.cos(peak)]])
        along, across = np.sqrt(np.diag(turn @ covariance(left, own) @ turn.T))
        bins = DAY_BINS if name == "day" else TIDE_BINS
        cell = block * bins + np.minimum(phase / (2 * np.pi) * bins, bins - 1).astype(int)
        excess, due = (
            np.bincount(cell, values, starts.size * bins).reshape(-1, bins)
            for values in (unexplained, slow)
        )
        total = np.maximum(due.sum(axis=0), 1e-9)
        rates = excess.sum(axis=0) / total
        cycles[name] = Cycle(
            size,
            along,
            np.degrees(peak),
            min(np.degrees(across / max(size, 1e-9)), 180),
            float(np.exp(-swing @ np.linalg.pinv(null) @ swing / 2)),
            1 + rates,
            np.linalg.norm(excess - rates * due, axis=0) / total,
        )
    return cycles
