"""What every locator returns, and the errors of a fit to differential times."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, stdtrit

from mpiapp.base.arrays import Bools, Floats
from mpiapp.tremor.pairs import Window
from mpiapp.tremor.rays import RayTable

# No envelope is timed better than this, however well four unknowns fit four stations.
LEAST_TIMING_ERROR_S = 0.1


@dataclass(frozen=True)
class Location:
    """One source in one window."""

    point_km: Floats
    error_km: Floats
    """Standard errors east, north and in depth."""
    correlation: float
    weights: Floats
    """[station, ZNE]: the share of each channel in the source's energy rate."""
    pairs: int
    stations: int
    rake_deg: float = np.nan
    arrivals_s: Floats | None = None
    """[(time, its error), station], where they are measured."""


@dataclass(frozen=True)
class Rules:
    """What a location from correlations must rest on."""

    min_correlation: float
    min_pairs: int
    min_stations: int
    min_template_correlation: float

    def met_by(self, window: Window, pairs: Bools) -> bool:
        """Return whether some of a window's pairs are enough.

        Two stations give four pairs of components but one delay. With as many delays as sites, at
        least one is checked by the others, which chance coincidences seldom survive.
        """
        if pairs.sum() < self.min_pairs or window.sites_in(pairs) < self.min_stations:
            return False
        sites = np.sort(window.site[window.channels[pairs]], axis=1)
        return np.unique(sites @ [sites.max() + 1, 1]).size >= window.sites_in(pairs)


def channel_shares(volume: RayTable, window: Window, pairs: Bools, weights: Floats) -> Floats:
    """Return [station, ZNE] weights that count a channel once for each of its pairs (eq. 4)."""
    counted = weights * np.bincount(window.channels[pairs].ravel(), minlength=weights.size)
    shares = np.zeros((len(volume.stations_km), 3))
    shares[window.station, window.component] = counted / counted.sum()
    return shares


@dataclass(frozen=True)
class Response:
    """How a weighted fit to pairs' delays answers small errors in them.

    Pairs share their stations' timing errors, so the usual covariance, which takes pairs for
    independent, is too small. Rows are pairs, scaled by the roots of their weights.
    """

    design: Floats
    """Delay per km [pair, 3]."""
    incidence: Floats
    """Delay per second of error at each site [pair, site]."""
    inverse: Floats
    """Move in km per second of delay [3, pair]."""
    unresolved: Bools
    """The axes on which the box leaves room that no delay depends on."""

    @classmethod
    def at(cls, volume: RayTable, window: Window, weights: Floats, point_km: Floats) -> "Response":
        """Return the response of the pairs whose weight is not zero."""
        used = np.flatnonzero(weights)
        root = np.sqrt(weights[used] / weights[used].mean())[:, None]
        gradients = volume.trace(point_km)[1][window.ends[used]]
        free = np.ptp(volume.bounds_km, axis=0) > 0
        design = root * (gradients[:, 1] - gradients[:, 0]) * free
        ends = window.site[window.channels[used]]
        sites = np.equal.outer(ends, np.unique(ends)).astype(float)
        normal = design.T @ design
        inverse = np.linalg.solve(normal + (1e-12 * normal.trace() + 1e-30) * np.eye(3), design.T)
        unresolved = free & (normal.diagonal() <= 1e-9 * normal.trace())
        return cls(design, root * (sites[:, 1] - sites[:, 0]), inverse, unresolved)

    @cached_property
    def moves(self) -> Floats:
        """Move in km per second of error at each site [3, site]."""
        return self.inverse @ self.incidence

    @cached_property
    def leftovers(self) -> Floats:
        """Residual per second of error at each site [pair, site]."""
        return self.incidence - self.design @ self.moves

    @property
    def freedom(self) -> int:
        """The number of sites beyond those that the place and the origin time take; at least 1."""
        return max(self.incidence.shape[1] - 1 - int(self.design.any(0).sum()), 1)

    def errors_km(self, site_s: float, pair_s: float = 0.0) -> Floats:
        """Return the standard errors that follow from those of each site and of each pair."""
        variance = np.square(site_s * self.moves).sum(1) + np.square(pair_s * self.inverse).sum(1)
        return np.where(self.unresolved, np.inf, np.sqrt(variance))

    def student_factor(self) -> float:
        """Return what widens an error estimated from few residuals to cover 68%."""
        return float(stdtrit(self.freedom, ndtr(1.0)))


def within_box(volume: RayTable, error_km: Floats) -> Floats:
    """Return errors cut to the size of the box, which is all that bounds an unresolved axis."""
    return np.minimum(error_km, np.ptp(volume.bounds_km, axis=0))
