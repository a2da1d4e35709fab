"""The slip that goes with bursts of LFEs or tremor, each too small to be seen alone.

Positions are split into the motion on burst days and on the others, after Frank (2016). Here that
is a fit of a staircase that rises by one in each burst, times the offsets for slip in its zone.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import fftconvolve

from mpiapp.base.arrays import Bools, Floats
from mpiapp.signal.calibration import chance_in_trials
from mpiapp.signal.runs import true_runs
from mpiapp.signal.statistics import known_mean, robust_deviation

_LEVEL_DAYS = 20
"""Width of the Gaussian under which slower motion, mostly flicker noise, is taken out."""
_SHIFTS = 200
_FEWEST_FOR_COMMON_MODE = 3


@dataclass
class BurstSlip:
    """Arrays are by zone."""

    slip_mm: Floats
    """In a burst, on average, beyond what the zone slips in as many other days."""
    error_mm: Floats
    chance: Floats
    control_mm: Floats
    """[shift, zone]: the slip with the bursts at other times."""


def burst_shares(counts: Floats, bursts: Bools) -> Floats:
    """Return each day's share of its burst. Bursts count alike, so slip need not follow size."""
    shares = np.zeros(counts.size)
    for first, stop in true_runs(bursts):
        shares[first:stop] = (counts[first:stop] + 1) / np.sum(counts[first:stop] + 1)
    return shares


def fit_burst_slip(mm: Floats, offsets: Floats, shares: Floats, breaks: Bools) -> BurstSlip:
    """Fit positions [station, 2, day] with offsets [zone, station, 2] and shares [zone, day].

    The days in `breaks` are left out, and the stations may have moved by any amount across them.
    """
    known = np.isfinite(mm) & ~breaks
    fast = np.where(known, _fast_part(np.nan_to_num(mm), known, breaks), np.nan)
    data, normal = _by_day(fast, offsets)
    shifts = np.unique(np.linspace(0, mm.shape[-1], _SHIFTS, endpoint=False).astype(int))
    rolled = np.array([np.roll(shares, shift, axis=1) for shift in shifts])
    # A daily position stands for noon.
    stairs = _fast_part(np.cumsum(rolled, axis=-1) - rolled / 2, np.any(known, axis=(0, 1)), breaks)
    inverse = np.linalg.pinv(np.einsum("kzd,zyd,kyd->kzy", stairs, normal, stairs))

    def solve(series: Floats) -> Floats:
        return np.einsum("kzy,ky->kz", inverse, np.einsum("kzd,zd->kz", stairs, series))

    slips = solve(data)
    left = data - np.einsum("zyd,yd,y->zd", normal, stairs[0], slips[0])
    # A shift that puts bursts into gaps is noisier than the real one, so each has its own scale.
    scales = np.sqrt(np.maximum(np.einsum("kzz->kz", inverse), 1e-30))
    error = scales[0] * np.sqrt(np.mean((solve(left) / scales)[1:] ** 2, axis=0))
    scaled = slips / scales * scales[0]
    chance = np.array([chance_in_trials(zone[0], zone[1:]) for zone in scaled.T])
    return BurstSlip(slips[0], error, chance, scaled[1:])


def split_motion_mm(mm: Floats, offsets: Floats, bursts: Bools, breaks: Bools) -> Floats:
    """Return [burst days, other days][day]: the summed daily changes of one zone's slip."""
    data, normal = _by_day(np.where(breaks, np.nan, mm), offsets[None])
    seen = np.flatnonzero(normal[0, 0] > 0.1 * normal.max())
    days = np.arange(mm.shape[-1])
    change = np.diff(np.interp(days, seen, data[0, seen] / normal[0, 0, seen]), prepend=np.nan)
    change[0] = 0
    change[breaks | np.roll(breaks, 1)] = 0
    during = bursts | np.roll(bursts, 1)
    return np.cumsum([change * during, change * ~during], axis=1)


def _fast_part(series: Floats, known: Bools, breaks: Bools) -> Floats:
    """Return series [..., day] less the line that fits the known days near each, between breaks."""
    lags = np.arange(-3 * _LEVEL_DAYS, 3 * _LEVEL_DAYS + 1) / _LEVEL_DAYS

    def moment(values: Floats, power: int) -> Floats:
        window = np.exp(-(lags**2) / 2) * lags**power
        return fftconvolve(values, window.reshape([1] * (values.ndim - 1) + [-1]), "same", axes=-1)

    fast = np.zeros(series.shape)
    for first, stop in true_runs(~breaks):
        weight, part = known[..., first:stop].astype(float), series[..., first:stop]
        s0, s1, s2 = (moment(weight, power) for power in range(3))
        y0, y1 = (moment(weight * part, power) for power in range(2))
        spread = s0 * s2 - s1**2
        level = (s2 * y0 - s1 * y1) / np.maximum(spread, 1e-6)
        fast[..., first:stop] = np.where(spread > 1e-6, part - level, 0) * weight
    return fast


def _by_day(mm: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    """Return G'Py [zone, day] and G'PG [zone, zone, day], for noise with a common mode."""
    known = np.isfinite(mm)
    changes = np.diff(mm, axis=-1)
    common = np.zeros(changes.shape[1:])
    if len(mm) >= _FEWEST_FOR_COMMON_MODE:
        common = np.nan_to_num(known_mean(changes, 0))
    own = np.array([[_scatter(series) for series in station] for station in changes - common])
    usual = np.median(own[own > 0]) if own.any() else 1.0
    weights = known / np.maximum(np.where(own > 0, own, usual), usual / 2)[..., None] ** 2
    common_variance = np.array([_scatter(series[series != 0]) ** 2 for series in common])[:, None]
    # Sherman and Morrison's inverse of a diagonal plus a constant, for each day and component.
    shrink = common_variance / (1 + common_variance * weights.sum(axis=0))
    weighted = weights * np.nan_to_num(mm)
    level = np.einsum("zsc,scd->zcd", offsets, weights)
    data = np.einsum("zsc,scd->zd", offsets, weighted)
    data -= np.einsum("zcd,cd->zd", level, shrink * weighted.sum(axis=0))
    normal = np.einsum("zsc,ysc,scd->zyd", offsets, offsets, weights)
    return data, normal - np.einsum("zcd,ycd,cd->zyd", level, level, shrink)


def _scatter(changes: Floats) -> float:
    changes = changes[np.isfinite(changes)]
    return float(robust_deviation(changes)) if changes.size else 0.0
