"""Double-difference location of one cluster, and its errors.

The delay between families i and j on path k is T_k(x_i) + t_i - T_k(x_j) - t_j. Each family is
also drawn to its absolute place, by that place's error, which settles what the delays leave open.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from mpiapp.base.arrays import Floats, Ints
from mpiapp.relocation.rays import Rays

_ROUNDS, _DRAWS = 20, 200
_FREEDOM = 3
"""Of the Student's t that the residuals follow: a delay that is a cycle off loses its say."""
_BEST_CORRELATION = 0.98
_SPEED_ERROR, _S_SPEED_ERROR, _RAY_ERROR = 0.04, 0.02, 0.03
"""What a 1-D model misses at the source: as a share of all speeds, and of the S speed; and in
radians, of the direction of each ray."""


@dataclass
class Delays:
    """One row for each pair of families and path."""

    one: Ints
    two: Ints
    path: Ints
    seconds: Floats
    correlation: Floats


@dataclass
class Fit:
    """Unknowns are [family, (east, north, down, shift of the origin time)], in km and s."""

    rays: Rays
    delays: Delays
    start_km: Floats
    start_errors_km: Floats
    period_s: float

    def __post_init__(self) -> None:
        self.unknowns = np.column_stack([self.start_km, np.zeros(len(self.start_km))])
        self.errors_s = self._shapes_s

    @cached_property
    def _shapes_s(self) -> Floats:
        """The error of a delay, but for a factor: the phase error that its correlation implies."""
        correlation = np.minimum(self.delays.correlation, _BEST_CORRELATION)
        return self.period_s / (2 * np.pi) * np.sqrt(1 / correlation**2 - 1)

    @cached_property
    def _repeats(self) -> Floats:
        """How many delays share a delay's errors, which belong to the stacks, not to the pair."""
        delays, paths = self.delays, 2 * len(self.rays.sites_km)
        ends = np.stack([delays.one, delays.two]) * paths + delays.path
        return np.bincount(ends.ravel())[ends].mean(axis=0)

    @cached_property
    def _leverage(self) -> float:
        """The share of the stacks' errors that the unknowns absorb."""
        paths = np.unique(self.delays.path).size
        independent = np.sum(2 / self._repeats) - paths
        return min(4 * (len(self.start_km) - 1) / max(independent, 1), 0.9)

    @cached_property
    def _prior_errors(self) -> Floats:
        origins_s = np.full(len(self.start_km), 100 * self.period_s)
        return np.column_stack([self.start_errors_km, origins_s]).ravel()

    def _between(self, by_path: Floats) -> Floats:
        delays = self.delays
        return by_path[delays.one, delays.path] - by_path[delays.two, delays.path]

    def arrivals_s(self) -> Floats:
        """Return [family, path], after each family's absolute origin."""
        return self.rays.times_s(self.unknowns[:, :3]) + self.unknowns[:, 3:]

    def residuals_s(self) -> Floats:
        """Return the measured delays less those of the fit."""
        return self.delays.seconds - self._between(self.arrivals_s())

    def _robust_s(self, residuals_s: Floats) -> Floats:
        """Return the errors that give Student's weights."""
        return np.sqrt((_FREEDOM * self.errors_s**2 + residuals_s**2) / (_FREEDOM + 1))

    def _linearized(self, errors_s: Floats) -> tuple[sparse.csr_array, SuperLU]:
        """Return the weighted transpose of the Jacobian, and the factors of the normal matrix."""
        delays, gradients = self.delays, self.rays.gradients_s_km(self.unknowns[:, :3])
        slopes = np.pad(gradients, ((0, 0), (0, 0), (0, 1)), constant_values=1)
        values = np.hstack([slopes[delays.one, delays.path], -slopes[delays.two, delays.path]])
        columns = np.hstack([4 * ends[:, None] + np.arange(4) for ends in (delays.one, delays.two)])
        jacobian = sparse.csr_array(
            (values.ravel(), columns.ravel(), 8 * np.arange(len(values) + 1)),
            (len(values), self.unknowns.size),
        )
        weighted = (jacobian.T @ sparse.diags_array(2 / (self._repeats * errors_s**2))).tocsr()
        normal = weighted @ jacobian + sparse.diags_array(self._prior_errors**-2)
        options = {"SymmetricMode": True}
        return weighted, splu(normal.tocsc(), "MMD_AT_PLUS_A", 0.0, options=options)

    def solve(self) -> None:
        """Move the unknowns to the best fit, by Gauss-Newton steps with Student's weights."""
        start = np.column_stack([self.start_km, np.zeros(len(self.start_km))])
        for step in range(_ROUNDS):
            residuals_s = self.residuals_s()
            scale = 1.48 * np.median(np.abs(residuals_s) / self._shapes_s)
            self.errors_s = max(scale / np.sqrt(1 - self._leverage), 0.1) * self._shapes_s
            weighted, factors = self._linearized(self._robust_s(residuals_s))
            pull = (start - self.unknowns).ravel() / self._prior_errors**2
            change = factors.solve(weighted @ residuals_s + pull).reshape(-1, 4)
            # Half steps at the end: whole ones can hop to and fro across a layer's edge.
            self.unknowns += change if step < _ROUNDS // 2 else change / 2
            self.unknowns[:, 2] = self.unknowns[:, 2].clip(*self.rays.depths_km[[0, -1]])

    def draw_errors_km(self, random: np.random.Generator) -> Floats:
        """Return [draw, family, axis]: how the fit moves under errors of the stacks and model."""
        places_km, residuals_s = self.unknowns[:, :3], self.residuals_s()
        robust_s = self._robust_s(residuals_s)
        weighted, factors = self._linearized(robust_s)
        times_s, gradients = self.rays.times_s(places_km), self.rays.gradients_s_km(places_km)
        is_s = np.arange(times_s.shape[1]) >= times_s.shape[1] // 2
        slowness = np.linalg.norm(gradients, axis=-1).mean(axis=0)
        draws = []
        for _ in range(_DRAWS):
            of_stacks = self._between(random.standard_normal(times_s.shape)) / np.sqrt(2)
            wrong_s = times_s * (
                random.normal(0, _SPEED_ERROR) + is_s * random.normal(0, _S_SPEED_ERROR)
            )
            turns = np.tile(random.normal(0, _RAY_ERROR, (3, is_s.size // 2)), 2)
            wrong_s += places_km @ (turns * slowness)
            # Half of an absolute error is the cluster's: all its rays then leave another way.
            off = random.standard_normal(self.unknowns.shape) + random.standard_normal(4)
            pull = off.ravel() / np.sqrt(2) / self._prior_errors
            errors_s = of_stacks * robust_s + self._between(wrong_s)
            draws.append(factors.solve(weighted @ errors_s + pull).reshape(-1, 4)[:, :3])
        return np.array(draws)
