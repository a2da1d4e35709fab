"""Onsets as the minimum of AIC for two autoregressive models (Yokota et al. 1981)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpiapp.base.arrays import Bools, Floats
from mpiapp.kernels.compile import kernel
from mpiapp.signal.filters import band_pass_taps

# White noise added to each model, as a share of its power. Without it a model would predict the
# filter's empty stop band, and the pick would rest on frequencies that hold no signal.
_WHITENING = 0.01


@dataclass(frozen=True)
class Onset:
    """A pick, in seconds after the first sample."""

    time_s: float
    uncertainty_s: float
    snr: float


@dataclass(frozen=True)
class Picker:
    """Picks traces that were band-passed forwards only."""

    rate_hz: float
    band_hz: tuple[float, float]
    order: int

    @property
    def period_s(self) -> float:
        """The period at the centre of the band."""
        return float(1 / np.sqrt(self.band_hz[0] * self.band_hz[1]))

    def pick(
        self, traces: Floats, valid: Bools, from_s: float, to_s: float, floor_s: float = 0.0
    ) -> Onset | None:
        """Return the onset of traces [component, sample] between two times, if there is one.

        Samples before `floor_s` belong to an earlier phase and are not looked at.
        """
        period = max(self.order + 2, round(self.period_s * self.rate_hz))
        start = max(round(from_s * self.rate_hz) - 8 * period, round(floor_s * self.rate_hz), 0)
        first = max(round(from_s * self.rate_hz), start + period)
        stop = round(to_s * self.rate_hz) + 1
        if stop - first < 3 or stop + 3 * period > valid.size:
            return None
        if not valid[start : stop + 3 * period].all():
            return None
        # Two models describe one change: end soon after the peak, before the decay is another.
        power = np.square(traces[:, first : stop + period], dtype=float).sum(axis=0)
        peak = first + int(power.argmax())
        stop = min(stop, peak + 2)
        window = traces[:, start : max(peak, stop) + period].astype(float)
        aic = aic_curve(window, self.order)[first - start : stop - start]
        best = int(aic.argmin())
        if best in (0, aic.size - 1) or not np.isfinite(aic[best]):
            return None
        at = first + best
        before = np.square(traces[:, max(start, at - 8 * period) : at], dtype=float).mean()
        after = np.square(traces[:, at : at + 2 * period], dtype=float).mean()
        snr = float(np.sqrt(after / before))
        time_s = at / self.rate_hz - self._delay_s(snr)
        return Onset(time_s, self._uncertainty_s(aic, best, snr), snr)

    @cached_property
    def _rise(self) -> Floats:
        """The share of the energy of the band-pass's impulse response that each sample reaches."""
        taps = band_pass_taps(self.rate_hz, self.band_hz, zero_phase=False)
        energy = np.cumsum(taps[taps.size // 2 :] ** 2)
        return energy / energy[-1]

    def _delay_s(self, snr: float) -> float:
        """Return how long the band-pass keeps an onset below the noise."""
        share = min(0.5, snr**-2)
        return float(np.interp(share, self._rise, np.arange(self._rise.size))) / self.rate_hz

    def _uncertainty_s(self, aic: Floats, best: int, snr: float) -> float:
        """Join the width of the likelihood exp(-AIC / 2), the rise from noise and the sampling."""
        likelihood = np.exp(-0.5 * (aic - aic[best]))
        spread = likelihood @ (np.arange(aic.size) - best) ** 2 / likelihood.sum()
        rise_s = 0.25 * self.period_s / max(snr, 1.0)
        return float(np.sqrt((spread + 1 / 4) / self.rate_hz**2 + rise_s**2))


def aic_curve(traces: Floats, order: int) -> Floats:
    """Return, for each sample k, the AIC of a change of autoregressive model at k.

    AIC(k) = n1 log s1^2 + n2 log s2^2, less a constant and summed over components. s1^2 and s2^2
    are the residual variances of least-squares models of the n1 samples before k and the n2 from
    k on, both fitted anew for every k. It is infinite where a side is too short.
    """
    aic = np.zeros(traces.shape[1])
    for trace in traces:
        aic += _misfits(trace, order, False) + _misfits(trace, order, True)
    return aic


@kernel
def _misfits(trace: Floats, order: int, after: bool) -> Floats:
    """Return n log s^2 of the samples before each k, or of those from k on."""
    size = order + 1
    misfits = np.full(trace.size, np.inf)
    moments = np.zeros((size, size))
    work = np.empty((size, size))
    for count in range(1, trace.size - order):
        newest = trace.size - count if after else order + count - 1
        for i in range(size):
            for j in range(i + 1):
                moments[i, j] += trace[newest - order + i] * trace[newest - order + j]
                work[i, j] = moments[i, j]
            work[i, i] *= 1 + _WHITENING
        # Eliminating the past samples leaves the residual sum of squares in the last corner.
        for pivot in range(order):
            for i in range(pivot + 1, size):
                factor = work[i, pivot] / work[pivot, pivot]
                for j in range(pivot + 1, i + 1):
                    work[i, j] -= factor * work[j, pivot]
        if count > size and work[order, order] > 0:
            misfits[newest if after else newest + 1] = count * np.log(work[order, order] / count)
    return misfits
