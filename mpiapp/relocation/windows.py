"""Cut the P and S waves out of the stacks. Lengths count in the stacks' own mean period."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.ndimage import gaussian_filter1d
from scipy.signal.windows import tukey

from mpiapp.base.arrays import Floats

_WINDOW_PERIODS = 5
_SLACK_PERIODS, _SLACK_SHARE = 1.5, 0.02
"""How far from its predicted time a wave may peak: in periods, and as a share of that time."""


@dataclass
class Windows:
    """The waves of all families."""

    waves: Floats
    """float32 [family, path, ZNE, sample], tapered, of unit norm; zeros where there is none."""
    starts_s: Floats
    """[family, path]: when each begins, after the family's origin."""
    rate_hz: float
    period_s: float


def mean_period_s(traces: Floats, rate_hz: float) -> float:
    """Return the period at the centroid of the power spectrum; each channel has one vote."""
    total = np.zeros(traces.shape[-1] // 2 + 1)
    for stack in traces:
        power = np.abs(scipy.fft.rfft(stack[stack.any(axis=-1)].astype(float))) ** 2
        total += np.sum(power / power.sum(axis=1, keepdims=True), axis=0)
    hertz = np.fft.rfftfreq(traces.shape[-1], 1 / rate_hz)
    return float(total.sum() / (total @ hertz)) if total[1:].any() else 4 / rate_hz


def cut_windows(traces: Floats, rate_hz: float, origins_s: Floats, travel_s: Floats) -> Windows:
    """Return a window about the peak of energy near each predicted arrival [family, path]."""
    period_s, (count, stations, _, length) = mean_period_s(traces, rate_hz), traces.shape
    half = round(_WINDOW_PERIODS * period_s * rate_hz / 2)
    offsets, taper = np.arange(-half, half + 1), tukey(2 * half + 3, 0.6)[1:-1]
    waves = np.zeros((count, 2 * stations, 3, offsets.size), np.float32)
    starts_s = np.zeros((count, 2 * stations))
    for family, (stack, own_s) in enumerate(zip(traces, travel_s, strict=True)):
        both = np.tile(stack.astype(float), (2, 1, 1))
        energy = gaussian_filter1d(np.sum(both**2, axis=1), period_s * rate_hz / 2)
        after_s = np.arange(length) / rate_hz - origins_s[family]
        slack_s = (_SLACK_PERIODS * period_s + _SLACK_SHARE * own_s)[:, None]
        energy *= np.exp(-0.5 * ((after_s - own_s[:, None]) / slack_s) ** 2)
        # S is the stronger, and must not be taken for P.
        middle_s = (own_s[:stations] + own_s[stations:])[:, None] / 2
        energy *= np.vstack([after_s < middle_s, after_s >= middle_s])
        peaks = energy.argmax(axis=1)
        samples = peaks[:, None] + offsets
        cut = np.take_along_axis(both, np.clip(samples, 0, length - 1)[:, None], axis=-1)
        cut *= taper * ((samples >= 0) & (samples < length))[:, None]
        usable = cut.any(axis=(1, 2)) & (np.abs(after_s[peaks] - own_s) < 3 * slack_s[:, 0])
        usable[:stations] &= own_s[stations:] - own_s[:stations] > _WINDOW_PERIODS * period_s
        waves[family, usable] = (
            cut[usable] / np.linalg.norm(cut[usable], axis=(1, 2))[:, None, None]
        )
        starts_s[family] = after_s[peaks] - half / rate_hz
    return Windows(waves, starts_s, rate_hz, period_s)
