"""What a whole catalog tells of its arrival times: how far paths scatter, and stations' delays.

The problem is made linear at each source, whose place and origin time are then eliminated.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import chdtri

from mpiapp.base.arrays import Floats
from mpiapp.tremor.location import LEAST_TIMING_ERROR_S
from mpiapp.tremor.rays import RayTable

_SCATTERS_S = np.geomspace(LEAST_TIMING_ERROR_S, 10, 41)
# A catalog of one or two sources says little: this much is assumed, with the weight of one source.
_USUAL_SCATTER_S, _USUAL_FREEDOM = 0.5, 4
_LINEAR_KM = 20.0
_OUTLIER_DEVIATIONS = 3.0
_ROUNDS = 4


@dataclass(frozen=True)
class Timing:
    """The errors of predicted times."""

    delays_s: Floats
    """[station]: what is added to them."""
    scatter_s: float
    """What is left from path to path."""
    covariance: Floats
    """[station, station] of the delays, which is large for a pattern that mimics a shift."""
    residuals_s: Floats
    """[source, station], for the sources that were used; NaN where untimed."""

    @classmethod
    def fit(
        cls, volume: RayTable, points_km: Floats, arrivals_s: Floats, given_s: Floats, learn: bool
    ) -> Self:
        """Return the timing of sources with arrivals [source, (time, error), station]."""
        sources = _Sources(volume, points_km, *arrivals_s.swapaxes(0, 1))
        delays_s = given_s
        covariance: Floats = np.zeros((given_s.size, given_s.size))
        scatter_s = sources.settle(delays_s, _USUAL_SCATTER_S)
        whole_s = scatter_s = sources.settle(delays_s, scatter_s)
        for _ in range(_ROUNDS if learn else 0):
            normal, pull = sources.equations(delays_s, scatter_s)
            covariance = np.linalg.inv(normal + np.eye(given_s.size) / whole_s**2)
            delays_s = given_s + covariance @ (pull + normal @ (delays_s - given_s))
            scatter_s = sources.settle(delays_s, scatter_s)
        return cls(delays_s, scatter_s, covariance, sources.solve(delays_s, scatter_s)[1])


@dataclass
class _Sources:
    volume: RayTable
    points_km: Floats
    times_s: Floats
    errors_s: Floats

    def solve(self, delays_s: Floats, scatter_s: float) -> tuple[Floats, ...]:
        """Return each source's move, and its residuals, weights, design and covariance."""
        predicted_s, gradients = self.volume.trace(self.points_km)
        free = np.ptp(self.volume.bounds_km, axis=0) > 0
        design = np.concatenate([gradients * free, np.ones((*gradients.shape[:2], 1))], -1)
        late_s = np.nan_to_num(self.times_s - delays_s - predicted_s)
        weights = full = np.nan_to_num(1 / (self.errors_s**2 + scatter_s**2))
        for _ in range(2):
            weighted = design.swapaxes(1, 2) * weights[:, None]
            covariance = np.linalg.inv(weighted @ design + np.diag([1, 1, 1, 0]) / _LINEAR_KM**2)
            moves = covariance @ weighted @ late_s[..., None]
            residuals_s, used = late_s - (design @ moves)[..., 0], weights
            weights = full / np.maximum(full * residuals_s**2 / _OUTLIER_DEVIATIONS**2, 1)
        return moves[:, :3, 0], np.where(full > 0, residuals_s, np.nan), used, design, covariance

    def settle(self, delays_s: Floats, scatter_s: float) -> float:
        """Move the sources to fit, and return the scatter at which the median misfit is as due."""
        if not len(self.points_km):
            return _USUAL_SCATTER_S
        moves = self.solve(delays_s, scatter_s)[0]
        self.points_km = np.clip(self.points_km + moves, *self.volume.bounds_km)
        for trial_s in _SCATTERS_S:
            _, residuals_s, weights, design, covariance = self.solve(delays_s, trial_s)
            taken = ((design @ covariance * design).sum(-1) * weights).sum(1)
            freedom = (weights > 0).sum(1) - taken
            if np.median(np.nansum(weights * residuals_s**2, 1) / chdtri(freedom, 0.5)) <= 1:
                break
        shares = [freedom.sum(), _USUAL_FREEDOM]
        return float(np.sqrt(np.average([trial_s**2, _USUAL_SCATTER_S**2], weights=shares)))

    def equations(self, delays_s: Floats, scatter_s: float) -> tuple[Floats, Floats]:
        """Return the normal equations for a change of the delays."""
        _, residuals_s, weights, design, covariance = self.solve(delays_s, scatter_s)
        weighted = design * weights[..., None]
        absorbed = np.tensordot(weighted @ covariance, weighted, ([0, 2], [0, 2]))
        return np.diag(weights.sum(0)) - absorbed, np.nansum(weights * residuals_s, 0)
