"""Attenuation under the stations, exp(-pi kappa f), from the spectra of many events.

Differences between stations are well resolved, because all record the same corners. What they
share looks much like a lower corner, and only the bend of Brune's spectrum tells the two apart. So
each shared value is tried, and those that the stations do not clearly reject bound the stress drop.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from mpiapp.base.arrays import Arrays, Floats, Ints
from mpiapp.source import brune
from mpiapp.source.parameters import Fitting, weighted_medians
from mpiapp.source.paths import Synthetics
from mpiapp.source.spectra import Analysis, peak_position

FEWEST_EVENTS = 8
MOST_EVENTS = 64
RESOLVED_FACTOR = 1.5
_SHARED_S = np.arange(0, 0.0601, 0.005)
_ROUNDS = 6
_CONFIDENCE = 0.99
_LEAST_EFFECT = 0.1
_PRIOR_S = 0.05
# What the synthetics get wrong on a path passes for kappa, however many events there are.
_PATH_ERROR_S = 0.003
# Near the critical angle a converted wave beats against S, and a path errs by far more.
_ODD_PATH_S = 0.01


@dataclass(frozen=True)
class Sites:
    """What the spectra say of the attenuation under the stations."""

    kappas_s: Floats
    """[station]: what is allowed for, beyond source.kappa_s."""
    errors_s: Floats
    """Of the differences between stations; NaN where nothing was estimated."""
    trials: pd.DataFrame
    """For each mean kappa_s: the median corner_hz and stress_drop_ratio, allowed and adopted."""


def matters(analysis: Analysis) -> bool:
    """Return whether the band reaches high enough for a site's attenuation to show."""
    return bool(np.pi * _SHARED_S[-1] * analysis.band_hz[1] > _LEAST_EFFECT)


def fit_sites(synthetics: Synthetics, channels: Arrays, given_s: Floats | None) -> Sites:
    """Return the stations' terms. Given ones stay, and are only put to the test."""
    count, analysis = synthetics.paths.distance_km.shape[1], synthetics.analysis
    fitting = Fitting.of(replace(synthetics, kappas_s=None), channels)
    paths = channels["family"].astype(np.int64) * 3 * count + channels["channel"]
    spectra = _Spectra(fitting, channels["channel"] // 3, count, paths)
    heard = np.bincount(spectra.station, fitting.weights, count) > 1e-3
    estimated = given_s is None and fitting.starts.size >= FEWEST_EVENTS
    start_s, errors_s = np.zeros(count) if given_s is None else given_s, np.full(count, np.nan)
    if estimated:
        start_s, errors_s = spectra.differences(heard)
        # No site adds energy, so the mean is at least what the clearest station lies below it.
        start_s = start_s + max(np.max(-(start_s + 2 * errors_s)[heard]), 0)
    misfits, corners_hz, drops = zip(*(spectra.judge(start_s + s) for s in _SHARED_S), strict=True)
    by_station = np.array(misfits)[:, heard]
    best = int(by_station.sum(1).argmin())
    worse = by_station - by_station[best]
    freedom = max(heard.sum() - 1, 1)
    # Stations count as the independent samples: each has its own errors of path and mechanism.
    margin = stdtrit(freedom, _CONFIDENCE) * worse.std(1) / np.sqrt(freedom)
    allowed = (worse.mean(1) <= margin) | (heard.sum() < 3)
    # No attenuation is assumed until it is rejected. After that, the least allowed would be biased.
    attenuates = not allowed[0] or start_s[heard].mean() > _PATH_ERROR_S
    adopted = best if estimated and attenuates else 0
    trials = pd.DataFrame(
        {
            "kappa_s": analysis.attenuation.kappa_s + start_s[heard].mean() + _SHARED_S,
            "corner_hz": np.median(corners_hz, axis=1),
            "stress_drop_ratio": np.median(np.array(drops) / drops[adopted], axis=1),
            "allowed": allowed,
            "adopted": np.arange(_SHARED_S.size) == adopted,
        }
    )
    _, bare_hz, bare_drops = spectra.judge(np.full(count, -analysis.attenuation.kappa_s))
    if trials["kappa_s"][0] > 0:
        bare = 0.0, np.median(bare_hz), np.median(bare_drops / drops[adopted]), False, False
        trials = pd.concat(
            [pd.DataFrame([bare], columns=trials.columns), trials], ignore_index=True
        )
    return Sites(start_s + _SHARED_S[adopted], np.where(heard, errors_s, np.nan), trials)


def verdict(trials: pd.DataFrame, given: bool) -> list[str]:
    """Return what the site terms do to the corner, and whether the stress drop is resolved."""
    notes, bare, adopted = [], trials.iloc[0], trials[trials["adopted"]].iloc[0]
    if bare["stress_drop_ratio"] < 1 / 1.1:
        notes.append(
            f"attenuation under the stations ({'given' if given else 'estimated'}, mean kappa "
            f"{adopted['kappa_s']:.3f} s) raises the median corner from {bare['corner_hz']:.2f} to "
            f"{adopted['corner_hz']:.2f} Hz, and stress drops {1 / bare['stress_drop_ratio']:.1f} "
            "times"
        )
    allowed = trials[trials["allowed"]]
    low, high = allowed["stress_drop_ratio"].agg(["min", "max"])
    # A given value is trusted unless the spectra reject it.
    unbounded = trials["allowed"].iloc[-1] and not given
    if unbounded or (low if given else max(high, 1 / low)) > RESOLVED_FACTOR:
        notes.append(
            f"the stress drop is unresolved: the spectra allow a mean kappa from "
            f"{allowed['kappa_s'].min():z.3f} to {allowed['kappa_s'].max():.3f} s"
            f"{' or more' if unbounded else ''}, which makes it "
            f"{low:.1f} to {high:.1f} times the catalog's; "
            f"{'check' if given else 'if you know kappa, set'} source.kappa_s or source.sites"
        )
    return notes


@dataclass(frozen=True)
class _Spectra:
    fitting: Fitting
    station: Ints
    count: int
    path: Ints
    """One number for the channels that share a family and a component."""

    def _fit(self, kappas_s: Floats) -> tuple[Floats, Floats, Floats]:
        """Return models, each channel's misfit at its event's best corner, and that trial."""
        fitting = self.fitting
        loss = np.exp(-2 * np.pi * kappas_s[self.station, None] * fitting.frequencies_hz)
        models, misfit = brune.fit_levels(*fitting.powers, fitting.trials.power * loss[:, None])
        positions = peak_position(
            -np.add.reduceat(fitting.weights[:, None] * misfit, fitting.starts)
        )
        at = positions[fitting.owner]
        middle = np.clip(np.rint(at).astype(int), 1, misfit.shape[1] - 2)
        x, rows = at - middle, np.arange(at.size)[:, None]
        parabola = np.stack([x * (x - 1) / 2, 1 - x**2, x * (x + 1) / 2], 1)
        around = rows, middle[:, None] + [-1, 0, 1]
        model = np.exp((parabola[..., None] * np.log(models[around])).sum(1))
        return model, (parabola * misfit[around]).sum(1), positions

    def differences(self, heard: Floats) -> tuple[Floats, Floats]:
        """Return each station's kappa less the mean, and its standard error (Fisher scoring)."""
        fitting, kappas_s = self.fitting, np.zeros(self.count)
        power, noise = fitting.powers
        _, first, path = np.unique(self.path, return_index=True, return_inverse=True)

        def by_station(values: Floats) -> Floats:
            return np.bincount(self.station[first], values, self.count)

        for _ in range(_ROUNDS):
            model, misfit, _ = self._fit(kappas_s)
            share = np.maximum(1 - noise / model, 1e-6)
            # Each channel's level is free, so only the slope about its mean frequency counts.
            mean_hz = (share**2 @ fitting.frequencies_hz / (share**2).sum(1))[:, None]
            slope = -2 * np.pi * share * (fitting.frequencies_hz - mean_hz)
            weights = fitting.weights / np.exp(misfit) / 2
            pulls = np.bincount(path, weights * (slope * (power / model - 1)).sum(1))
            stiffness = np.bincount(path, weights * (slope**2).sum(1)) + 1e-30
            trust = 1 / (1 + pulls**2 / (stiffness + (stiffness * _ODD_PATH_S) ** 2))
            kappas_s += by_station(trust * pulls) / (by_station(trust * stiffness) + _PRIOR_S**-2)
            kappas_s = heard * (kappas_s - kappas_s[heard].mean())
        # Paths are the independent samples, since all events of a family repeat their errors.
        scatter, total = (by_station(sums) + _PRIOR_S**-2 for sums in (pulls**2, stiffness))
        return kappas_s, np.hypot(np.sqrt(scatter) / total, _PATH_ERROR_S)

    def judge(self, kappas_s: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each station's misfit, and each event's corner and moment x corner^3."""
        fitting, analysis = self.fitting, self.fitting.analysis
        _, misfit, positions = self._fit(kappas_s)
        corners_hz = brune.corner_at(analysis, positions)
        gain = np.exp(np.pi * kappas_s[self.station] * np.mean(analysis.plateau_hz))
        moments_nm = weighted_medians(
            gain * fitting.moments_nm(corners_hz), fitting.weights, fitting.owner
        )
        by_station = np.bincount(self.station, fitting.weights * misfit, self.count)
        return by_station, corners_hz, moments_nm * corners_hz**3
