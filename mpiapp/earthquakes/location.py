"""Maximum-likelihood hypocentres with the origin time eliminated (Hirata and Matsu'ura 1987)."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.special import chdtri

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.earthquakes.arrivals import ArrivalTable
from mpiapp.earthquakes.descent import FEWEST_PICKS, Fit, solve, uncertainty

__all__ = ["FEWEST_PICKS", "Hypocentre", "Locator", "azimuthal_gap_deg", "ellipsoid"]

CONFIDENCE = 0.95

_START_DEPTH_SHARES = np.array([0.02, 0.08, 0.25, 0.6])


@dataclass(frozen=True)
class Hypocentre:
    """A solution. Arrays over picks follow the order in which the picks were given."""

    point: Floats
    origin_s: float
    covariance_km2: Floats
    time_error_s: float
    residuals_s: Floats
    used: Bools


@dataclass(frozen=True)
class Locator:
    """The errors of the model, the prior, and the rule for outliers."""

    volume: ArrivalTable
    model_error_s: float
    model_error_fraction: float
    outlier_sigmas: float
    prior_depth_km: float
    prior_depth_error_km: float

    def model_errors_s(self, travel_s: Floats) -> Floats:
        """Return the standard errors of predicted travel times."""
        return np.hypot(self.model_error_s, self.model_error_fraction * travel_s)

    def locate(
        self, arrivals: Ints, times_s: Floats, errors_s: Floats, start: Floats | None = None
    ) -> Hypocentre:
        """Return the most probable hypocentre of four or more picks, less the outliers.

        It minimizes sum w (r - mean r)^2 + (x - x0)' D^-1 (x - x0), where r is pick less travel
        time, w is 1 / variance, the weighted mean of r is the origin time, and x0 and D are the
        prior. A first fit with a heavy-tailed loss keeps outliers from hiding each other.
        """
        arrivals = np.array(arrivals, np.int64)
        times_s, errors_s = np.array(times_s, float), np.full(arrivals.size, errors_s, float)
        weights, points = np.empty(arrivals.size), self._start_points.copy()
        start = self._best_node(arrivals, times_s) if start is None else start
        points[:, :2], points[0, 2] = start[:2], start[2]
        fit = Fit(arrivals, self.volume.ends_km(arrivals), times_s, errors_s, weights, self._prior)
        rules = (
            float(self.model_error_s),
            float(self.model_error_fraction),
            float(self.outlier_sigmas),
        )
        point, origin_s, residuals_s, slopes = solve(self.volume.rays, fit, points, *rules)
        errors = uncertainty(fit, point, residuals_s, slopes, _misfit_limits(arrivals.size))
        return Hypocentre(point, origin_s, *errors, residuals_s, weights > 0)

    @cached_property
    def _start_points(self) -> Floats:
        """A row for the given start, and rows at some depths below its epicentre."""
        low, high = self.volume.low, self.volume.high
        return low + (high - low) * np.r_[0, _START_DEPTH_SHARES][:, None]

    @cached_property
    def _prior(self) -> Floats:
        """The corners, the mean and the inverse variances; sideways it is as wide as the volume."""
        low, high = self.volume.low, self.volume.high
        deviations = np.array([*(high - low)[:2], self.prior_depth_error_km])
        return np.array([low, high, [0, 0, self.prior_depth_km], deviations**-2.0])

    def _best_node(self, arrivals: Ints, times_s: Floats) -> Floats:
        points, travel_s, _ = self.volume.nodes
        delays = times_s - travel_s[:, arrivals]
        return points[np.abs(delays - np.median(delays, axis=1)[:, None]).sum(axis=1).argmin()]


@cache
def _misfit_limits(picks: int) -> Floats:
    """Return the misfit that chance stays under at CONFIDENCE, by degrees of freedom."""
    return np.asarray(chdtri(np.arange(picks), 1 - CONFIDENCE))


def ellipsoid(covariance_km2: Floats) -> dict[str, float]:
    """Return the semi-axes of the CONFIDENCE ellipsoid, and where the outer two point."""
    variances, axes = np.linalg.eigh(covariance_km2)
    lengths = np.sqrt(chdtri(3, 1 - CONFIDENCE) * variances[::-1])
    shape = dict(zip(("major_km", "intermediate_km", "minor_km"), lengths, strict=True))
    for name, axis in (("major", axes[:, 2]), ("minor", axes[:, 0])):
        east, north, down = axis if axis[2] >= 0 else -axis
        shape[f"{name}_azimuth_deg"] = np.degrees(np.arctan2(east, north)) % 360
        shape[f"{name}_plunge_deg"] = np.degrees(np.arctan2(down, np.hypot(east, north)))
    return shape


def azimuthal_gap_deg(azimuths_deg: Floats) -> float:
    """Return the widest angle, seen from the event, that holds no station."""
    ordered = np.sort(azimuths_deg)
    return float(np.diff(ordered, append=ordered[0] + 360).max())
