"""False-alarm probabilities from the record itself, whose noise is coherent between stations.

A stack is set against stacks at random times. A single event is set against its template's match
in the half hours around it, and against the record turned upside down and run backwards.
"""

import numpy as np
import scipy.fft

from mpiapp.base.arrays import Floats, Ints
from mpiapp.signal.calibration import Tail, count_at_least
from mpiapp.signal.statistics import MAD_TO_DEVIATION, known_median
from mpiapp.vlf import inversion
from mpiapp.vlf.weights import Layout, noise_weights

NULL_STACKS = 32
NULL_STEP = 4
"""The null needs every so many samples only, which still are five to the shortest period."""
NULL_REACH_S = 1500.0
"""How far from an event its noise is looked for, as its statistics change within hours."""
MIRRORS = ((1, -1), (-1, 1), (-1, -1))
"""The direction of time and the polarity of records that cannot hold a template's source."""
LEAST_SCORE = 4.0
"""Noise reaches this score every day, so what stays below it is not worth a fit."""

_FEWEST_NULLS = 20
_LOUDEST_NOISE = 2.0
_CLIP = 2.5
_CLIPPED_VARIANCE = 0.9776
_CLIP_ROUNDS = 3
_FEWEST_PERIODS = 6
# Stationary noise does not reach this score in a lifetime.
_TRANSIENT_SCORE = 7.5
_FEW_TRANSIENTS = 2 * len(MIRRORS)


def chance_of_fit(
    signal: Floats, nulls: Floats, weights: Floats, greens: Floats, lags: Ints
) -> float:
    """Return how often records at other times are explained as well as a source's own are.

    `signal` and `weights` are [channel, sample], `greens` [trial, channel, 5, sample] with a
    margin, and `nulls` [draw, channel, every NULL_STEP-th sample]. It is NaN for too few draws.
    """
    margin = (greens.shape[-1] - signal.shape[-1]) // 2
    channel, column = np.nonzero(weights[:, ::NULL_STEP])
    weights = weights[channel, NULL_STEP * column]
    records = np.vstack([signal[channel, NULL_STEP * column], nulls[:, channel, column]])
    whole = np.isfinite(records).mean(axis=1) >= 0.8
    if whole[1:].sum() < _FEWEST_NULLS:
        return np.nan
    records = weights * np.nan_to_num(records[whole])
    explained, greens = np.zeros(len(records)), greens.swapaxes(1, 2)
    for lag in lags:
        design = weights * greens[:, :, channel, margin - lag + NULL_STEP * column]
        gram, projection = design @ design.swapaxes(1, 2), records @ design.swapaxes(1, 2)
        explained = np.maximum(explained, inversion.solve(gram[:, None], projection)[1].max(axis=0))
    tail = Tail.fit(explained[1:], exposure=len(explained) - 1)
    return min(float(tail.expected(explained[0])), 1.0)


def earlier_samples(layout: Layout) -> Ints:
    """Return the times before a given event at which its records are cut for the null."""
    length = layout.stop - layout.signal_start
    reach = max(NULL_REACH_S * layout.rate_hz, NULL_STACKS * length / 4)
    return np.linspace(-length - reach, -length, NULL_STACKS).round().astype(int)


def without_events(nulls: Floats) -> Floats:
    """Return records [draw, station, ZNE, sample] less the draws that hold an earlier event."""
    rms = np.sqrt(np.mean(np.square(nulls, dtype=float), axis=-1)).reshape(len(nulls), -1)
    usual = known_median(rms.T)
    louder = known_median(rms / np.where(usual > 0, usual, np.nan))
    return nulls[louder <= _LOUDEST_NOISE]


def scores(
    verticals: Floats, windows: Floats, moveouts: Ints, layout: Layout, max_noise_ratio: float
) -> Floats:
    """Return [forwards backwards, polarity, sample]: a template's best amplitude over its noise.

    `verticals` is [site, sample] and `windows` [variant, site, sample]. The noise is what the
    same weighted sum gives before or after, so it holds whatever the stations have in common.
    Backwards, the template runs from its sample towards earlier times.
    """
    count, width = verticals.shape[1], windows.shape[-1]
    levels = known_median(np.abs(verticals[:, ::NULL_STEP]))
    weights = noise_weights(levels[:, None], max_noise_ratio)
    windows = weights * windows
    windows = (windows / max(np.abs(windows).max(), 1e-300)).astype(np.float32)
    size = scipy.fft.next_fast_len(count + 2 * (width + np.abs(moveouts).max()), real=True)
    spectra = scipy.fft.rfft(np.nan_to_num(weights * verticals).astype(np.float32), size)
    sums = np.zeros((2, len(windows), spectra.shape[1]), np.complex64)
    power = np.zeros((2, len(windows), count), np.float32)
    for site, moveout in enumerate(moveouts):
        placed = np.zeros((len(windows), size), np.float32)
        placed[:, moveout + np.arange(width)] = windows[:, site]
        response = scipy.fft.rfft(placed)
        sums[0] += response.conj() * spectra[site]
        sums[1] += response * spectra[site]
        middles = np.arange(count) + np.array([[1], [-1]]) * (moveout + width // 2)
        live = np.isfinite(verticals[site].take(middles, mode="clip"))
        power += live[:, None] * np.sum(windows[:, site] ** 2, axis=1)[:, None]
    ratio = scipy.fft.irfft(sums, size)[..., :count] / np.sqrt(np.where(power > 0, power, np.nan))
    noise = _local_deviation(ratio[..., :: 2 * NULL_STEP], layout, width)
    ratio = np.nan_to_num(ratio / np.repeat(noise, 2 * NULL_STEP, axis=-1)[..., :count])
    return np.stack([ratio.max(axis=1), -ratio.min(axis=1)], axis=1)


def _local_deviation(series: Floats, layout: Layout, guard_samples: int) -> Floats:
    """Return the larger of the deviations before and after, with other events clipped."""
    rate_hz, count = layout.rate_hz / (2 * NULL_STEP), series.shape[-1]
    guard, reach = guard_samples // (2 * NULL_STEP), round(NULL_REACH_S * rate_hz)
    edges = np.clip(
        np.arange(count) + np.c_[[-guard - reach, -guard, guard, guard + reach]], 0, count
    )

    def sides(values: Floats) -> Floats:
        total = np.cumsum(np.insert(values, 0, 0, axis=-1), axis=-1, dtype=float)[..., edges]
        return total[..., 1::2, :] - total[..., ::2, :]

    known, squares = sides(np.isfinite(series) * 1.0), np.nan_to_num(series) ** 2
    known[known < min(_FEWEST_PERIODS * rate_hz / layout.band_hz[0], reach / 2)] = np.inf
    overall = (MAD_TO_DEVIATION * known_median(np.abs(series)))[..., None] ** 2
    variance = overall
    for _ in range(_CLIP_ROUNDS):
        local = (sides(np.fmin(squares, _CLIP**2 * variance)) / known).max(axis=-2)
        variance = np.where(local > 0, local / _CLIPPED_VARIANCE, overall)
    return np.sqrt(np.where(variance > 0, variance, np.nan))


def false_per_day(
    levels: Floats, null: Floats, days: float, waveforms: int, layout: Layout
) -> Floats:
    """Return how many false events a day reach some scores.

    `null` holds the scores of mirrored events that no true one fits better. Noise that passes
    both ways wins for the mirror half the time, so a mirror counts for half a record. The rate is
    never below that of the peaks of Gaussian noise (Rice's formula), which a short record needs.
    """
    exposure = days * len(MIRRORS) / 2
    gaussian = waveforms * 86_400 * np.mean(layout.band_hz) * np.exp(-np.square(levels) / 2)
    noise = Tail.fit(null[null < _TRANSIENT_SCORE] ** 2 / 2, exposure, least_scale=1.0)
    counted = noise.expected(np.square(levels) / 2)
    # An earthquake or two that no catalog lists make no rate; `transients` has the run say so.
    if transients(null).size > _FEW_TRANSIENTS:
        counted = counted + count_at_least(transients(null), levels) / exposure
    return np.maximum(gaussian, counted)


def transients(null: Floats) -> Floats:
    """Return the scores that no stationary noise gives."""
    return null[null >= _TRANSIENT_SCORE]
