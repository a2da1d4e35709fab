"""Energy rate, origin time, duration and energy magnitude (Plata-Martinez et al. 2021, eq. 4)."""

from dataclasses import dataclass

import numpy as np

from mpiapp.base.arrays import Floats

_BACKGROUND_QUANTILE = 0.2
_PULSE_HALF_WIDTH_S = 5.0
_AROUND_S = 100.0


@dataclass(frozen=True)
class Burst:
    """The stretch around a peak of the power in which it stays above a quarter of that peak."""

    peak: int
    start: float
    end: float
    """Like `peak` and `start`, in samples."""
    peak_power: float
    integral: float
    """Of the power over the stretch, per second."""
    concentration: float
    """Of the energy within 100 s of the peak, the share that is within 5 s."""


def source_power(
    envelopes: Floats, weights: Floats, delays: Floats, distances_m: Floats, count: int
) -> Floats:
    """Return the weighted mean of (envelope x distance)^2 at `count` origin times; NaN in gaps.

    Each channel of envelopes [channel, sample] is read `delays` samples later.
    """
    return mean_power(aligned_power(envelopes, delays, count) * distances_m[:, None] ** 2, weights)


def aligned_power(envelopes: Floats, delays: Floats, count: int) -> Floats:
    """Return `count` squares of envelopes [channel, sample], each read `delays` samples later."""
    whole, part = np.divmod(delays[:, None], 1)
    moved = np.take_along_axis(envelopes, np.arange(count + 1) + whole.astype(int), 1) ** 2
    return moved[:, :-1] * (1 - part) + moved[:, 1:] * part


def mean_power(power: Floats, weights: Floats) -> Floats:
    """Return the weighted mean of [channel, sample]; NaN where half of the weight is missing."""
    known = ~np.isnan(power)
    present = weights @ known
    enough = present > 0.5 * weights.sum()
    return weights @ np.where(known, power, 0.0) / np.where(enough, present, np.nan)


def find_burst(
    power: Floats, first: int, stop: int, rate_hz: float, subtract_background: bool
) -> Burst | None:
    """Return the burst that holds the highest power from sample `first` to before `stop`.

    A burst that a window cuts is followed to its true peak, so every window gives it one time.
    """
    if np.isnan(power[first:stop]).all():
        return None
    excess = np.nan_to_num(power - np.nanquantile(power, _BACKGROUND_QUANTILE))
    power = excess if subtract_background else np.nan_to_num(power)
    peak = first + int(power[first:stop].argmax())
    if power[peak] <= 0:
        return None
    while True:
        low = np.flatnonzero(power < power[peak] / 4)
        before, after = low[low < peak].max(initial=-1), low[low > peak].min(initial=power.size)
        higher = before + 1 + int(power[before + 1 : after].argmax())
        if power[higher] <= power[peak]:
            break
        peak = higher
    pulse, around = (
        np.maximum(excess[max(peak - half, 0) : peak + half + 1], 0)
        for half in (round(seconds * rate_hz) for seconds in (_PULSE_HALF_WIDTH_S, _AROUND_S))
    )
    return Burst(
        peak,
        _crossing(power, before + 1, before, power[peak] / 4),
        _crossing(power, after - 1, after, power[peak] / 4),
        float(power[peak]),
        float(power[before + 1 : after].sum() / rate_hz),
        float(pulse.sum() / max(around.sum(), 1e-300)),
    )


def radiated(power: Floats, density_kg_m3: float, vs_km_s: float) -> Floats:
    """Return 4 pi rho beta times a power in m^4/s^2: watts, or joules from its integral."""
    return 4 * np.pi * density_kg_m3 * vs_km_s * 1e3 * power


def energy_magnitude(energy_j: Floats) -> Floats:
    """Return Me = (log10 E - 4.4) / 1.5."""
    return (np.log10(energy_j) - 4.4) / 1.5


def _crossing(power: Floats, inside: int, outside: int, level: float) -> float:
    if not 0 <= outside < power.size:
        return float(inside)
    share = (power[inside] - level) / (power[inside] - power[outside])
    return float(inside + (outside - inside) * share)
