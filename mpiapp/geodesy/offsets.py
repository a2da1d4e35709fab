"""Fit slip on each patch to the stations' offsets, whose noise has a part common to all.

The noise of component c at station s is m_c + e_sc, with variances tau_c^2 and sigma_sc^2. Its
inverse covariance is diagonal less one dyad a component, so all patches take one matrix product.
"""

from dataclasses import dataclass

import numpy as np

from mpiapp.base.arrays import Bools, Floats
from mpiapp.geodesy.correlation import Match
from mpiapp.signal.statistics import robust_deviation

# No station is trusted to be more than this many times quieter than the network's median.
_QUIETEST = 2.0
_FLOOR_MM = 1e-3


@dataclass(frozen=True)
class OffsetNoise:
    """The noise of offsets measured with the template."""

    station_mm: Floats
    """sigma, [station, component]."""
    common_mm: Floats
    """tau, [component]."""

    @classmethod
    def estimate(cls, match: Match) -> "OffsetNoise":
        """Measure both with medians, which the days of slow slip hardly move."""
        station_mm = np.full(match.offset_mm.shape[:2], np.nan)
        days = match.active.any(axis=0)
        if not days.any():
            return cls(np.ones_like(station_mm), np.ones(2))
        active = match.active[:, days]
        offsets = np.where(active[:, None], match.offset_mm[..., days], np.nan)
        common = np.nanmedian(offsets, axis=0)
        for station in np.flatnonzero(active.any(axis=1)):
            station_mm[station] = robust_deviation((offsets[station] - common)[:, active[station]])
        typical = np.maximum(np.nanmedian(station_mm, axis=0), _FLOOR_MM)
        station_mm = np.fmax(station_mm, typical / _QUIETEST)
        # The median of the stations' own noise is no common mode.
        own = np.pi / 2 * typical**2 / np.median(active.sum(axis=0))
        return cls(
            station_mm, np.sqrt(np.maximum(robust_deviation(common) ** 2 - own, _FLOOR_MM**2))
        )

    def weights(self, active: Bools) -> Floats:
        """Return 1 / sigma^2 as [station, component, day], and 0 where a station is not active."""
        return (active[:, None] / self.station_mm[..., None] ** 2).astype(np.float32)

    def common_precision(self, weights: Floats) -> Floats:
        """Return [component, day]: one over the variance of the common mode's estimate."""
        return weights.sum(axis=0) + (self.common_mm[:, None] ** -2).astype(np.float32)

    def whiten(self, offset_mm: Floats, weights: Floats) -> Floats:
        """Return the inverse covariance times offsets [station, component, day]."""
        common = (weights * offset_mm).sum(axis=0) / self.common_precision(weights)
        return weights * (offset_mm - common)

    def power(self, responses: Floats, weights: Floats) -> Floats:
        """Return g' C^-1 g as [source, day], for responses g [source, station, component]."""
        precision = self.common_precision(weights)
        flat = responses.reshape(len(responses), -1)
        series = flat.shape[1], weights.shape[-1]
        power = flat**2 @ weights.reshape(series)
        for component, alone in enumerate(np.eye(2, dtype=weights.dtype)):
            leak = flat @ (weights * alone[:, None]).reshape(series)
            power -= leak**2 / precision[component]
        return np.maximum(power, 1e-30)


def fit_slip(
    responses: Floats, offset_mm: Floats, weights: Floats, noise: OffsetNoise
) -> tuple[Floats, Floats]:
    """Return each source's slip and its error in mm, for one set of offsets.

    `responses` is [source, station, component]; offsets and weights are [station, component].
    """
    whitened = noise.whiten(offset_mm[..., None], weights[..., None])
    product = responses.reshape(len(responses), -1) @ whitened.ravel().astype(responses.dtype)
    power = noise.power(responses, weights[..., None].astype(responses.dtype))[:, 0]
    return product / power, power**-0.5
