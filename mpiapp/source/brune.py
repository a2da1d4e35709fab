"""A Brune (1970) source fitted to all channels of an event. Farge et al. (2020) have no such fit.

Each trial source goes through the path, filter, window and tapers of the record, and the noise is
added to it. So neither the band nor the smoothing nor the noise draws the corner their way.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from mpiapp.base.arrays import Floats, Ints
from mpiapp.source.spectra import Analysis, peak_position, plateau

RESOLVED = "resolved"
BELOW_BAND = "unresolved: below the band"
ABOVE_BAND = "unresolved: above the band"
UNCLEAR = "unresolved: no clear fit"

_NODES = 8
_TRIALS = 37
_TRIALS_BEYOND_BAND = np.array([0.5, 4.0])
_LEVEL_ITERATIONS = 4
_MISFIT_FLOOR = 0.01
_STANDARD_ERRORS = 2.0
_TOP_OF_BAND = 0.9  # anti-alias filters reach into the last tenth


def brune_source(frequencies_hz: Floats, corners_hz: Floats) -> Floats:
    """Return the transforms [corner, frequency] of moment-rate pulses of unit area (eq. A1)."""
    return 1 / (1 + 1j * frequencies_hz / corners_hz[:, None]) ** 2


def trial_corners_hz(analysis: Analysis, count: int = _TRIALS) -> Floats:
    """Return the corners that are tried. The highest is as good as none."""
    low, high = analysis.band_hz * _TRIALS_BEYOND_BAND
    return np.geomspace(low, high, count)


def fitted_frequencies(analysis: Analysis) -> Ints:
    """Return the indices of the frequencies to fit; neighbours would repeat each other."""
    low, high = analysis.band_hz
    inside = np.flatnonzero(analysis.within((low, max(_TOP_OF_BAND * high, (low + high) / 2))))
    return inside[:: max(1, min(int(analysis.time_bandwidth / 2), inside.size // 8))]


@dataclass(frozen=True)
class Trials:
    """What each channel would record of 1 N m, for each trial corner."""

    power: Floats
    """[channel, trial, fitted frequency]"""
    plateau: Floats
    """[channel, trial]"""

    @classmethod
    def of(cls, analysis: Analysis, transforms: Floats) -> "Trials":
        """Return the trials for synthetic segments."""
        sources = brune_source(analysis.segment_frequencies_hz, trial_corners_hz(analysis, _NODES))
        shaped = transforms[:, None, :] * sources
        power = analysis.power(analysis.velocity(shaped))[..., fitted_frequencies(analysis)]
        # Logarithms change slowly with the corner, so a few corners give the rest.
        spline = CubicSpline(np.linspace(0, 1, _NODES), np.eye(_NODES))(np.linspace(0, 1, _TRIALS))
        return cls(
            np.exp(spline @ np.log(np.maximum(power, 1e-100))),
            np.exp(np.log(plateau(analysis, shaped)) @ spline.T),
        )


def fit_levels(power: Floats, noise: Floats, trial_power: Floats) -> tuple[Floats, Floats]:
    """Return the models of spectra [channel, frequency], and their misfits [channel, trial].

    A model is level x trial + noise, with the level that maximizes Whittle's likelihood.
    """
    power, noise = power[:, None, :], noise[:, None, :]
    level = np.exp(np.mean(np.log(power / trial_power), axis=-1, keepdims=True))
    lowest = 1e-3 * level
    for _ in range(_LEVEL_ITERATIONS):
        weight = trial_power / (level * trial_power + noise) ** 2
        excess = np.sum(weight * (power - noise), axis=-1, keepdims=True)
        level = np.maximum(excess / np.sum(weight * trial_power, axis=-1, keepdims=True), lowest)
    model = level * trial_power + noise
    ratio = power / model
    # The logarithm gives each channel its own variance, so one that fits nowhere has no say.
    return model, np.log(np.mean(ratio - np.log(ratio) - 1, axis=-1) + _MISFIT_FLOOR)


def best_corners(
    analysis: Analysis, misfit: Floats, weights: Floats, starts: Ints
) -> tuple[Floats, Floats]:
    """Return each event's best corner and its status; its channels begin at a row of `starts`.

    A corner is resolved if it lies in the band and, across the channels, fits clearly better than
    both the lowest and the highest trial. Unless it beats the highest, that one is returned.
    """
    counts = np.diff(starts, append=len(misfit))
    shares = (weights / np.repeat(np.add.reduceat(weights, starts), counts))[:, None]
    total = np.add.reduceat(shares * misfit, starts)
    corners_hz = corner_at(analysis, peak_position(-total))
    at_best = misfit[np.arange(len(misfit)), np.repeat(total.argmin(axis=1), counts)]
    gains = misfit[:, [0, -1]] - at_best[:, None]
    mean = np.add.reduceat(shares * gains, starts)
    error = np.add.reduceat((shares * (gains - np.repeat(mean, counts, 0))) ** 2, starts) ** 0.5
    not_lowest, not_highest = (mean > _STANDARD_ERRORS * error).T
    low, high = analysis.band_hz
    cases = {
        ABOVE_BAND: corners_hz > high,
        BELOW_BAND: (corners_hz < low) & not_highest,
        RESOLVED: (corners_hz >= low) & not_lowest & not_highest,
    }
    status = np.select(list(cases.values()), list(cases), UNCLEAR)
    return np.where(not_highest, corners_hz, trial_corners_hz(analysis)[-1]), status


def corner_at(analysis: Analysis, positions: Floats) -> Floats:
    """Return the corners at fractional indices of the trials."""
    return np.exp(np.interp(positions, np.arange(_TRIALS), np.log(trial_corners_hz(analysis))))


def at_corner(analysis: Analysis, by_trial: Floats, corners_hz: Floats) -> Floats:
    """Interpolate rows [channel, trial] of positive values, each to its own corner."""
    position = np.interp(np.log(corners_hz), np.log(trial_corners_hz(analysis)), range(_TRIALS))
    below, rows = np.minimum(position.astype(int), _TRIALS - 2), np.arange(len(by_trial))
    lower, upper = by_trial[rows, below], by_trial[rows, below + 1]
    return lower * (upper / lower) ** (position - below)
