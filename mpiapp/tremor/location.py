"""What every locator returns, and the errors of a fit to differential times."""

from dataclasses import dataclass

import numpy as np

from mpiapp.arrays import Bools, Floats
from mpiapp.tremor.pairs import Window
from mpiapp.tremor.volume import Volume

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


@dataclass(frozen=True)
class Rules:
    """What a location from correlations must rest on."""

    min_correlation: float
    min_pairs: int
    min_stations: int
    min_template_correlation: float

    def met_by(self, window: Window, pairs: Bools) -> bool:
        """Return whether some of a window's pairs are enough."""
        return pairs.sum() >= self.min_pairs and window.sites_in(pairs) >= self.min_stations


def channel_shares(volume: Volume, window: Window, pairs: Bools, weights: Floats) -> Floats:
    """Return [station, ZNE] weights that count a channel once for each of its pairs (eq. 4)."""
    counted = weights * np.bincount(window.channels[pairs].ravel(), minlength=weights.size)
    shares = np.zeros((len(volume.stations_km), 3))
    shares[window.station, window.component] = counted / counted.sum()
    return shares


def timing_sensitivity(
    volume: Volume, window: Window, weights: Floats, point_km: Floats
) -> tuple[Floats, float]:
    """Return the standard errors [3] of a point, and its summed squared residuals, per second.

    That is, per second of independent timing error at each site. Pairs share their stations'
    errors, so the usual covariance, which takes pairs as independent, is too small. With D the
    incidence of pairs on sites and A the least-squares inverse, the covariance is A D D' A'.
    """
    used = np.flatnonzero(weights)
    root = np.sqrt(weights[used] / weights[used].mean())[:, None]
    gradients = volume.trace(point_km)[1][window.ends[used]]
    design = root * (gradients[:, 1] - gradients[:, 0])
    sites = np.eye(len(volume.stations_km))[window.site[window.channels[used]]]
    incidence = root * (sites[:, 1] - sites[:, 0])
    # An axis that the box leaves no room on is no unknown.
    extent_km = np.ptp(volume.bounds_km, axis=0)
    design *= extent_km > 0
    normal = design.T @ design
    moves = np.linalg.solve(normal + (1e-12 * normal.trace() + 1e-30) * np.eye(3), design.T)
    moves = moves @ incidence
    errors_km = np.where(
        (normal.diagonal() > 1e-9 * normal.trace()) | (extent_km == 0),
        np.linalg.norm(moves, axis=1),
        np.inf,
    )
    return errors_km, float(np.square(incidence - design @ moves).sum())


def within_box(volume: Volume, error_km: Floats) -> Floats:
    """Return errors cut to the size of the box, which is all that bounds an unresolved axis."""
    return np.minimum(error_km, np.ptp(volume.bounds_km, axis=0))
