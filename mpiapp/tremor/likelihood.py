"""Maximum-likelihood envelope correlation (Plata-Martinez et al. 2021, eqs. 1 to 3)."""

from dataclasses import dataclass

import numpy as np

from mpiapp.arrays import Bools, Floats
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

_MOST_STARTS = 8
_MOST_ROUNDS = 10
_SAME_SUMMIT_KM = 1.0
# Keeps one noise-free channel from taking all the weight.
_LEAST_VARIANCE = 0.01


@dataclass(frozen=True)
class _Fit:
    point_km: Floats
    pairs: Bools
    weights: Floats
    """One over each channel's error variance."""
    found: Floats
    """Each pair's correlation at the predicted lag."""

    def pair_weights(self, window: Window) -> Floats:
        return self.weights[window.channels].prod(1) * self.pairs


def locate_by_likelihood(
    volume: Volume,
    window: Window,
    rules: Rules,
    random: np.random.Generator,
    bootstraps: int,
    resample_pairs: bool = False,
) -> list[Location]:
    """Return every source of a window: each local maximum of eq. 3 that has pairs of its own."""
    every = np.ones(len(window.channels), bool)
    if not rules.met_by(window, every):
        return []
    curves, counts = Curves.by_link(window, window.curves, every.astype(float))
    reached: list[Floats] = []
    fits = []
    for start in summits(volume, scan(volume, curves, counts, favour_near=True), _MOST_STARTS):
        near = volume.distances_km(start) ** -2.0
        point = climb(volume, curves, counts * near[curves.ends].prod(1), start)
        if all(np.linalg.norm(point - other) > _SAME_SUMMIT_KM for other in reached):
            reached.append(point)
            if fit := _drop_outliers(volume, window, rules, point):
                fits.append(fit)
    explained = ~every
    sources = []
    for fit in sorted(fits, key=lambda fit: -fit.found[fit.pairs].sum()):
        # A side lobe of a stronger source rests on the pairs that the stronger one explains.
        own = fit.pairs & ~explained
        if 2 * own.sum() <= fit.pairs.sum() or not rules.met_by(window, own):
            continue
        explained |= fit.pairs
        weights = fit.pair_weights(window)
        spread_km = _bootstrap(volume, window, fit, random, bootstraps, resample_pairs)
        least_km = (
            LEAST_TIMING_ERROR_S * timing_sensitivity(volume, window, weights, fit.point_km)[0]
        )
        sources.append(
            Location(
                fit.point_km,
                within_box(
                    volume, spread_km if resample_pairs else np.maximum(spread_km, least_km)
                ),
                float(np.average(fit.found, weights=weights)),
                channel_shares(volume, window, fit.pairs, fit.weights),
                int(fit.pairs.sum()),
                window.sites_in(fit.pairs),
            )
        )
    return sources


def _drop_outliers(volume: Volume, window: Window, rules: Rules, point: Floats) -> _Fit | None:
    """Reweight, drop what does not fit and climb again, until the same pairs remain."""
    curves = Curves(window.curves, window.ends, window.rate_hz)
    weights = volume.distances_km(point)[window.station] ** -2.0
    fit = None
    for _ in range(_MOST_ROUNDS):
        times_s = volume.trace(point)[0]
        found = curves.at(times_s)
        pairs = found > rules.min_correlation
        if not rules.met_by(window, pairs):
            return None
        weights = weights * (np.bincount(window.channels[pairs].ravel(), None, weights.size) > 0)
        similarity, variance = _against_template(window, times_s, weights)
        alike = similarity >= rules.min_template_correlation
        pairs &= alike[window.channels].all(1)
        if not rules.met_by(window, pairs):
            return None
        if fit and np.array_equal(pairs, fit.pairs):
            break
        weights = alike / np.maximum(variance, _LEAST_VARIANCE)
        fit = _Fit(point, pairs, weights, found)
        point = climb(
            volume, *Curves.by_link(window, window.curves, fit.pair_weights(window)), point
        )
    assert fit
    return _Fit(point, fit.pairs, fit.weights, curves.at(volume.trace(point)[0]))


def _against_template(window: Window, times_s: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return each channel's correlation with the mean envelope of eq. 2, and its residual variance.

    The mean leaves out the channel's own site, or a heavy channel would vouch for itself.
    """
    size = window.traces.shape[1]
    whole, part = np.divmod(times_s[window.station, None] * window.rate_hz, 1)
    places = (np.arange(size + 1) + whole.astype(int)) % size
    moved = np.take_along_axis(window.traces, places, 1)
    aligned = moved[:, :-1] * (1 - part) + moved[:, 1:] * part
    others = weights * (window.site[:, None] != window.site)
    templates = others / np.maximum(others.sum(1, keepdims=True), 1e-300) @ aligned
    norms = np.linalg.norm(aligned, axis=1) * np.linalg.norm(templates, axis=1)
    similarity = (aligned * templates).sum(1) / np.maximum(norms, 1e-300)
    return similarity, np.square(aligned - templates).sum(1)


def _bootstrap(
    volume: Volume,
    window: Window,
    fit: _Fit,
    random: np.random.Generator,
    count: int,
    resample_pairs: bool,
) -> Floats:
    """Return the standard errors of a fit; NaN with no resamplings.

    Sites get random exponential weights (the Bayesian bootstrap): drawn with replacement, a small
    network would often be left with too few to locate anything.
    """
    if not count:
        return np.full(3, np.nan)
    weights = fit.pair_weights(window)
    if resample_pairs:
        curves = Curves(window.curves[fit.pairs], window.ends[fit.pairs], window.rate_hz)
        size = len(curves.ends)
        draws = weights[fit.pairs] * random.multinomial(size, np.full(size, 1 / size), count)
        inflation = 1.0
    else:
        curves, weights = Curves.by_link(window, window.curves, weights)
        site = np.zeros(len(volume.stations_km), int)
        site[window.station] = window.site
        luck = random.exponential(size=(count, site.size))
        draws = weights * luck[:, site[curves.ends]].prod(-1)
        # Residuals are smaller than errors by what the fit absorbs: place and origin time.
        sites = window.sites_in(fit.pairs)
        unknowns = 1 + np.count_nonzero(np.ptp(volume.bounds_km, axis=0))
        inflation = (sites + 1) / max(sites - unknowns, 1)
    moves_km = climb(volume, curves, draws, fit.point_km) - fit.point_km
    return np.sqrt(inflation * np.square(moves_km).mean(0))
