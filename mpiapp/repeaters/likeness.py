"""How alike two events are at one station: correlation, coherence and differential times."""

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from mpiapp.base.arrays import Floats, Ints
from mpiapp.kernels.compile import fast_kernel, kernel, step
from mpiapp.kernels.simd import LANES, lane, largest, load, maximum, root, splat, spread, store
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
_TAP_ANGLES = np.pi * np.arange(1 - _LOBES, 1 + _LOBES)
_TAP_COSINES = np.cos(_TAP_ANGLES) * np.cos(_TAP_ANGLES / _LOBES)
_TAP_SINES = np.cos(_TAP_ANGLES) * np.sin(_TAP_ANGLES / _LOBES)


def measure(
    layout: Layout, one: Windows, two: Windows, rows_1: Ints, rows_2: Ints, least: float
) -> Floats:
    """Return MEASURES, without the site, of the pairs of rows that correlate at `least` or more."""
    correlation, lag = correlate(layout, one, two, rows_1, rows_2)
    alike = np.flatnonzero(correlation >= least)
    i, j, lag = rows_1[alike], rows_2[alike], lag[alike]
    found = np.zeros(alike.size, MEASURES)
    if not alike.size:
        return found
    shift = np.round(lag).astype(np.int64)
    found["event_1"], found["event_2"] = one.event[i], two.event[j]
    found["correlation"] = correlation[alike]
    distinct, own = np.unique(i, return_inverse=True)
    windows = sliding_window_view(one.traces, layout.window, axis=1)[distinct, one.first[distinct]]
    windows = np.ascontiguousarray(windows)
    found["coherence"] = _coherences(layout, windows, own, two.traces, j, shift)
    offset_s = one.start_s[i] + one.first[i] / layout.rate_hz - two.start_s[j]
    found["lag_s"] = offset_s - lag / layout.rate_hz
    for phase, (starts, lengths) in enumerate(_phase_windows(layout, one.s_minus_p_s[distinct])):
        heights, lags = _slide(windows, starts, lengths, own, two.traces, j, shift, layout.period)
        found["phase_correlation"][:, phase] = heights
        found["phase_lag_s"][:, phase] = offset_s - lags / layout.rate_hz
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
    rows = np.arange(len(one))
    return _coherences(layout, one, rows, two, rows, np.zeros_like(rows))


def _coherences(
    layout: Layout, windows: Floats, rows_1: Ints, traces: Floats, rows_2: Ints, shifts: Ints
) -> Floats:
    """Return `coherence` of windows with traces from `shifts` on.

    Alike events align at a few shifts only, so each distinct stretch is transformed once.
    """
    own, found = _segment_spectra(layout, windows), np.empty(shifts.size, np.float32)
    stretches = sliding_window_view(traces, layout.window, axis=1)
    codes = rows_2 * traces.shape[1] + shifts
    order = np.argsort(codes, kind="stable")
    codes, starts, which = np.unique(codes[order], return_index=True, return_inverse=True)
    starts = np.append(starts, order.size)
    for begin in range(0, codes.size, _BATCH):
        some = codes[begin : begin + _BATCH]
        other = _segment_spectra(layout, stretches[np.divmod(some, traces.shape[1])])
        part = slice(starts[begin], starts[begin + some.size])
        found[order[part]] = _mean_cross(own, rows_1[order[part]], other, which[part] - begin)
    return found


def _segment_spectra(layout: Layout, windows: Floats) -> Floats:
    """Return [row, (real, imaginary), segment, bin of the band], with unit power in each bin."""
    hop = scipy.fft.next_fast_len(-(-layout.window // (2 * _SEGMENTS_PER_WINDOW)), real=True)
    taper = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)).astype(np.float32)
    first, last = np.round(np.array(layout.band_hz) * 2 * hop / layout.rate_hz).astype(int)
    padded = np.zeros((len(windows), (-(-layout.window // hop) + 2) * hop), np.float32)
    padded[:, hop : hop + layout.window] = windows
    segments = sliding_window_view(padded, 2 * hop, axis=1)[:, ::hop] * taper
    band = scipy.fft.rfft(segments)[..., first : last + 1]
    # The last vector of bins may reach past the end, so a vector of zeros follows.
    spectra = np.zeros(2 * band.size + LANES, np.float32)[:-LANES].reshape(-1, 2, *band.shape[1:])
    spectra[:, 0], spectra[:, 1] = band.real, band.imag
    amplitudes = np.sqrt(np.einsum("rpsb,rpsb->rb", spectra, spectra))
    spectra /= np.maximum(amplitudes, 1e-15)[:, None, None]
    return spectra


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
def _mean_cross(one: Floats, rows_1: Ints, two: Floats, rows_2: Ints) -> Floats:
    """Return the mean over bins of the magnitude of the cross spectrum, summed over segments."""
    _, _, segments, bins = one.shape
    found, plane = np.empty(rows_1.size, np.float32), segments * bins
    for pair in range(rows_1.size):
        left, right, total = 2 * plane * rows_1[pair], 2 * plane * rows_2[pair], 0.0
        for first in range(0, bins, LANES):
            real = imaginary = splat(0)
            for at in range(first, plane, bins):
                a, b = load(one, left + at), load(one, left + plane + at)
                c, d = load(two, right + at), load(two, right + plane + at)
                real, imaginary = real + (a * c + b * d), imaginary + (b * c - a * d)
            sizes = root(real * real + imaginary * imaginary)
            for k in range(min(LANES, bins - first)):
                total += min(lane(sizes, k), 1.0)
        found[pair] = total / bins
    return found


@kernel
def _peaks(curves: Floats) -> tuple[Floats, Floats]:
    heights, places = np.empty(len(curves)), np.empty(len(curves))
    for row in range(len(curves)):
        heights[row], places[row] = _peak(curves[row])
    return heights, places


@step
def _peak(curve: Floats) -> tuple[float, float]:
    """Return the height and place of the highest inner peak; 0 and 0 if there is none.

    A cosine through three samples gives each peak, before they are compared: the highest sample
    may belong to the wrong cycle. That is up to 0.01 low, so Lanczos interpolation gives the
    height of the best.
    """
    height = place = 0.0
    tops, whole = splat(0), curve.size - curve.size % LANES
    for k in range(0, whole, LANES):
        tops = maximum(tops, load(curve, k))
    top = largest(tops)
    for k in range(whole, curve.size):
        top = max(top, curve[k])
    for k in range(1, curve.size - 1):
        middle = np.float64(curve[k])
        if middle <= 0.7 * top or middle <= curve[k - 1] or middle < curve[k + 1]:
            continue
        before, after = np.float64(curve[k - 1]), np.float64(curve[k + 1])
        cosine = min(max((before + after) / (2 * middle), 0.0), 1 - 1e-12)
        quadrature = (after - before) / (2 * np.sqrt(1 - cosine * cosine))
        crest = np.sqrt(middle * middle + quadrature * quadrature)
        if crest > height:
            height, place = crest, k + np.arctan(quadrature / middle) / np.arccos(cosine)
    first = int(place) + 1 - _LOBES
    if first >= 0 and first + 2 * _LOBES <= curve.size:
        # Each weight is sin(x) sin(x / lobes) / x^2; the x differ by whole multiples of pi.
        turn = np.pi * min(max(place - int(place), 1e-9), 1 - 1e-9)
        sine, cosine, height = np.sin(turn / _LOBES), np.cos(turn / _LOBES), 0.0
        for k in range(2 * _LOBES):
            angle = turn - _TAP_ANGLES[k]
            window = sine * _TAP_COSINES[k] - cosine * _TAP_SINES[k]
            height += window / (angle * angle) * curve[first + k]
        height *= _LOBES * np.sin(turn)
    return min(height, 1.0), place


@kernel
def _slide(
    windows: Floats,
    starts: Ints,
    lengths: Ints,
    rows_1: Ints,
    traces: Floats,
    rows_2: Ints,
    shifts: Ints,
    reach: int,
) -> tuple[Floats, Floats]:
    """Return the best correlation and lag of a part of each window, within `reach` of a shift."""
    heights, lags, count = np.empty(shifts.size), np.empty(shifts.size), 2 * reach + 1
    curve = np.empty(count + LANES, np.float32)
    # A copy, so that the lanes of lags outside the trace have something to read.
    other = np.zeros(count + LANES + windows.shape[1], np.float32)
    for pair in range(shifts.size):
        row, trace = rows_1[pair], traces[rows_2[pair]]
        length, first = lengths[row], starts[row] + shifts[pair] - reach
        inside = trace[max(first, 0) : max(first + count + length, 0)]
        place = other[max(-first, 0) :]
        for t in range(inside.size):
            place[t] = inside[t]
        at = row * windows.shape[1] + starts[row]
        for k in range(0, count, LANES):
            cross = own = energy = splat(0)
            for t in range(length):
                mine, theirs = spread(windows, at + t), load(other, k + t)
                cross, own = cross + mine * theirs, own + mine * mine
                energy = energy + theirs * theirs
            store(curve, k, cross / (root(own) * root(energy)))
        for k in range(count):
            if not (0 <= first + k <= trace.size - length and abs(curve[k]) < np.inf):
                curve[k] = 0
        heights[pair], best = _peak(curve[:count])
        lags[pair] = shifts[pair] + best - reach
    return heights, lags
