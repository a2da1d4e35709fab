"""Least squares on differential times (Maury et al. 2016, section 3)."""

import numpy as np

from mpiapp.tremor.location import (
    LEAST_TIMING_ERROR_S,
    Location,
    Rules,
    channel_shares,
    timing_sensitivity,
    within_box,
)
from mpiapp.tremor.pairs import Window
from mpiapp.tremor.search import Curves, climb, scan, summits
from mpiapp.tremor.volume import Volume

_MOST_ROUNDS = 10
# Three standard deviations of a Gaussian, in median absolute residuals.
_OUTLIER_MEDIANS = 4.45
_OUTLIER_LIMITS_S = (1.0, 5.0)


def locate_by_delays(volume: Volume, window: Window, rules: Rules) -> list[Location]:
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
    error_km, expected = timing_sensitivity(volume, window, pairs.astype(float), point)
    timing_s = np.sqrt(np.square(residual_s[pairs]).sum() / max(expected, 1.0))
    found = Curves(window.curves, window.ends, window.rate_hz).at(volume.trace(point)[0])
    return [
        Location(
            point,
            within_box(volume, error_km * max(timing_s, LEAST_TIMING_ERROR_S)),
            float(found[pairs].mean()),
            channel_shares(volume, window, pairs, np.ones(window.station.size)),
            int(pairs.sum()),
            window.sites_in(pairs),
        )
    ]
