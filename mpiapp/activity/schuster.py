"""The Schuster spectrum of clustered events, from their counts in even steps of time.

Schuster's test compares D^2 = |sum exp(2 pi i f t)|^2 with the number of events. Bursts raise D^2
at every frequency, so here it is compared with its own mean over the neighbouring frequencies.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d
from scipy.optimize import brentq

from mpiapp.base.arrays import Bools, Floats

_OVERSAMPLING = 4
_NEIGHBOURS = 1 / 3
"""The mean is taken this share of the frequency to either side."""
_SHORTEST_STEPS = 8
_FEWEST_CYCLES = 20
_MOST_LINES = 6


@dataclass
class Line:
    """A period at which the rate is 1 + modulation cos(2 pi (t - peak) / period), in steps."""

    period: float
    modulation: float
    peak: float
    power_ratio: float
    chance: float
    """That clustered events with no period give such a line anywhere in the spectrum."""


@dataclass
class Spectrum:
    """D^2 for each event, the level that chance reaches at the stated rate, and the lines."""

    periods: Floats
    power: Floats
    limit: Floats
    lines: list[Line]


def slow_rate(counts: Floats, recorded: Bools, steps: int) -> Floats:
    """Return the mean count around each recorded step, without the period `steps` or its parts."""

    def smooth(values: Floats) -> Floats:
        once = uniform_filter1d(values.astype(float), steps, axis=-1, mode="constant")
        # The second pass runs backwards, so that an even width shifts nothing.
        return uniform_filter1d(once[..., ::-1], steps, axis=-1, mode="constant")[..., ::-1]

    return recorded * smooth(counts * recorded) / np.maximum(smooth(recorded), 1e-9)


def schuster_spectrum(counts: Floats, recorded: Bools, false_rate: float) -> Spectrum:
    """Return the spectrum. Each line is taken out, with its side lobes, before the next is sought.

    The mean holds the line itself, so a few large bursts cannot give a large ratio to it.
    """
    size = scipy.fft.next_fast_len(_OVERSAMPLING * counts.size, real=True)
    bins = np.arange(_FEWEST_CYCLES * size // counts.size, size // _SHORTEST_STEPS + 1)
    low, high = (np.round(bins * (1 + side * _NEIGHBOURS)).astype(int) for side in (-1, 1))
    steps = np.arange(counts.size)
    # Rice's rate of crossings counts the independent trials (Baluev 2008).
    spread = max(float(np.cov(steps, aweights=counts + 1e-12)), counts.size**2 / 12)
    trials = np.sqrt(4 * np.pi * spread) / _SHORTEST_STEPS

    def chance(ratio: float) -> float:
        return float(-np.expm1(-(1 + trials * np.sqrt(ratio)) * np.exp(-ratio)))

    rest = (counts - counts[recorded].mean()) * recorded
    lines: list[Line] = []
    powers = []
    while True:
        power = np.abs(scipy.fft.rfft(rest, size)) ** 2
        running = np.concatenate([[0], np.cumsum(power)])
        mean = np.maximum((running[high + 1] - running[low]) / (high + 1 - low), 1e-9)
        powers.append(power[bins])
        ratio = power[bins] / mean
        best = int(ratio.argmax())
        if len(lines) == _MOST_LINES or chance(ratio[best]) > false_rate:
            break
        before, top, after = power[bins[best] - 1 : bins[best] + 2]
        shift = np.clip((before - after) / (2 * (before - 2 * top + after)), -1, 1)
        period = size / (bins[best] + shift)
        wave = np.exp(2j * np.pi * steps / period)
        slow = slow_rate(counts, recorded, round(period))
        swing = 2 * (rest @ wave) / slow.sum()
        rest = rest - slow * (swing * wave.conj()).real
        peak = np.angle(swing) / (2 * np.pi) * period
        peak += period * np.round((np.average(steps, weights=counts) - peak) / period)
        lines.append(Line(period, abs(swing), peak, ratio[best], chance(ratio[best])))
    level = brentq(lambda ratio: chance(ratio) - false_rate, 1, 100)
    return Spectrum(size / bins, powers[0] / counts.sum(), level * mean / counts.sum(), lines)
