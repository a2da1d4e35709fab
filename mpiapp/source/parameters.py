"""From the channels of each event to its moment, corners and stress drop (sections 4 and 5.3)."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Bools, Floats, Ints, take_fields
from mpiapp.earth.mechanism import magnitude_from_moment
from mpiapp.signal.statistics import MAD_TO_DEVIATION
from mpiapp.source import brune
from mpiapp.source.paths import Synthetics
from mpiapp.source.spectra import Analysis, peak_position, plateau, velocity_spectrum_maximum

ESTIMATORS = {
    "mvs": "Maximum of the velocity spectrum",
    "mif": "Mean instantaneous frequency",
    "brune": "Brune fit",
}
NUMBERS = (
    "moment_nm",
    "magnitude_std",
    "moment_plateau_nm",
    *(f"corner_{name}{kind}_hz" for name in ESTIMATORS for kind in ("", "_std")),
)
_MOST_NOISE_SHARE = 0.75
_WEIGHT_ITERATIONS = 3
_GLITCH_POWER_RATIO = 25.0
_LEAST_WEIGHT = 1e-6


def event_starts(events: Ints) -> Ints:
    """Return the first row of each run of equal event numbers."""
    return np.flatnonzero(np.diff(events, prepend=-1))


@dataclass(frozen=True)
class Fitting:
    """The channels of some events, event by event, ready for the Brune fit."""

    analysis: Analysis
    starts: Ints
    owner: Ints
    """The event of each channel, counted from 0."""
    trials: brune.Trials
    flat: Floats
    """The plateau of 1 N m with no corner."""
    signal: Floats
    """The observed plateau without its noise."""
    weights: Floats
    powers: tuple[Floats, Floats]

    @classmethod
    def of(cls, synthetics: Synthetics, channels: Arrays) -> Self:
        """Return it for the channels that `estimate` takes."""
        analysis, starts = synthetics.analysis, event_starts(channels["event"])
        owner = np.repeat(np.arange(starts.size), np.diff(starts, append=channels["event"].size))
        pairs = np.stack([channels["family"], channels["channel"]])
        distinct, shared = np.unique(pairs, axis=1, return_inverse=True)
        transforms, shared = synthetics.transforms(*distinct), shared.reshape(-1)
        trials = take_fields(brune.Trials.of(analysis, transforms), shared)
        flat = plateau(analysis, transforms)[shared]
        noise_share = _noise_share(analysis, channels)
        signal = channels["plateau"] * np.sqrt(1 - np.minimum(noise_share, _MOST_NOISE_SHARE))
        noise = channels["plateau"] ** 2 * noise_share
        weights = _weights(signal, flat, noise, channels["passes"], owner)
        powers = fitted_powers(analysis, channels)
        return cls(analysis, starts, owner, trials, flat, signal, weights, powers)

    @property
    def frequencies_hz(self) -> Floats:
        """Those of the fit."""
        return self.analysis.frequencies_hz[brune.fitted_frequencies(self.analysis)]

    def moments_nm(self, corners_hz: Floats) -> Floats:
        """Return each channel's moment, for the events' corners."""
        # A corner below the band is not trusted, which leaves the moment a lower bound.
        assumed_hz = np.maximum(corners_hz, self.analysis.band_hz[0])[self.owner]
        return self.signal / brune.at_corner(self.analysis, self.trials.plateau, assumed_hz)


def estimate(synthetics: Synthetics, channels: Arrays) -> Arrays:
    """Return event, channels, corner_status and NUMBERS, with one row an event.

    `channels` holds event, family, channel and passes with what `spectra.measure` gives, event by
    event. The paper's measures use the channels that pass. The Brune fit and the corrected moment
    weigh all of them: choosing channels by how they look would favour swells of the noise.
    """
    analysis, fitting = synthetics.analysis, Fitting.of(synthetics, channels)
    starts, owner, weights = fitting.starts, fitting.owner, fitting.weights
    _, misfit = brune.fit_levels(*fitting.powers, fitting.trials.power)
    corners_hz, status = brune.best_corners(analysis, misfit, weights, starts)
    moments_nm = fitting.moments_nm(corners_hz)
    mvs_hz, mif_hz = _corners_under_sites(synthetics, channels)
    deviations = np.log(brune.corner_at(analysis, peak_position(-misfit)) / corners_hz[owner])
    by_event = pd.DataFrame(
        {
            "plateau": channels["plateau"] / fitting.flat,
            "magnitude": magnitude_from_moment(moments_nm),
            "mvs": mvs_hz,
            "mif": mif_hz,
        }
    )
    by_event.loc[~channels["passes"]] = np.nan
    median, std = by_event.groupby(owner).median(), by_event.groupby(owner).std()
    spread = MAD_TO_DEVIATION * weighted_medians(np.abs(deviations), weights, owner)
    brune_hz = np.where(status == brune.RESOLVED, corners_hz, np.nan)
    found = {
        "event": channels["event"][starts],
        "channels": np.add.reduceat(channels["passes"].astype(int), starts),
        "corner_status": status,
        "moment_nm": weighted_medians(moments_nm, weights, owner),
        "magnitude_std": std["magnitude"],
        "moment_plateau_nm": median["plateau"],
        "corner_mvs_hz": median["mvs"],
        "corner_mvs_std_hz": std["mvs"],
        "corner_mif_hz": median["mif"],
        "corner_mif_std_hz": std["mif"],
        "corner_brune_hz": brune_hz,
        "corner_brune_std_hz": np.where(np.bincount(owner) > 1, spread * brune_hz, np.nan),
    }
    return {name: np.asarray(values) for name, values in found.items()}


def fitted_powers(analysis: Analysis, channels: Arrays) -> tuple[Floats, Floats]:
    """Return the power of the S window and of the noise at the frequencies of the Brune fit."""
    fitted = brune.fitted_frequencies(analysis)
    power, noise = (channels[name][:, fitted].astype(float) ** 2 for name in ("spectrum", "noise"))
    return power, noise


def stress_drop_pa(moment_nm: Any, corner_hz: Any, vs_km_s: Any, radius_factor: float) -> Floats:
    """Return 7 M0 / (16 r^3) for a circular crack of radius factor x Vs / corner (eqs. 11, 12)."""
    return 7 / 16 * moment_nm / (radius_factor * 1000 * vs_km_s / corner_hz) ** 3


def weighted_medians(values: Floats, weights: Floats, groups: Ints) -> Floats:
    """Return the median of each group, numbered from 0; with equal weights, the usual one."""
    order = np.lexsort((values, groups))
    shares = (weights / np.bincount(groups, weights)[groups])[order]
    # Each group's shares add up to 1, so its median lies at its number plus a half.
    halves = np.arange(groups.max() + 1) + 0.5
    return np.interp(halves, np.cumsum(shares) - shares / 2, values[order])


def _corners_under_sites(synthetics: Synthetics, channels: Arrays) -> tuple[Floats, Floats]:
    """Return MVS and MIF without the stations' own attenuation; MIF moves as the centroid does."""
    if synthetics.kappas_s is None:
        return channels["corner_mvs_hz"], channels["corner_mif_hz"]
    analysis, power = synthetics.analysis, channels["spectrum"].astype(float) ** 2
    hz = analysis.frequencies_hz
    undone = power / synthetics.site_loss(hz, channels["channel"]) ** 2
    shift = (undone @ hz / undone.sum(1)) / (power @ hz / power.sum(1))
    return velocity_spectrum_maximum(analysis, undone), channels["corner_mif_hz"] * shift


def _noise_share(analysis: Analysis, channels: Arrays) -> Floats:
    """Return the share of the plateau's power that is noise."""
    band = analysis.within(analysis.plateau_hz)
    ratios = channels["noise"][:, band].astype(float) / channels["spectrum"][:, band]
    return np.mean(ratios**2, axis=-1)


def _weights(
    plateaus: Floats, per_nm: Floats, noise_power: Floats, passes: Bools, owner: Ints
) -> Floats:
    """Weigh channels by the share of their power that the synthetics expect to be signal.

    A channel that fails the selection counts only if its noise is known and it holds no glitch.
    """
    weights = np.maximum(passes, _LEAST_WEIGHT)
    for _ in range(_WEIGHT_ITERATIONS):
        signal_power = (weighted_medians(plateaus / per_nm, weights, owner)[owner] * per_nm) ** 2
        expected = signal_power + noise_power
        trusted = passes | ((noise_power > 0) & (plateaus**2 < _GLITCH_POWER_RATIO * expected))
        weights = np.maximum(trusted * (signal_power / expected) ** 2, _LEAST_WEIGHT)
    return weights
