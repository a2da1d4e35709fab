"""Maximum-likelihood envelope correlation (Plata-Martinez et al. 2021, eqs. 1 to 3)."""

from dataclasses import dataclass

import numpy as np

from mpiapp.base.arrays import Bools, Floats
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

_MOST_STARTS = 8
_MOST_ROUNDS = 10
_SAME_SUMMIT_KM = 1.0
_DISTANT_KM = 40.0
_CLEARLY_BETTER = 0.02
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
    volume: RayTable,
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
    return [
        Location(
            fit.point_km,
            within_box(volume, _bootstrap(volume, window, fit, random, bootstraps, resample_pairs)),
            float(np.average(fit.found, weights=fit.pair_weights(window))),
            channel_shares(volume, window, fit.pairs, fit.weights),
            int(fit.pairs.sum()),
            window.sites_in(fit.pairs),
        )
        for fit in _distinct(window, rules, fits)
    ]


def _distinct(window: Window, rules: Rules, fits: list[_Fit]) -> list[_Fit]:
    """Return the fits that are sources, strongest first, without their side lobes.

    A further source must rest on pairs of its own: those that no stronger source explains, or that
    only a distant one does, and less well.
    """
    sources: list[_Fit] = []
    for fit in sorted(fits, key=lambda fit: -fit.found[fit.pairs].sum()):
        own = fit.pairs.copy()
        for other in sources:
            distant = np.hypot(*(fit.point_km - other.point_km)[:2]) > _DISTANT_KM
            better = distant & (fit.found > other.found + _CLEARLY_BETTER)
            own &= better | (other.found <= rules.min_correlation)
        weights = fit.pair_weights(window)
        if rules.met_by(window, own) and weights[own].sum() > weights.sum() / 2:
            sources.append(fit)
    return sources


def _drop_outliers(volume: RayTable, window: Window, rules: Rules, point: Floats) -> _Fit | None:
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
    volume: RayTable,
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

    def spread_km(curves: Curves, draws: Floats) -> Floats:
        return np.sqrt(np.square(climb(volume, curves, draws, fit.point_km) - fit.point_km).mean(0))

    if resample_pairs:
        size = fit.pairs.sum()
        draws = weights[fit.pairs] * random.multinomial(size, np.full(size, 1 / size), count)
        return spread_km(
            Curves(window.curves[fit.pairs], window.ends[fit.pairs], window.rate_hz), draws
        )
    curves, link_weights = Curves.by_link(window, window.curves, weights)
    site = np.zeros(len(volume.stations_km), int)
    site[window.station] = window.site
    luck = random.exponential(size=(count, site.size))
    spread = spread_km(curves, link_weights * luck[:, site[curves.ends]].prod(-1))
    response = Response.at(volume, window, weights, fit.point_km)
    widened = spread * _shrinkage(response) * response.student_factor()
    return np.maximum(widened, response.errors_km(LEAST_TIMING_ERROR_S))


def _shrinkage(response: Response) -> Floats:
    """Return, for each axis, the true error over the bootstrap's, were the problem linear.

    The bootstrap sees residuals, and the sites that matter most keep the least of their errors.
    """
    sites = response.incidence.shape[1]
    kept = np.square(np.linalg.lstsq(response.incidence, response.leftovers, rcond=None)[0]).sum(1)
    influence = np.square(response.moves) + 1e-300
    return np.sqrt((1 + 1 / sites) / np.maximum(influence @ kept / influence.sum(1), 1 / sites))
