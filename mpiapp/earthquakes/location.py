"""Maximum-likelihood hypocentres with the origin time eliminated (Hirata and Matsu'ura 1987)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.earthquakes.arrivals import ArrivalTable

CONFIDENCE = 0.95
FEWEST_PICKS = 4

_ITERATIONS = 40
_CONVERGED_KM = 0.002
_START_DEPTH_SHARES = np.array([0.02, 0.08, 0.25, 0.6])
_STEP_SHARES = np.array([1.0, 0.4, 0.1])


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
        start = self._best_node(arrivals, times_s) if start is None else start
        starts = np.tile(start, (1 + _START_DEPTH_SHARES.size, 1))
        top, bottom = self.volume.low[2], self.volume.high[2]
        starts[1:, 2] = top + (bottom - top) * _START_DEPTH_SHARES

        def weights_at(point: Floats) -> Floats:
            travel_s = self.volume.times(point[None])[0, arrivals]
            return 1 / (errors_s**2 + self.model_errors_s(travel_s) ** 2)

        point = self._descend(arrivals, times_s, weights_at(start), starts, robust=True)
        weights = weights_at(point)
        delays = times_s - self.volume.times(point[None])[0, arrivals]
        sigmas = np.abs(delays - _robust_mean(delays[None], weights)[0]) * np.sqrt(weights)
        used = sigmas <= max(self.outlier_sigmas, np.sort(sigmas)[FEWEST_PICKS - 1])
        point = self._descend(arrivals, times_s, weights * used, point[None], robust=False)
        return self._solution(arrivals, times_s, weights * used, point)

    @property
    def _prior(self) -> tuple[Floats, Floats]:
        """The mean and the inverse variances; sideways it is as wide as the volume."""
        widths = self.volume.high - self.volume.low
        deviations = np.array([*widths[:2], self.prior_depth_error_km])
        return np.array([0, 0, self.prior_depth_km]), deviations**-2.0

    def _best_node(self, arrivals: Ints, times_s: Floats) -> Floats:
        points, travel_s, _ = self.volume.nodes
        delays = times_s - travel_s[:, arrivals]
        return points[np.abs(delays - np.median(delays, axis=1)[:, None]).sum(axis=1).argmin()]

    def _descend(
        self, arrivals: Ints, times_s: Floats, weights: Floats, points: Floats, robust: bool
    ) -> Floats:
        """Take Gauss-Newton steps from all points at once, and return the best end."""
        centre, stiffness = self._prior
        rows = np.arange(len(points))
        trials = points[:, None]
        for _ in range(_ITERATIONS):
            flat = trials.reshape(-1, 3)
            travel_s, slopes = self.volume.times_and_slopes(flat)
            delays = times_s - travel_s[:, arrivals]
            origins = _robust_mean(delays, weights) if robust else delays @ weights / weights.sum()
            residuals = delays - origins[:, None]
            squares = weights * residuals**2
            costs = (4 * np.log1p(squares / 4) if robust else squares).sum(axis=1)
            costs += (flat - centre) ** 2 @ stiffness
            best = costs.reshape(rows.size, -1).argmin(axis=1) + rows * trials.shape[1]
            moved, points = np.abs(flat[best] - points).max(), flat[best]
            if trials.shape[1] > 1 and moved < _CONVERGED_KM * (25 if robust else 1):
                break
            pull = weights / (1 + robust * squares[best] / 4)
            centred = _centred(slopes[best][:, arrivals], pull)
            weighted = centred.transpose(0, 2, 1) * pull[:, None]
            normal = weighted @ centred + np.diag(stiffness)
            force = weighted @ residuals[best, :, None] + (stiffness * (centre - points))[..., None]
            # At the surface, a step that would lead into the air goes sideways instead.
            held = (points[:, 2] <= self.volume.low[2]) & (force[:, 2, 0] < 0)
            normal[held, 2, 2] += 1e9
            steps = np.linalg.solve(normal, force)[:, None, :, 0]
            # Where a step fails for its poorly known depth, its sideways part may still succeed.
            level = np.linalg.solve(normal + np.diag([0, 0, 1e9]), force)[:, None, :, 0]
            moves = np.concatenate([0 * steps, _STEP_SHARES[:, None] * steps, level], axis=1)
            trials = np.clip(points[:, None] + moves, self.volume.low, self.volume.high)
        return points[costs[best].argmin()]

    def _solution(
        self, arrivals: Ints, times_s: Floats, weights: Floats, point: Floats
    ) -> Hypocentre:
        travel_s, slopes = (x[0, arrivals] for x in self.volume.times_and_slopes(point[None]))
        origin_s = np.average(times_s - travel_s, weights=weights)
        residuals = times_s - travel_s - origin_s
        misfit, freedom = weights @ residuals**2, np.count_nonzero(weights) - FEWEST_PICKS
        # Residuals too large to be chance show that the stated errors are too small.
        if freedom > 0 and misfit > chdtri(freedom, 1 - CONFIDENCE):
            weights = weights * freedom / misfit
        centred = _centred(slopes, weights)
        covariance = np.linalg.inv(centred.T * weights @ centred + np.diag(self._prior[1]))
        mean_slope = np.average(slopes, axis=0, weights=weights)
        time_error_s = np.sqrt(1 / weights.sum() + mean_slope @ covariance @ mean_slope)
        return Hypocentre(point, origin_s, covariance, time_error_s, residuals, weights > 0)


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


def _centred(slopes: Floats, weights: Floats) -> Floats:
    """Remove the weighted mean over picks, which eliminates the origin time."""
    shares = weights / weights.sum(axis=-1, keepdims=True)
    return slopes - shares[..., None, :] @ slopes


def _robust_mean(delays: Floats, weights: Floats) -> Floats:
    """Return the origin times [point] that minimize the heavy-tailed loss."""
    origins = np.sort(delays, axis=1)[:, delays.shape[1] // 2]
    for _ in range(3):
        pull = weights / (1 + weights * (delays - origins[:, None]) ** 2 / 4)
        origins = (pull * delays).sum(axis=1) / pull.sum(axis=1)
    return origins
