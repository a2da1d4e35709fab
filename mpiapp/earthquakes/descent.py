"""Gauss-Newton descent to a hypocentre, with the origin time eliminated."""

from typing import NamedTuple

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.earthquakes.rays import WORK_ROWS, Rays, slopes_at, times_at
from mpiapp.kernels.compile import boolean, inlined, kernel, step

FEWEST_PICKS = 4

_ITERATIONS = 40
_CONVERGED_KM = 0.002
_STEP_SHARES = (1.0, 0.4, 0.1)
_RIGID = 1e9
# Rows of `Fit.prior`.
_LOW, _HIGH, _CENTRE, _STIFFNESS = range(4)


_Room = tuple[Floats, Floats, Floats, Floats, Floats]
"""For the travel times, each point's residuals, the slopes, the normal equations, and the rest."""


class Fit(NamedTuple):
    """Picks, and where their source may be."""

    arrivals: Ints
    sites_km: Floats
    """[axis, pick]."""
    times_s: Floats
    errors_s: Floats
    weights: Floats
    """Filled in by `solve`; 0 for an outlier."""
    prior: Floats
    """The lowest and the highest corner of the volume, the mean, and the inverse variances."""


@step
def _robust_mean(delays: Floats, weights: Floats) -> float:
    """Return the origin time that minimizes the heavy-tailed loss, sought from the median."""
    origin = 0.0
    for i in range(delays.size):
        origin, below, level = delays[i], 0, 0
        for j in range(delays.size):
            below += delays[j] < origin
            level += delays[j] <= origin
        if below <= delays.size // 2 < level:
            break
    for _ in range(3):
        moment = total = 0.0
        for i in range(delays.size):
            pull = weights[i] / (1 + weights[i] * (delays[i] - origin) ** 2 / 4)
            moment, total = moment + pull * delays[i], total + pull
        origin = moment / total
    return origin


@step
def _cost(
    rays: Rays, fit: Fit, point: Floats, robust: bool, spare: Floats, residuals: Floats
) -> float:
    """Return the loss at a point, with the prior's, and fill in the residuals."""
    times_at(rays, fit.sites_km, fit.arrivals, point, 0.0, 0.0, spare, residuals)
    weights, moment, total = fit.weights, 0.0, 0.0
    for i in range(residuals.size):
        residuals[i] = fit.times_s[i] - residuals[i]
        moment, total = moment + weights[i] * residuals[i], total + weights[i]
    origin = _robust_mean(residuals, weights) if robust else moment / total
    cost, product = 0.0, 1.0
    for i in range(residuals.size):
        residuals[i] -= origin
        square = weights[i] * residuals[i] ** 2
        if not robust:
            cost += square
        elif product < 1e100:
            product *= 1 + square / 4
        else:
            cost, product = cost + 4 * np.log(product), 1 + square / 4
    for axis in range(3):
        cost += (point[axis] - fit.prior[_CENTRE, axis]) ** 2 * fit.prior[_STIFFNESS, axis]
    return cost + 4 * np.log(product)


@step
def _normal_equations(
    fit: Fit, point: Floats, robust: bool, residuals: Floats, slopes: Floats, system: Floats
) -> None:
    """Fill `system` with the 3 x 3 matrix, and the force as its last column."""
    total = east = north = down = 0.0
    for i in range(residuals.size):
        pull = fit.weights[i] / (1 + robust * fit.weights[i] * residuals[i] ** 2 / 4)
        east, north = east + pull * slopes[i, 0], north + pull * slopes[i, 1]
        down, total = down + pull * slopes[i, 2], total + pull
    for row in range(3):
        stiffness = fit.prior[_STIFFNESS, row]
        system[row, 0] = system[row, 1] = system[row, 2] = 0.0
        system[row, row] = stiffness
        system[row, 3] = stiffness * (fit.prior[_CENTRE, row] - point[row])
    east, north, down = east / total, north / total, down / total
    for i in range(residuals.size):
        pull = fit.weights[i] / (1 + robust * fit.weights[i] * residuals[i] ** 2 / 4)
        terms = slopes[i, 0] - east, slopes[i, 1] - north, slopes[i, 2] - down, residuals[i]
        for row in range(3):
            for column in range(4):
                system[row, column] += pull * terms[row] * terms[column]


@inlined
def _step_of(system: Floats, hold: float) -> tuple[float, float, float]:
    """Return the step, with `hold` added to the stiffness of depth."""
    first, second = system[0, 1] / system[0, 0], system[0, 2] / system[0, 0]
    a, b = system[1, 1] - first * system[0, 1], system[1, 2] - first * system[0, 2]
    c = system[2, 2] + hold - second * system[0, 2]
    f, g = system[1, 3] - first * system[0, 3], system[2, 3] - second * system[0, 3]
    down = (g - b / a * f) / (c - b / a * b)
    north = (f - b * down) / a
    return system[0, 3] / system[0, 0] - first * north - second * down, north, down


@step
def _descend(rays: Rays, fit: Fit, points: Floats, robust: bool, room: _Room) -> int:
    """Move each of `points` downhill until none moves, and return the number of the lowest."""
    count, picks = points.shape[0], fit.arrivals.size
    work, residuals, slopes, system, scalars = room
    trial, start, costs, moves_km = scalars[0], scalars[1], scalars[2], scalars[3]
    for k in range(count):
        costs[k], moves_km[k] = _cost(rays, fit, points[k], robust, work[0], residuals[k]), 1.0
    for _ in range(_ITERATIONS - 1):
        farthest_km = 0.0
        for k in range(count):
            # From a point that no trial bettered, the same trials would follow.
            if moves_km[k] == 0:
                continue
            start[0], start[1], start[2] = points[k, 0], points[k, 1], points[k, 2]
            slopes_at(rays, fit.sites_km, fit.arrivals, start, work, slopes)
            _normal_equations(fit, start, robust, residuals[k], slopes, system)
            # At the surface, a step that would lead into the air goes sideways instead.
            hold = _RIGID if start[2] <= fit.prior[_LOW, 2] and system[2, 3] < 0 else 0.0
            # Where a step fails for its poorly known depth, its sideways part may still succeed.
            whole, level = _step_of(system, hold), _step_of(system, hold + _RIGID)
            moves_km[k] = 0.0
            for number in range(len(_STEP_SHARES) + 1):
                way, share = (whole, _STEP_SHARES[number]) if number < 3 else (level, 1.0)
                move_km = 0.0
                for axis in range(3):
                    place = max(start[axis] + share * way[axis], fit.prior[_LOW, axis])
                    trial[axis] = min(place, fit.prior[_HIGH, axis])
                    move_km = max(move_km, abs(trial[axis] - start[axis]))
                cost = _cost(rays, fit, trial, robust, work[0], work[1])
                if cost < costs[k]:
                    costs[k], moves_km[k] = cost, move_km
                    points[k, 0], points[k, 1], points[k, 2] = trial[0], trial[1], trial[2]
                    for i in range(picks):
                        residuals[k, i] = work[1, i]
            farthest_km = max(farthest_km, moves_km[k])
        if farthest_km < _CONVERGED_KM * (25 if robust else 1):
            break
    best = 0
    for k in range(count):
        best = k if costs[k] < costs[best] else best
    return best


@step
def _weigh(fit: Fit, travel_s: Floats, model_s: float, model_fraction: float) -> None:
    for i in range(travel_s.size):
        model_variance = model_s**2 + (model_fraction * travel_s[i]) ** 2
        fit.weights[i] = 1 / (fit.errors_s[i] ** 2 + model_variance)


@kernel
def solve(
    rays: Rays,
    fit: Fit,
    points: Floats,
    model_s: float,
    model_fraction: float,
    outlier_sigmas: float,
) -> tuple[Floats, float, Floats, Floats]:
    """Fit with a heavy-tailed loss from all `points`, drop the outliers, and fit by least squares.

    Return the point, the origin time, the residuals, and the slopes [pick, axis].
    """
    picks, weights = fit.arrivals.size, fit.weights
    work, slopes, delays = np.empty((WORK_ROWS, picks)), np.empty((picks, 3)), np.empty(picks)
    travel_s, sigmas = work[0], work[1]
    slopes_at(rays, fit.sites_km, fit.arrivals, points[0], work, slopes)
    _weigh(fit, travel_s, model_s, model_fraction)
    robust, count = boolean(True), points.shape[0]
    room = work, np.empty((count, picks)), slopes, np.empty((3, 4)), np.empty((4, count + 3))
    best = _descend(rays, fit, points, robust, room)
    slopes_at(rays, fit.sites_km, fit.arrivals, points[best], work, slopes)
    _weigh(fit, travel_s, model_s, model_fraction)
    for i in range(picks):
        delays[i] = fit.times_s[i] - travel_s[i]
    origin_s = _robust_mean(delays, weights)
    for i in range(picks):
        sigmas[i] = abs(delays[i] - origin_s) * np.sqrt(weights[i])
    for i in range(picks):
        closer = 0
        for j in range(picks if sigmas[i] > outlier_sigmas else 0):
            closer += sigmas[j] < sigmas[i]
        weights[i] *= closer < FEWEST_PICKS
    _descend(rays, fit, points[best : best + 1], not robust, room)
    slopes_at(rays, fit.sites_km, fit.arrivals, points[best], work, slopes)
    moment = total = 0.0
    for i in range(picks):
        delays[i] = fit.times_s[i] - travel_s[i]
        moment, total = moment + weights[i] * delays[i], total + weights[i]
    for i in range(picks):
        delays[i] -= moment / total
    return points[best], moment / total, delays, slopes


@kernel
def uncertainty(
    fit: Fit, point: Floats, residuals: Floats, slopes: Floats, limits: Floats
) -> tuple[Floats, float]:
    """Return the covariance of a solution, and the standard error of its origin time.

    A misfit above `limits[degrees of freedom]` is no chance: the stated errors are too small.
    """
    weights, misfit, freedom = fit.weights, 0.0, -FEWEST_PICKS
    for i in range(weights.size):
        misfit, freedom = misfit + weights[i] * residuals[i] ** 2, freedom + (weights[i] > 0)
    total, mean = 0.0, np.zeros(3)
    for i in range(weights.size):
        if freedom > 0 and misfit > limits[freedom]:
            weights[i] *= freedom / misfit
        total += weights[i]
        for axis in range(3):
            mean[axis] += weights[i] * slopes[i, axis]
    system, covariance, variance = np.empty((3, 4)), np.empty((3, 3)), 1 / total
    _normal_equations(fit, point, boolean(False), residuals, slopes, system)
    for axis in range(3):
        system[0, 3], system[1, 3], system[2, 3] = axis == 0, axis == 1, axis == 2
        covariance[axis, 0], covariance[axis, 1], covariance[axis, 2] = _step_of(system, 0.0)
        for other in range(3):
            variance += mean[axis] * covariance[axis, other] * mean[other] / total**2
    return covariance, np.sqrt(variance)
