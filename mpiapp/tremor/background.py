"""The noise under a tremor, from quiet windows nearby: one that lasts fills its own."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import uniform_filter1d

from mpiapp.base.arrays import Floats, Ints
from mpiapp.signal.statistics import MAD_TO_DEVIATION
from mpiapp.tremor.coherence import middle
from mpiapp.tremor.envelopes import Envelopes

SMOOTHING_S = 11.0
_NEAREST_WINDOWS = 8
_LOW_QUANTILE = 0.05
_LEAST_SPREAD = 0.05
_USUAL_SPREAD = 0.2


def running_mean(series: Floats, width: float) -> Floats:
    """Return the mean over about `width` samples of what is known of series; NaN stays NaN."""
    known, odd = np.isfinite(series), round(width) | 1
    sums = uniform_filter1d(np.where(known, series, 0.0), odd, mode="constant")
    shares = uniform_filter1d(known.astype(float), odd, mode="constant")
    return sums / np.where(known, shares, np.nan)


@dataclass(frozen=True)
class Background:
    """The power of the noise on each channel, through a day."""

    centres: Ints
    levels: Floats
    """[(mean, spread when smoothed), station, ZNE, quiet window]."""
    lowest: Floats
    """[station, ZNE]: stands in where no window is quiet."""

    @classmethod
    def measure(cls, envelopes: Envelopes, quiet: Ints, size: int) -> Self:
        """Return the noise in the windows that start at the samples `quiet`."""
        smooth = running_mean(envelopes.values**2, SMOOTHING_S * envelopes.rate_hz)
        power = Envelopes(smooth, envelopes.first_sample, envelopes.rate_hz)
        levels = np.empty((2, *smooth.shape[:2], quiet.size))
        for column, first in enumerate(quiet):
            values = power.cut(first, size)
            level = middle(values)
            spread = MAD_TO_DEVIATION * middle(np.abs(values - level))
            levels[..., column] = level[..., 0], spread[..., 0]
        place = (_LOW_QUANTILE * np.isfinite(smooth).sum(-1, keepdims=True)).astype(int)
        return cls(
            quiet + size // 2, levels, np.take_along_axis(np.sort(smooth), place, -1)[..., 0]
        )

    def at(self, sample: int) -> tuple[Floats, Floats]:
        """Return the noise's power [station, ZNE] and its spread when smoothed."""
        nearest = np.argsort(np.abs(self.centres - sample), kind="stable")[:_NEAREST_WINDOWS]
        level = spread = np.full(self.lowest.shape, np.nan)
        if nearest.size:
            level, spread = middle(self.levels[..., nearest])[..., 0]
        unknown = np.isnan(level)
        level = np.where(unknown, self.lowest, level)
        spread = np.where(unknown, _USUAL_SPREAD * level, spread)
        return level, np.maximum(spread, _LEAST_SPREAD * level + 1e-300)
