"""How alike two events are at one station: correlation, coherence and differential times."""

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from mpiapp.base.arrays import Floats, Ints
from mpiapp.kernels.compile import fast_kernel, kernel
from mpiapp.repeaters.windows import Layout, Windows

MEASURES = np.dtype(
    [(name, np.int32) for name in ("event_1", "event_2", "site")]
    + [(name, np.float32) for name in ("correlation", "coherence", "lag_s")]
    + [(name, np.float32, 2) for name in ("phase_correlation", "phase_lag_s")]
)
"""One station's view of a pair. Lags are travel time 1 less travel time 2; phases are P and S."""

# This many pairs at a time stay in the cache.
_BATCH = 64
_SEGMENTS_PER_WINDOW = 6
_PHASE_PERIODS = 6
_LOBES = 8


def measure(
    layout: Layout, one: Windows, two: Windows, rows_1: Ints, rows_2: Ints, least: float
) -> Floats:
    """Return MEASURES, without the site, of the pairs of rows that correlate at `least` or more."""
    correlation, lag = correlate(layout, one, two, rows_1, rows_2)
    alike = np.flatnonzero(correlation >= least)
    found = np.zeros(alike.size, MEASURES)
    found["correlation"] = correlation[alike]
    for begin in range(0, alike.size, _BATCH):
        part, chosen = found[begin : begin + _BATCH], alike[begin : begin + _BATCH]
        i, j, shift = rows_1[chosen], rows_2[chosen], np.round(lag[chosen]).astype(np.int64)
        windows = sliding_window_view(one.traces, layout.window, axis=1)[i, one.first[i]]
        aligned = sliding_window_view(two.traces, layout.window, axis=1)[j, shift]
        part["event_1"], part["event_2"] = one.event[i], two.event[j]
        part["coherence"] = coherence(layout, windows, aligned)
        offset_s = one.start_s[i] + one.first[i] / layout.rate_hz - two.start_s[j]
        part["lag_s"] = offset_s - lag[chosen] / layout.rate_hz
        for phase, (starts, lengths) in enumerate(_phase_windows(layout, one.s_minus_p_s[i])):
            curves = _slide(windows, two.traces[j], starts, lengths, shift, layout.period)
            part["phase_correlation"][:, phase], place = _peaks(curves)
            phase_lag = shift + place - layout.period
            part["phase_lag_s"][:, phase] = offset_s - phase_lag / layout.rate_hz
    return found


def correlate(
    layout: Layout, one: Windows, two: Windows, rows_1: Ints, rows_2: Ints
) -> tuple[Floats, Floats]:
    """Return the greatest correlation of each window in `one` along a trace in `two`, and its lag.

    CC(k) = sum w(t) u(t + k) / sqrt(sum w(t)^2 sum u(t + k)^2). Both norms cover the same length,
    so a lag costs no correlation. The lag is in samples after the start of the trace.
    """
    correlation, lag = np.empty(rows_1.size, np.float32), np.empty(rows_1.size)
    products = np.empty((_BATCH, one.window_spectra.shape[1]), np.complex64)
    length, lags = layout.transform, two.inverse_norms.shape[1]
    for begin in range(0, rows_1.size, _BATCH):
        part = slice(begin, begin + _BATCH)
        i, j = rows_1[part], rows_2[part]
        _multiply(one.window_spectra, two.trace_spectra, i, j, products)
        curves = scipy.fft.irfft(products[: i.size], length)[:, :lags] * two.inverse_norms[j]
        correlation[part], lag[part] = _peaks(curves)
    return correlation, lag


def coherence(layout: Layout, one: Floats, two: Floats) -> Floats:
    """Return the mean over the band of |S12| / sqrt(S11 S22), for aligned windows [row, sample].

    The spectra are Welch's, from half-overlapping sine-tapered segments. These overhang both ends
    of the window, so that the onset of P weighs as much as any other sample.
    """
    hop = scipy.fft.next_fast_len(-(-layout.window // (2 * _SEGMENTS_PER_WINDOW)), real=True)
    taper = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)).astype(np.float32)
    first, last = np.round(np.array(layout.band_hz) * 2 * hop / layout.rate_hz).astype(int)
    padded = np.zeros((2, len(one), (-(-layout.window // hop) + 2) * hop), np.float32)
    padded[0, :, hop : hop + layout.window], padded[1, :, hop : hop + layout.window] = one, two
    segments = sliding_window_view(padded, 2 * hop, axis=2)[:, :, ::hop] * taper
    spectra = scipy.fft.rfft(segments)[..., first : last + 1]
    cross = np.abs((spectra[0] * spectra[1].conj()).sum(axis=1))
    amplitudes = np.sqrt((spectra.real**2 + spectra.imag**2).sum(axis=2))
    return np.minimum(cross / np.maximum(amplitudes[0] * amplitudes[1], 1e-30), 1).mean(axis=1)


def _phase_windows(layout: Layout, s_minus_p_s: Floats) -> list[tuple[Ints, Ints]]:
    """Return the starts and lengths of short windows at P and S; 0 long where one does not fit."""
    s_starts = np.round(s_minus_p_s * layout.rate_hz).astype(np.int64)
    length = min(_PHASE_PERIODS * layout.period, layout.window)
    p_lengths = np.where(s_starts >= 2 * layout.period, np.minimum(s_starts, length), 0)
    s_lengths = np.where(s_starts + length <= layout.window, length, 0)
    return [(np.zeros_like(s_starts), p_lengths), (s_starts, s_lengths)]


@fast_kernel
def _multiply(one: Floats, two: Floats, rows_1: Ints, rows_2: Ints, out: Floats) -> None:
    for pair in range(rows_1.size):
        left, right, product = one[rows_1[pair]], two[rows_2[pair]], out[pair]
        for k in range(product.size):
            product[k] = left[k] * right[k]


@kernel
def _peaks(curves: Floats) -> tuple[Floats, Floats]:
    """Return the height and place of each row's highest inner peak; 0 and 0 if it has none.

    A cosine through three samples gives each peak, before they are compared: the highest sample
    may belong to the wrong cycle. That is up to 0.01 low, so Lanczos interpolation gives the
    height of the best.
    """
    heights, places = np.zeros(len(curves)), np.zeros(len(curves))
    for row in range(len(curves)):
        curve = curves[row]
        top = np.float32(0)
        for value in curve:
            top = max(top, value)
        for k in range(1, curve.size - 1):
            middle = float(curve[k])
            if middle <= 0.7 * top or middle <= curve[k - 1] or middle < curve[k + 1]:
                continue
            cosine = min(max((float(curve[k - 1]) + curve[k + 1]) / (2 * middle), 0.0), 1 - 1e-12)
            quadrature = (float(curve[k + 1]) - curve[k - 1]) / (2 * np.sqrt(1 - cosine**2))
            height = np.sqrt(middle**2 + quadrature**2)
            if height > heights[row]:
                heights[row] = height
                places[row] = k + np.arctan(quadrature / middle) / np.arccos(cosine)
        first = int(places[row]) + 1 - _LOBES
        if first >= 0 and first + 2 * _LOBES <= curve.size:
            heights[row] = 0.0
            for k in range(first, first + 2 * _LOBES):
                angle = np.pi * max(abs(k - places[row]), 1e-9)
                weight = _LOBES * np.sin(angle) * np.sin(angle / _LOBES) / angle**2
                heights[row] += weight * curve[k]
        heights[row] = min(heights[row], 1.0)
    return heights, places


@fast_kernel
def _slide(
    windows: Floats, traces: Floats, starts: Ints, lengths: Ints, shifts: Ints, reach: int
) -> Floats:
    """Correlate a part of each window with its trace, within `reach` of `shifts`."""
    curves = np.zeros((len(windows), 2 * reach + 1), np.float32)
    for row in range(len(windows)):
        part = windows[row, starts[row] : starts[row] + lengths[row]]
        own = 0.0
        for t in range(part.size):
            own += part[t] * part[t]
        for k in range(2 * reach + 1):
            first = starts[row] + shifts[row] + k - reach
            if first < 0 or first + part.size > traces.shape[1]:
                continue
            other = traces[row, first:]
            cross = energy = np.float32(0)
            for t in range(part.size):
                cross += part[t] * other[t]
                energy += other[t] * other[t]
            if own * energy > 0:
                curves[row, k] = cross / np.sqrt(own * energy)
    return curves
