"""Velocity templates and their weighted correlation with the positions: eqs. 1 to 6."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import correlate1d, maximum_filter1d

from mpiapp.base.arrays import Bools, Floats, Ints

_PATCHES_AT_ONCE = 256
_LEVEL_DAYS = 9
_ROUNDING_MM = 1e-9


def slip_history(days_from_middle: Any, duration_days: Any) -> Floats:
    """Return eq. 1, s = (1 - cos(pi t / T)) / 2, with 0 before the event and 1 after."""
    return (1 + np.sin(np.pi * np.clip(days_from_middle / duration_days, -0.5, 0.5))) / 2


def template_velocity(duration_days: int) -> Floats:
    """Return eq. 2 averaged over each interval between days, with the middle on a day."""
    half = -(-duration_days // 2)
    return np.diff(slip_history(np.arange(-half, half + 1), duration_days))


@dataclass(frozen=True)
class Match:
    """Each series against the template centred on each day, as [station, component, day]."""

    correlation: Floats
    """Eq. 5 for a template that moves east or north; 0 where the station is not active."""
    offset_mm: Floats
    """The template's amplitude that fits the velocities best; 0 likewise."""
    active: Bools
    """[station, day]."""


def match_template(mm: Floats, template_days: int, min_coverage: float) -> Match:
    """Correlate the velocities of positions [station, component, day] with the template.

    Dropping the velocities in a gap would leave the noise of the days at its ends uncancelled:
    three times that of a whole window. So a gap is crossed between the mean levels at its ends,
    and if it is longer than half a template, the change across it is left out.
    """
    template = template_velocity(template_days)
    correlation, offset = np.zeros((2, *mm.shape), np.float32)
    active = np.zeros(mm.shape[::2], bool)

    def window_sum(values: Floats, weights: Floats) -> Floats:
        return correlate1d(values, weights, mode="constant")[..., 1:]

    # Some stations at a time, to bound the working copies.
    for first in range(0, len(mm), 64):
        rows = slice(first, first + 64)
        known = np.isfinite(mm[rows, 0] + mm[rows, 1])
        velocity = _velocity(mm[rows], known, template_days // 2)
        share = correlate1d(known * 1.0, np.ones(template.size + 1), mode="constant")
        share /= template.size + 1
        active[rows] = share >= min_coverage - 1e-9
        product = window_sum(velocity, template) * active[rows, None]
        # Spreading lowers the power of the velocities; restore it, or gaps would raise eq. 5.
        power = window_sum(velocity**2, np.ones(template.size))
        power /= np.maximum(share, min_coverage)[:, None] ** 2
        norm = np.sqrt(power * (template @ template))
        correlation[rows] = product / np.where(norm > _ROUNDING_MM, norm, np.inf)
        offset[rows] = product / (template @ template)
    return Match(correlation, offset, active)


def station_weights(offsets: Floats, cut: float) -> Floats:
    """Return eq. 6's weights with their signs, for offsets [..., station, component]."""
    largest = np.abs(offsets).max(axis=(-2, -1), keepdims=True)
    weights = offsets / np.where(largest > 0, largest, np.inf)
    return np.where(np.abs(weights) > cut, weights, 0).astype(np.float32)


def weighted_correlation(weights: Floats, match: Match, min_stations: int) -> Floats:
    """Return the sum of eq. 6 as [patch, day], over the weights of the active stations.

    It is 1 for a perfect match, and 0 where a patch has too few active stations.
    """
    days = match.active.shape[1]
    total = weights.reshape(len(weights), -1) @ match.correlation.reshape(-1, days)
    size, active = np.abs(weights).sum(axis=2), match.active.astype(np.float32)
    enough = (size > 0).astype(np.float32) @ active >= min_stations
    return np.divide(total, size @ active, out=np.zeros_like(total), where=enough)


@dataclass(frozen=True)
class Scan:
    """What is kept of the correlation of every patch, by day."""

    correlation: Floats
    """The highest over the patches."""
    patch: Ints
    """The patch that has it."""
    peaks: Ints
    """How many patches have a peak above the threshold."""
    threshold: float

    def detections(self, min_patches: int) -> Ints:
        """Return the days with a peak on which, give or take a day, more patches than this peak."""
        pooled = correlate1d(self.peaks, np.ones(3), mode="constant")
        return np.flatnonzero((self.peaks > 0) & (pooled > min_patches))


def scan(
    weights: Floats, match: Match, min_stations: int, peak_share: float, elsewhere: float = 0.0
) -> Scan:
    """Correlate every patch. A peak is a day with no higher one within two days.

    `elsewhere` is the highest correlation in the rest of the record, if this is a part of it.
    """
    days = match.active.shape[1]
    best, patch = np.zeros(days, np.float32), np.zeros(days, np.int64)
    peak_days, peak_values = [], []
    for first in range(0, len(weights), _PATCHES_AT_ONCE):
        values = weighted_correlation(
            weights[first : first + _PATCHES_AT_ONCE], match, min_stations
        )
        highest = values.max(axis=0)
        better = highest > best
        best[better], patch[better] = highest[better], first + values[:, better].argmax(axis=0)
        is_peak = (values == maximum_filter1d(values, 5)) & (values > 0)
        peak_days.append(np.nonzero(is_peak)[1])
        peak_values.append(values[is_peak])
    threshold = peak_share * max(float(best.max()), elsewhere)
    counted = np.concatenate(peak_days)[np.concatenate(peak_values) > threshold]
    return Scan(best, patch, np.bincount(counted, minlength=days), threshold)


def level_across_gaps(mm: Floats, known: Bools) -> Floats:
    """Return the running mean of positions, joined by straight lines across their gaps."""
    box = np.ones(_LEVEL_DAYS)
    level = correlate1d(np.where(known[:, None], mm, 0), box, mode="constant")
    level /= np.maximum(correlate1d(known * 1.0, box, mode="constant"), 1)[:, None]
    station, day = np.nonzero(~known & known.any(axis=1, keepdims=True))
    before, after = (ends[station, day] for ends in _known_around(known))
    before, after = np.where(before < 0, after, before), np.where(after < 0, before, after)
    share = ((day - before) / np.maximum(after - before, 1))[:, None]
    start, end = level[station, :, before], level[station, :, after]
    level[station, :, day] = start + share * (end - start)
    return level


def _known_around(known: Bools) -> tuple[Ints, Ints]:
    """Return the last known day up to each day, and the first from it on; -1 if there is none."""
    days = known.shape[1]
    before = np.maximum.accumulate(np.where(known, np.arange(days), -1), axis=1)
    after = np.minimum.accumulate(np.where(known, np.arange(days), days)[:, ::-1], axis=1)[:, ::-1]
    return before, np.where(after < days, after, -1)


def _velocity(mm: Floats, known: Bools, longest_gap_days: int) -> Floats:
    """Return the change to each day from the day before, with one column more than days."""
    known, mm = np.pad(known, ((0, 0), (1, 1))), np.pad(mm, ((0, 0), (0, 0), (1, 1)))
    filled = np.where(known[:, None], mm, level_across_gaps(mm, known))
    before, after = _known_around(known)
    still = (before >= 0) & (after - before > longest_gap_days + 1)
    still[:, :-1] &= ~known[:, 1:]
    return np.where(still[:, None, :-1], 0, np.diff(filled))
