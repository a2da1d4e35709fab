"""Least squares on differential times (Maury et al. 2016, section 3)."""

import numpy as np

from mpiapp.base.arrays import Floats
from mpiapp.tremor.location import (
    LEAST_TIMING_ERROR_S,
    Location,
    Response,
    Rules,
    channel_shares,
    within_box,
)
from mpiapp.tremor.pairs import Window
from mpiapp.tremor.rays import RayTable
from mpiapp.tremor.search import Curves, climb, scan, summits

_MOST_ROUNDS = 10
# Three standard deviations of a Gaussian, in median absolute residuals.
_OUTLIER_MEDIANS = 4.45
_OUTLIER_LIMITS_S = (1.0, 10.0)


def locate_by_delays(volume: RayTable, window: Window, rules: Rules) -> list[Location]:
    """Return the source, if any, that best fits the lags of a window's correlation peaks.

    The coarse search minimizes absolute residuals, so that a wrong peak does not lead it astray.
    """
    timed = ~np.isnan(window.delay_s)
    if not rules.met_by(window, timed):
        return []
    lags = np.arange(window.curves.shape[1]) - window.curves.shape[1] // 2
    misfit_s = lags / window.rate_hz - window.delay_s[:, None]
    absolute = Curves.by_link(window, -np.abs(misfit_s), timed.astype(float))
    point = summits(volume, scan(volume, *absolute, favour_near=False), 1)[0]
    pairs = np.zeros_like(timed)
    for _ in range(_MOST_ROUNDS):
        residual_s = window.delay_s - np.diff(volume.trace(point)[0][window.ends])[:, 0]
        limit_s = np.clip(
            _OUTLIER_MEDIANS * np.median(np.abs(residual_s[timed])), *_OUTLIER_LIMITS_S
        )
        inliers = np.abs(residual_s) <= limit_s
        if not rules.met_by(window, inliers):
            return []
        if np.array_equal(inliers, pairs):
            break
        pairs = inliers
        point = climb(volume, *Curves.by_link(window, -(misfit_s**2), pairs.astype(float)), point)
    error_km = _errors_km(
        Response.at(volume, window, pairs.astype(float), point), residual_s[pairs]
    )
    found = Curves(window.curves, window.ends, window.rate_hz).at(volume.trace(point)[0])
    return [
        Location(
            point,
            within_box(volume, error_km),
            float(found[pairs].mean()),
            channel_shares(volume, window, pairs, np.ones(window.station.size)),
            int(pairs.sum()),
            window.sites_in(pairs),
        )
    ]


def _errors_km(response: Response, residual_s: Floats) -> Floats:
    """Return the roots of the model covariance's diagonal, with both variances from the residuals.

    What timing errors at the sites cannot explain is the pairs' own; the rest is the sites'.
    """
    timing_s, _, rank, _ = np.linalg.lstsq(response.incidence, residual_s, rcond=None)
    explained = response.incidence @ timing_s
    pair_variance = np.square(residual_s - explained).sum() / max(residual_s.size - rank, 1)
    excess = np.square(explained).sum() - pair_variance * response.freedom
    site_s = np.sqrt(max(excess, 0) / max(np.square(response.leftovers).sum(), 1))
    site_s = max(site_s * response.student_factor(), LEAST_TIMING_ERROR_S)
    return response.errors_km(site_s, np.sqrt(pair_variance))
