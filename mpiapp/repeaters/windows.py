"""Each event's window at a station, placed at the onset of P and transformed once."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from mpiapp.base.arrays import Bools, Floats, Ints

_SAMPLES_PER_PERIOD = 4
_LEAST_VALID = 0.9
_ONSET_OVER_QUIETEST = 10.0
_ONSET_SHARE_OF_PEAK = 0.1
# Float32 transforms cannot resolve a window that is this much weaker than the rest of its trace.
_WEAKEST_NORM = 1e-3


@dataclass(frozen=True)
class Layout:
    """Lengths in samples for one band. A trace is a window with `slack` samples on each side."""

    band_hz: tuple[float, float]
    window_s: float
    slack_s: float

    @property
    def rate_hz(self) -> float:
        """Fast enough that three samples of a correlation's peak give its height."""
        return float(np.ceil(_SAMPLES_PER_PERIOD * self.band_hz[1]))

    @property
    def period(self) -> int:
        """The period at the centre of the band."""
        return round(self.rate_hz / np.sqrt(self.band_hz[0] * self.band_hz[1]))

    @property
    def window(self) -> int:
        """The samples that are compared."""
        return round(self.window_s * self.rate_hz)

    @property
    def slack(self) -> int:
        """The timing error, and room for a window to start a period before its onset."""
        return round(self.slack_s * self.rate_hz) + 2 * self.period

    @property
    def trace(self) -> int:
        """The samples that are cut."""
        return self.window + 2 * self.slack

    @property
    def transform(self) -> int:
        """The length of the transforms; no lag that is searched wraps around."""
        return scipy.fft.next_fast_len(self.trace, real=True)


@dataclass(frozen=True)
class Windows:
    """The traces of some events at one station, one row each."""

    event: Ints
    start_s: Floats
    """The time of the trace's first sample after the origin."""
    s_minus_p_s: Floats
    first: Ints
    """The sample of the trace at which the window starts."""
    traces: Floats
    """Scaled to unit norm."""
    trace_spectra: Floats
    window_spectra: Floats
    """Conjugated, of the window scaled to unit norm."""
    inverse_norms: Floats
    """Of the window's length of the trace, from each of its first 2 x slack + 1 samples."""


def prepare(
    layout: Layout, event: Ints, start_s: Floats, s_minus_p_s: Floats, traces: Floats, valid: Bools
) -> Windows:
    """Return the windows of traces [row, sample] whose predicted P is at sample `layout.slack`.

    Rows whose window is flat, or has more than a tenth missing, are left out.
    """
    traces = np.asarray(traces, float)
    traces = traces / np.maximum(np.linalg.norm(traces, axis=1, keepdims=True), 1e-300)
    first = _onsets(layout, traces, valid) - layout.period
    rows = np.arange(len(traces))
    energy = np.cumsum(np.pad(traces**2, ((0, 0), (1, 0))), axis=1)
    norms = np.sqrt(np.maximum(energy[:, layout.window :] - energy[:, : -layout.window], 0))
    present = sliding_window_view(valid, layout.window, axis=1)[rows, first].mean(axis=1)
    rows = rows[(present >= _LEAST_VALID) & (norms[rows, first] > 0)]
    traces, first, norms = traces[rows], first[rows], norms[rows]
    windows = sliding_window_view(traces, layout.window, axis=1)[np.arange(rows.size), first]
    windows /= np.linalg.norm(windows, axis=1, keepdims=True)
    return Windows(
        event[rows],
        start_s[rows],
        s_minus_p_s[rows],
        first,
        traces.astype(np.float32),
        scipy.fft.rfft(traces, layout.transform).astype(np.complex64),
        scipy.fft.rfft(windows, layout.transform).conj().astype(np.complex64),
        (1 / np.maximum(norms, _WEAKEST_NORM)).astype(np.float32),
    )


def _onsets(layout: Layout, traces: Floats, valid: Bools) -> Ints:
    """Return the first sample that stands clear of the noise, or else the predicted one."""
    period, span = layout.period, 2 * layout.slack
    amplitude = np.abs(traces[:, :span])
    cells = span // (2 * period)
    shape, used = (len(traces), cells, 2 * period), slice(cells * 2 * period)
    levels = np.sqrt((amplitude[:, used] ** 2).reshape(shape).mean(axis=2))
    levels[~valid[:, used].reshape(shape).all(axis=2)] = np.inf
    # The quietest two periods have about half the RMS of the noise.
    threshold = np.maximum(
        _ONSET_OVER_QUIETEST * levels.min(axis=1), _ONSET_SHARE_OF_PEAK * amplitude.max(axis=1)
    )
    loud = amplitude[:, period:] > threshold[:, None]
    return np.where(loud.any(axis=1), period + loud.argmax(axis=1), layout.slack)
