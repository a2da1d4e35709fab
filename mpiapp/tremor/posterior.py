"""Where arrival times allow a source to lie, in the whole box.

Beside a line of stations that is a long arc, or two places that mirror each other. No slope at the
best fit shows either, so the probability is summed over cells, which are halved where it is high.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter1d

from mpiapp.base.arrays import Floats
from mpiapp.tremor.depths import LAYERS, Band, Slab
from mpiapp.tremor.rays import RayTable
from mpiapp.tremor.timing import Timing

FIELDS = (
    *("east_km", "north_km", "depth_km", "east_error_km", "north_error_km", "depth_error_km"),
    *("east_north_km2", "own_error_km", "mirror_east_km", "mirror_north_km", "mirror_probability"),
)
_FIRST_CELLS = 600
_ROUNDS, _HALVED = 9, 64
# The errors of one source's times may all be larger than the catalog's: Student's t.
_FREEDOM = 16
_OUTLIER_DEVIATIONS = 3.0
_BARS = 40
_DIP, _LEAST_MIRROR = 0.4, 0.05


@dataclass(frozen=True)
class Posterior:
    """The probability of places, given arrival times."""

    volume: RayTable
    timing: Timing
    prior: Slab | Band | None = None

    @cached_property
    def _first_cells(self) -> tuple[Floats, Floats]:
        """Their centres and their sides."""
        low, sides = self.volume.bounds_km[0], np.ptp(self.volume.bounds_km, axis=0)
        free = sides[sides > 0]
        side = (free.prod() / _FIRST_CELLS) ** (1 / max(free.size, 1))
        counts = np.clip(np.ceil(sides / side), 1, _FIRST_CELLS**0.5).astype(int)
        return low + (np.indices(counts).reshape(3, -1).T + 0.5) * sides / counts, sides / counts

    def locate(self, arrivals_s: Floats) -> Floats:
        """Return FIELDS for arrivals [(time, error), station]; NaN if too few are timed."""
        if np.isfinite(arrivals_s[0]).sum() < 3:
            return np.full(len(FIELDS), np.nan)
        return _summary(*self._robust_cells(arrivals_s))

    def by_layer(self, arrivals_s: Floats) -> Floats:
        """Return the probability of each of the box's LAYERS."""
        points_km, shares, sides_km = self._robust_cells(arrivals_s)
        top_km, bottom_km = self.volume.bounds_km[:, 2]
        edges_km = np.linspace(top_km, bottom_km, LAYERS + 1)[:, None]
        return np.diff(np.clip((edges_km - points_km[:, 2]) / sides_km[:, 2] + 0.5, 0, 1) @ shares)

    def _robust_cells(self, arrivals_s: Floats) -> tuple[Floats, ...]:
        """Return `_cells`, once more with less trust in any time that fits badly."""
        timed = np.isfinite(arrivals_s[0])
        times_s = (arrivals_s[0] - self.timing.delays_s)[timed]
        variances = arrivals_s[1, timed] ** 2 + self.timing.scatter_s**2
        points_km, shares, sides_km = self._cells(timed, times_s, variances)
        late_s = times_s - self.volume.trace(points_km[shares.argmax()])[0][timed]
        excess = (late_s - np.median(late_s)) ** 2 / variances / _OUTLIER_DEVIATIONS**2
        if excess.max() > 1:
            widened = variances * np.maximum(excess, 1) ** 2
            points_km, shares, sides_km = self._cells(timed, times_s, widened)
        return points_km, shares, sides_km

    def _cells(self, timed: Floats, times_s: Floats, variances: Floats) -> tuple[Floats, ...]:
        """Return the centres, probabilities and sides of cells that fill the box."""
        precision = np.linalg.inv(np.diag(variances) + self.timing.covariance[np.ix_(timed, timed)])
        common = precision.sum(1)
        precision -= np.outer(common, common) / common.sum()
        points_km, first_km = self._first_cells
        corners = np.array([*product(*[(-0.25, 0.25) if km else (0.0,) for km in first_km])])

        def weigh(points_km: Floats, scale: Floats) -> Floats:
            """Return [(log probability, the same as if anywhere in the cell were hit), cell]."""
            predicted_s, gradients = self.volume.trace(points_km)
            late_s = times_s - predicted_s[:, timed]
            misfit = np.maximum((late_s @ precision * late_s).sum(1), 0)
            across = gradients[:, timed].swapaxes(1, 2) * first_km[:, None] / 2
            room = np.sqrt(np.abs((across @ precision * across).sum((1, 2)))) * scale
            misfits = np.stack([misfit, np.maximum(np.sqrt(misfit) - room / 2, 0) ** 2])
            logs = -(_FREEDOM + times_s.size - 1) / 2 * np.log1p(misfits / _FREEDOM)
            if self.prior:
                logs += self.prior.log_density(self.volume, points_km, scale * first_km[2] / 2)
            return logs + np.log2(len(corners)) * np.log(scale)

        scale = np.ones(len(points_km))
        logs = weigh(points_km, scale)
        for _ in range(_ROUNDS):
            order = np.argsort(-logs[1], kind="stable")
            halved, left = order[:_HALVED], order[_HALVED:]
            new_km = points_km[halved, None] + corners * first_km * scale[halved, None, None]
            new_km, new_scale = new_km.reshape(-1, 3), np.repeat(scale[halved] / 2, len(corners))
            logs = np.hstack([logs[:, left], weigh(new_km, new_scale)])
            points_km, scale = (
                np.vstack([points_km[left], new_km]),
                np.append(scale[left], new_scale),
            )
        shares = np.exp(logs[0] - logs[0].max())
        return points_km, shares / shares.sum(), scale[:, None] * first_km


def ellipse(east_km: Floats, north_km: Floats, east_north_km2: Floats) -> tuple[Floats, ...]:
    """Return the long and the short half axis of error ellipses, and the long one's azimuth."""
    mean, half = (east_km**2 + north_km**2) / 2, (north_km**2 - east_km**2) / 2
    reach, azimuth = np.hypot(half, east_north_km2), np.arctan2(east_north_km2, half) / 2
    return np.sqrt(mean + reach), np.sqrt(np.maximum(mean - reach, 0)), np.degrees(azimuth) % 180


def _summary(points_km: Floats, shares: Floats, sides_km: Floats) -> Floats:
    """Return FIELDS: the mean of the likelier side, and errors that cover both sides."""

    def moments(weights: Floats, about_km: Floats | None = None) -> tuple[Floats, Floats]:
        weights = weights / weights.sum()
        centre_km = weights @ points_km if about_km is None else about_km
        offsets = points_km - centre_km
        return centre_km, (offsets.T * weights) @ offsets + np.diag(weights @ sides_km**2 / 12)

    mean_km, whole = moments(shares)
    variances, axes = np.linalg.eigh(whole[:2, :2])
    along = (points_km - mean_km)[:, :2] @ axes[:, 1] / np.sqrt(variances[1] + 1e-12)
    bars, edges = np.histogram(along, _BARS, (-4, 4), weights=shares)
    bars = gaussian_filter1d(bars, 1.0)
    rims = np.minimum(np.maximum.accumulate(bars), np.maximum.accumulate(bars[::-1])[::-1])
    dip = np.argmax(_DIP * rims - bars)
    side = along < edges[dip : dip + 2].mean()
    side = side if shares[side].sum() > 0.5 else ~side
    mirror = [np.nan] * 3
    if bars[dip] < _DIP * rims[dip] and shares[~side].sum() >= _LEAST_MIRROR:
        mirror = [*moments(shares * ~side)[0][:2], shares[~side].sum()]
    else:
        side[:] = True
    place_km, own = moments(shares * side)
    whole = moments(shares, place_km)[1]
    own_km = np.sqrt(np.linalg.eigvalsh(own[:2, :2])[1])
    place_km = np.clip(place_km, points_km.min(0), points_km.max(0))
    return np.array([*place_km, *np.sqrt(whole.diagonal()), whole[0, 1], own_km, *mirror])
