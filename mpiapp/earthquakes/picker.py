"""Onsets as the minimum of AIC for two autoregressive models (Yokota et al. 1981)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.kernels.compile import inlined, kernel
from mpiapp.signal.filters import band_pass_taps

# White noise added to each model, as a share of its power. Without it a model would predict the
# filter's empty stop band, and the pick would rest on frequencies that hold no signal.
_WHITENING = 0.01
# So many changes are fitted side by side, in vectors that stay in the first cache.
_CHANGES_AT_ONCE = 64
_NEGLIGIBLE_AIC = 60.0
_BITS_OF_ROOT_HALF, _LOG_2 = int(np.sqrt(0.5).view(np.int64)), float(np.log(2))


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

    @cached_property
    def period_s(self) -> float:
        """The period at the centre of the band."""
        return float(1 / np.sqrt(self.band_hz[0] * self.band_hz[1]))

    def pick(
        self, traces: Floats, valid: Bools, from_s: float, to_s: float, floor_s: float = 0.0
    ) -> Onset | None:
        """Return the onset of traces [component, sample] between two times, if there is one.

        Samples before `floor_s` belong to an earlier phase and are not looked at.
        """
        rows, limits_s = np.array([[0, len(traces), 0]]), np.array([[from_s, to_s, floor_s]], float)
        time_s, uncertainty_s, snr = self.pick_many(traces, valid[None], rows, limits_s)
        return Onset(time_s.item(), uncertainty_s.item(), snr.item()) if snr[0] > 0 else None

    def pick_many(
        self, traces: Floats, valid: Bools, rows: Ints, limits_s: Floats, least_snr: float = 0.0
    ) -> tuple[Floats, Floats, Floats]:
        """Return the time, uncertainty and SNR of many picks; the SNR is NaN without an onset.

        A pick has in `rows` its first and stop row of `traces` and its row of `valid`, and in
        `limits_s` the three times that `pick` takes. Onsets under `least_snr` may be left out.
        """
        period = max(self.order + 2, round(self.period_s * self.rate_hz))
        limits = np.rint(limits_s * self.rate_hz).astype(np.int64)
        at, spread, snr = _onsets(traces, valid, rows, limits, period, self.order, float(least_snr))
        # The band-pass keeps an onset below the noise for a while.
        delay = np.interp(np.minimum(0.5, snr**-2), *self._rise)
        # Join the width of the likelihood exp(-AIC / 2), the rise from noise and the sampling.
        rise_s = 0.25 * self.period_s / np.maximum(snr, 1.0)
        uncertainty_s = np.sqrt((spread + 1 / 4) / self.rate_hz**2 + rise_s**2)
        return at / self.rate_hz - delay / self.rate_hz, uncertainty_s, snr

    @cached_property
    def _rise(self) -> tuple[Floats, Floats]:
        """The share of the energy of the impulse response that each sample reaches; the samples."""
        taps = band_pass_taps(self.rate_hz, self.band_hz, zero_phase=False)
        energy = np.cumsum(taps[taps.size // 2 :] ** 2)
        return energy / energy[-1], np.arange(energy.size, dtype=float)


def aic_curve(traces: Floats, order: int) -> Floats:
    """Return, for each sample k, the AIC of a change of autoregressive model at k.

    AIC(k) = n1 log s1^2 + n2 log s2^2, less a constant and summed over components. s1^2 and s2^2
    are the residual variances of least-squares models of the n1 samples before k and the n2 from
    k on, both fitted anew for every k. It is infinite where a side is too short.
    """
    return _aic(np.ascontiguousarray(traces, float), order, 0, traces.shape[1])


@kernel
def _onsets(
    traces: Floats,
    valid: Bools,
    rows: Ints,
    limits: Ints,
    period: int,
    order: int,
    least_snr: float,
) -> tuple[Floats, Floats, Floats]:
    """Return each pick's sample, the variance of its likelihood in samples^2, and its SNR."""
    found = np.empty((3, rows.shape[0]))
    for pick in range(rows.shape[0]):
        found[0, pick] = found[1, pick] = found[2, pick] = np.nan
        own, is_valid = traces[rows[pick, 0] : rows[pick, 1]], valid[rows[pick, 2]]
        start = max(limits[pick, 0] - 8 * period, limits[pick, 2], 0)
        first, stop = max(limits[pick, 0], start + period), limits[pick, 1] + 1
        end = stop + 3 * period
        if stop - first < 3 or end > is_valid.size or count_true(is_valid[start:end]) < end - start:
            continue
        # From here on, samples count from `start`.
        first, stop, power = first - start, stop - start, np.zeros(end - start)
        for row in range(own.shape[0]):
            samples = own[row, start:end]
            for i in range(power.size):
                power[i] += np.float64(samples[i]) ** 2
        # Two models describe one change: end soon after the peak, before the decay is another.
        peak = first + _place_of_most(power[first : stop + period], 1.0)
        stop = min(stop, peak + 2)
        if not _could_reach(power, first, stop, period, least_snr):
            continue
        window = np.empty((own.shape[0], max(peak, stop) + period))
        for row in range(own.shape[0]):
            samples = own[row, start:end]
            for i in range(window.shape[1]):
                window[row, i] = samples[i]
        aic = _aic(window, order, first, stop)
        best = _place_of_most(aic, -1.0)
        if best == 0 or best == aic.size - 1 or aic[best] == np.inf:
            continue
        moment = total = 0.0
        for i in range(aic.size):
            if aic[i] - aic[best] < _NEGLIGIBLE_AIC:
                likelihood = np.exp(-0.5 * (aic[i] - aic[best]))
                moment, total = moment + likelihood * (i - best) ** 2, total + likelihood
        at = first + best
        ratio = _mean(power[at : at + 2 * period]) / _mean(power[max(0, at - 8 * period) : at])
        found[0, pick], found[1, pick], found[2, pick] = start + at, moment / total, np.sqrt(ratio)
    return found[0], found[1], found[2]


@inlined
def _could_reach(power: Floats, first: int, stop: int, period: int, least_snr: float) -> bool:
    """Return whether an onset at any of the samples first:stop would have about `least_snr`."""
    count = min(first, 8 * period)
    before = _mean(power[first - count : first]) * count
    after = _mean(power[first : first + 2 * period]) * 2 * period
    for at in range(first, stop):
        if after * min(at, 8 * period) >= 0.99 * least_snr**2 * before * 2 * period:
            return True
        after += power[at + 2 * period] - power[at]
        before += power[at] - (power[at - 8 * period] if at >= 8 * period else 0.0)
    return False


@inlined
def count_true(flags: Bools) -> int:
    """Return how many are true, in a kernel."""
    count = np.int32(0)
    for i in range(flags.size):
        count = np.int32(count + flags[i])
    return int(count)


@inlined
def _place_of_most(values: Floats, sign: float) -> int:
    place, most = 0, -np.inf
    for i in range(values.size):
        if sign * values[i] > most:
            place, most = i, sign * values[i]
    return place


@inlined
def _mean(values: Floats) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i]
    return total / values.size


@kernel
def _aic(traces: Floats, order: int, first: int, stop: int) -> Floats:
    """Return `aic_curve` for the samples first:stop."""
    length, aic = traces.shape[1], np.empty(stop - first)
    for k in range(aic.size):
        aic[k] = np.inf
    # Running sums of x[m] x[m - lag]. Each moment of each model is a difference of two.
    sums = np.zeros((traces.shape[0], order + 1, length + 1))
    for row in range(traces.shape[0]):
        for lag in range(min(order + 1, length)):
            lagging, leading = traces[row, lag:], traces[row]
            out, total = sums[row, lag, lag + 1 :], 0.0
            for m in range(lagging.size):
                total += lagging[m] * leading[m]
                out[m] = total
    work = np.empty((order + 2, order + 1, 2 * _CHANGES_AT_ONCE))
    variances = np.empty(2 * _CHANGES_AT_ONCE)
    low, high = max(first, 2 * order + 2), min(stop, length - order - 1)
    for begin in range(low, high, _CHANGES_AT_ONCE):
        count = min(_CHANGES_AT_ONCE, high - begin)
        later, out = variances[count:], aic[begin - first :]
        for k in range(2 * count):
            variances[k] = 1.0
        for row in range(traces.shape[0]):
            _fit_both_sides(sums[row], begin, count, work)
            squares, late_squares = work[order, order], work[order, order, count:]
            for k in range(count):
                early, late = squares[k], late_squares[k]
                variances[k] *= early / (begin + k - order) if early > 0 else np.inf
                later[k] *= late / (length - begin - k) if late > 0 else np.inf
        _take_logs(variances, 2 * count)
        for k in range(count):
            before, after = begin + k - order, length - begin - k
            out[k] = before * variances[k] + after * later[k]
    return aic


@inlined
def _take_logs(values: Floats, count: int) -> None:
    """Replace positive values by their logarithms, to 1e-14. Unlike `np.log`, it uses vectors."""
    for k in range(count):
        value = values[k]
        # value = 2^exponent x mantissa, with the mantissa between the roots of 1/2 and of 2.
        exponent = (np.float64(value).view(np.int64) - _BITS_OF_ROOT_HALF) >> 52
        mantissa = np.int64(np.float64(value).view(np.int64) - (exponent << 52)).view(np.float64)
        ratio, series = (mantissa - 1) / (mantissa + 1), 0.0
        for power in range(17, 0, -2):
            series = series * (ratio * ratio) + 2 / power
        values[k] = np.int32(exponent) * _LOG_2 + ratio * series if value < np.inf else np.inf


@inlined
def _fit_both_sides(sums: Floats, begin: int, count: int, work: Floats) -> None:
    """Leave in `work[order, order]` the residual squares before `count` changes, and then after."""
    order, length = sums.shape[0] - 1, sums.shape[1] - 1
    for i in range(order + 1):
        for j in range(i + 1):
            gain, running = 1 + _WHITENING * (i == j), sums[i - j, begin - order + i :]
            head, whole = sums[i - j, i], sums[i - j, length - order + i]
            before, after = work[i, j], work[i, j, count:]
            for k in range(count):
                before[k], after[k] = gain * (running[k] - head), gain * (whole - running[k])
    # Eliminating the past samples leaves the residual sum of squares in the last corner.
    inverse = work[order + 1, 0]
    for pivot in range(order):
        corner = work[pivot, pivot]
        for k in range(2 * count):
            inverse[k] = 1 / corner[k]
        for i in range(pivot + 1, order + 1):
            for j in range(pivot + 1, i + 1):
                target, left, right = work[i, j], work[i, pivot], work[j, pivot]
                for k in range(2 * count):
                    target[k] -= left[k] * inverse[k] * right[k]
