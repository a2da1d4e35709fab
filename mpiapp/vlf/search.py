"""Single VLF events: matched filtering with stacks, and a constrained grid search.

Maury et al. (2016), section 6. Only vertical components are used.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d

from mpiapp.base.arrays import Arrays, Floats, Ints, join_rows
from mpiapp.base.verdicts import first_fault
from mpiapp.earth import mechanism
from mpiapp.earth.geometry import LocalFrame, distance_km
from mpiapp.kernels.matched_filter import correlate
from mpiapp.vlf import inversion
from mpiapp.vlf.settings import SearchSettings, VlfSettings
from mpiapp.vlf.significance import LEAST_SCORE, MIRRORS
from mpiapp.vlf.synthetics import BASIS, Synthetics
from mpiapp.vlf.weights import Layout, noise_weights, peak

_STRONGEST_WAVE_KM_S = 3.3
_LEAST_SIGMAS = 3.5
_RAKE_RANGE_DEG = 25.0
_ANGLE_STEP_DEG = 5.0


@dataclass(frozen=True)
class Template:
    """The vertical components of one stack, and the source that was fitted to it."""

    name: str
    latitude: float
    longitude: float
    depths_km: tuple[float, ...]
    duration_s: float
    plane: mechanism.Plane
    sites: Ints
    distance_km: Floats
    """[site]: from the hypocentre."""
    moveouts: Ints
    """[site]: the first sample of each window, counted from the middle of the pulse."""
    windows: Floats
    """[variant, site, sample]: the stack, then any synthetics for places around it."""


def spaced_out(solutions: pd.DataFrame, spacing_km: float) -> list[int]:
    """Return the labels of the best fitting solutions that lie at least `spacing_km` apart."""
    left = solutions.sort_values("variance_reduction", ascending=False, kind="stable")
    chosen = []
    while len(left):
        best, left = left.iloc[0], left.iloc[1:]
        chosen.append(best.name)
        km = distance_km(best["latitude"], best["longitude"], left["latitude"], left["longitude"])
        left = left[km >= spacing_km]
    return sorted(chosen)


def square_grid(latitude: float, longitude: float, steps: int, step_km: float) -> Floats:
    """Return [(latitude, longitude), place] for `steps` steps to each side of a place."""
    offsets_km = step_km * np.mgrid[-steps : steps + 1, -steps : steps + 1].reshape(2, -1)
    return np.array(LocalFrame(latitude, longitude).to_degrees(*offsets_km))


def cut_windows(
    verticals: Floats, first_sample: int, km: Floats, rate_hz: float, template_s: float
) -> tuple[Ints, Floats]:
    """Return the first samples and the windows of [..., site, sample] around the largest waves."""
    width = min(round(template_s * rate_hz), verticals.shape[-1])
    starts = np.round(km / _STRONGEST_WAVE_KM_S * rate_hz).astype(int) - width // 2 - first_sample
    starts = np.clip(starts, 0, verticals.shape[-1] - width)
    sites = np.arange(km.size)[:, None]
    return starts + first_sample, verticals[..., sites, starts[:, None] + np.arange(width)]


def network_correlation(
    verticals: Floats, template: Template, device: str = "cpu"
) -> tuple[Floats, Ints]:
    """Return NCC of Maury et al. (2016), eq. 4, for the best variant, and its number of terms.

    A window that touches a gap, which is NaN, adds no term.
    """
    count, (variants, _, width) = verticals.shape[1], template.windows.shape
    total, terms = np.zeros((variants, count), np.float32), np.zeros(count, np.int16)
    for i, (site, moveout) in enumerate(zip(template.sites, template.moveouts, strict=True)):
        gaps = np.append(0, np.cumsum(np.isnan(verticals[site])))
        starts = np.arange(count) + moveout
        whole = (starts >= 0) & (starts + width <= count)
        whole[whole] = gaps[starts[whole] + width] == gaps[starts[whole]]
        if whole.any():
            trace, windows = np.nan_to_num(verticals[site, None]), template.windows[:, i, None]
            total += whole * correlate(trace, windows, np.full((variants, 1), moveout), device)
            terms += whole
    return total.max(axis=0), terms


def detect(total: Floats, terms: Ints, layout: Layout, settings: SearchSettings) -> Arrays:
    """Return the peaks of NCC [template, sample]; within a template's length only the best counts.

    With few stations the threshold rises to stay clear of the scatter that noise gives.
    """
    width = round(settings.template_s * layout.rate_hz)
    counted = np.maximum(terms, 1)
    sigmas = total * np.sqrt(layout.independent_samples(width) / counted)
    passes = (total >= settings.threshold * counted) & (terms >= settings.min_stations)
    sigmas = np.where(passes & (sigmas >= _LEAST_SIGMAS), sigmas, 0)
    samples = _peaks(sigmas.max(axis=0), width)
    rows = sigmas[:, samples].argmax(axis=0)
    return {
        "sample": samples,
        "template": rows,
        "correlation": total[rows, samples] / terms[rows, samples],
    }


def mirrored_peaks(scores: Floats, width: int) -> Arrays:
    """Return the peaks of scores [template, forwards backwards, polarity, sample] in the mirrors.

    `mirror` counts from 1 in MIRRORS. Their correlation is not asked for, so more of them pass.
    """
    parts = []
    for mirror, (direction, polarity) in enumerate(MIRRORS, 1):
        own = scores[:, int(direction < 0), int(polarity < 0)]
        samples = _peaks(np.where(own.max(axis=0) >= LEAST_SCORE, own.max(axis=0), 0), width)
        parts.append(
            {
                "sample": samples,
                "template": own[:, samples].argmax(axis=0),
                "correlation": np.full(samples.size, np.nan),
                "score": own[:, samples].max(axis=0),
                "mirror": np.full(samples.size, mirror),
            }
        )
    return join_rows(parts)


def _peaks(values: Floats, width: int) -> Ints:
    samples = np.flatnonzero((values > 0) & (values == maximum_filter1d(values, 2 * width + 1)))
    return samples[np.diff(samples, prepend=-width - 1) > width]


def trial_planes(plane: mechanism.Plane, settings: SearchSettings) -> Floats:
    """Return [trial, (strike, dip, rake)]: from the settings, or around a stack's plane."""
    strike = plane[0] if settings.strike_deg is None else settings.strike_deg % 360
    planes = []
    for dip in settings.dips_deg or (plane[1],):
        if settings.slip_azimuth_deg:
            first, last = settings.slip_azimuth_deg
            azimuths = np.linspace(first, last, int(np.ceil((last - first) / _ANGLE_STEP_DEG)) + 1)
            rakes = mechanism.rake_towards(strike, dip, azimuths)
        else:
            same_slip = mechanism.rake_towards(strike, dip, mechanism.slip_azimuth_deg(*plane))
            turns = np.arange(-_RAKE_RANGE_DEG, _RAKE_RANGE_DEG + 1, _ANGLE_STEP_DEG)
            rakes = turns + (plane[2] if (strike, dip) == plane[:2] else same_slip)
        planes += [(strike, dip, (rake + 180) % 360 - 180) for rake in rakes]
    return np.array(planes)


class SlipSearch:
    """The grid of places, depths, delays and slip directions around one template."""

    def __init__(
        self,
        template: Template,
        stations: pd.DataFrame,
        synthetics: Synthetics,
        settings: VlfSettings,
    ) -> None:
        self._settings, self._layout, self._margin = settings, synthetics.layout, synthetics.margin
        self._template = template
        steps = int(settings.search.radius_km / settings.search.step_km + 1e-9)
        places = square_grid(template.latitude, template.longitude, steps, settings.search.step_km)
        self._nodes = [(*place, depth_km) for depth_km in template.depths_km for place in places.T]
        self._planes = trial_planes(template.plane, settings.search)
        self._coefficients = mechanism.double_couple(*self._planes.T) @ np.linalg.pinv(BASIS)
        delay = round(settings.max_delay_s * settings.rate_hz)
        self._lags = np.arange(-delay, delay + 1)
        self._windows = self._layout.windows(template.distance_km)[:, 0]
        sites = stations.iloc[template.sites]
        by_depth = [
            synthetics.of_step(places[0], places[1], z, sites)[:, :, 0].copy()
            for z in template.depths_km
        ]
        self._greens = synthetics.spread(
            np.concatenate(by_depth).swapaxes(0, 1), template.duration_s
        )
        masks = inversion.at_lags(self._windows, self._margin, self._lags)
        self._gram = np.stack(
            [inversion.gram_matrices(*pair) for pair in zip(self._greens, masks, strict=True)]
        )

    def fit(self, verticals: Floats, after: Floats) -> Arrays:
        """Return the best source for records [site, sample] of the layout and those after."""
        layout, search = self._layout, self._settings.search
        before, signal = layout.split(verticals.astype(float))
        signal = np.where(self._windows, signal, 0)
        levels = np.where(np.isnan(signal).any(axis=1), np.nan, peak(before))
        weights = noise_weights(levels[:, None], self._settings.max_noise_ratio)[:, 0]
        used = weights > 0
        if used.sum() < search.min_stations:
            return {"stations": used.sum(), "status": np.array("too few usable stations")}
        signal[~used] = 0
        placed = inversion.at_lags(weights[:, None] ** 2 * signal, self._margin, self._lags)
        by_site = self._greens.reshape(len(placed), -1, placed.shape[1]) @ placed
        projection = by_site.sum(axis=0).reshape(len(self._nodes), len(BASIS), -1)
        overlap = np.swapaxes(projection, 1, 2) @ self._coefficients.T
        gram = np.tensordot(weights**2, self._gram, 1)
        power = np.sum(self._coefficients.T * (gram @ self._coefficients.T), axis=-2)
        # A negative moment would be slip in the opposite direction.
        explained = np.maximum(overlap, 0) ** 2 / power
        best = node, lag, plane = np.unravel_index(explained.argmax(), explained.shape)
        moment_nm = abs(overlap[best]) / power[best]
        energy = np.sum((weights[:, None] * signal) ** 2)
        reduction, samples = 100 * explained[best] / energy, self._windows[used].sum()
        around = weights[used, None] * np.hstack([before[:, -after.shape[1] :], after])[used]
        snr = np.sqrt(energy / samples / np.nanmean(around**2)) if np.isfinite(around).any() else 0
        faults = {
            "variance reduction too low": reduction < search.min_variance_reduction,
            "no louder than its surroundings": snr < search.min_snr,
        }
        first = self._margin - self._lags[lag]
        fitted = moment_nm * self._coefficients[plane] @ self._greens[:, node]
        fitted = fitted[:, first : first + signal.shape[1]]
        clearest = (weights * peak(fitted)).argmax()
        values = {
            **dict(zip(("latitude", "longitude", "depth_km"), self._nodes[node], strict=True)),
            "magnitude": mechanism.magnitude_from_moment(moment_nm),
            "slip_azimuth_deg": mechanism.slip_azimuth_deg(*self._planes[plane]),
            **dict(zip(("strike", "dip", "rake"), self._planes[plane], strict=True)),
            "moment_nm": moment_nm,
            "variance_reduction": reduction,
            "snr": snr,
            "stations": used.sum(),
            "peak_m_s": np.median(peak(signal[used])),
            "status": first_fault(faults),
            "lag": self._lags[lag],
            "site": self._template.sites[clearest],
            "observed": np.append(verticals[clearest], after[clearest]),
            "fitted": fitted[clearest],
        }
        return {name: np.asarray(value) for name, value in values.items()}
