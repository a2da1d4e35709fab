"""The tables that describe a whole catalog of source parameters."""

from collections.abc import Callable
from dataclasses import asdict, fields

import numpy as np
import pandas as pd

from mpiapp.earth.mechanism import magnitude_from_moment
from mpiapp.source import scaling
from mpiapp.source.moment_frequency import MomentFrequency, fit_moment_frequency
from mpiapp.source.parameters import ESTIMATORS

_SCALING_COLUMNS = (
    "estimator",
    "events",
    "exponent",
    "intercept",
    "bootstrap_mean",
    "bootstrap_std",
    "self_similar_probability",
)
_BIAS_COLUMNS = (
    "estimator",
    "planted_exponent",
    "events",
    "exponent",
    "corner_ratio",
    "magnitude_error",
    "plateau_magnitude_error",
)
_HISTOGRAM_BARS = 60
_HIDDEN_TAIL = 0.001


def bins_of(events: pd.DataFrame, estimator: str, size: int) -> pd.DataFrame:
    """Return the bins of one estimator's corners."""
    names = "moment_nm", f"corner_{estimator}_hz", f"corner_{estimator}_std_hz"
    moments_nm, corners_hz, stds_hz = (events[name].to_numpy(float) for name in names)
    return scaling.bin_events(moments_nm, corners_hz, stds_hz, size)


def scaling_tables(
    events: pd.DataFrame, size: int, draws: int, random: Callable[..., np.random.Generator]
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Return the fits, the bins and the bootstrap's histograms of the estimators that have any."""
    fits, all_bins, bars = [], [], []
    for name in ESTIMATORS:
        if (bins := bins_of(events, name, size)).empty:
            continue
        law = scaling.fit_power_law(bins)
        exponents = scaling.bootstrap_exponents(bins, draws, random("source bootstrap", name))
        mean, std = exponents.mean(), exponents.std()
        chance = scaling.self_similar_probability(mean, std)
        fits.append((name, bins["events"].sum(), law.exponent, law.intercept, mean, std, chance))
        all_bins += [(name, *row) for row in bins.itertuples(index=False)]
        span = tuple(np.quantile(exponents, [_HIDDEN_TAIL, 1 - _HIDDEN_TAIL]))
        density, edges = np.histogram(exponents, _HISTOGRAM_BARS, span, density=True)
        bars += [(name, *bar) for bar in zip((edges[1:] + edges[:-1]) / 2, density, strict=True)]
    return (
        pd.DataFrame(fits, columns=_SCALING_COLUMNS),
        pd.DataFrame(all_bins, columns=["estimator", *scaling.BIN_COLUMNS]),
        pd.DataFrame(bars, columns=["estimator", "exponent", "density"]),
    )


def moment_frequency_table(events: pd.DataFrame) -> pd.DataFrame:
    """Return one row, or none if there are too few events."""
    fit = fit_moment_frequency(events["magnitude"].to_numpy(float))
    columns = [field.name for field in fields(MomentFrequency)]
    return pd.DataFrame([asdict(fit)] if fit else [], columns=columns)


def bias_table(replanted: pd.DataFrame, size: int) -> pd.DataFrame:
    """Return what each estimator makes of events with planted_exponent, _nm and _hz."""
    rows = []
    for planted, events in replanted.groupby("planted_exponent"):
        errors = [
            np.median(
                magnitude_from_moment(events[name]) - magnitude_from_moment(events.planted_nm)
            )
            for name in ("moment_nm", "moment_plateau_nm")
        ]
        for name in ESTIMATORS:
            ratios = (events[f"corner_{name}_hz"] / events["planted_hz"]).dropna()
            bins = bins_of(events, name, size)
            exponent = np.nan if bins.empty else scaling.fit_power_law(bins).exponent
            rows.append((name, planted, len(ratios), exponent, ratios.median(), *errors))
    return pd.DataFrame(rows, columns=_BIAS_COLUMNS)
