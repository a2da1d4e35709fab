"""The catalog of source parameters, and the tables that describe it as a whole."""

from collections.abc import Callable
from dataclasses import asdict, fields

import numpy as np
import pandas as pd

from mpiapp.base.verdicts import KEPT
from mpiapp.earth.geometry import PLACE
from mpiapp.earth.mechanism import magnitude_from_moment
from mpiapp.io.network import Network
from mpiapp.source import brune, low_cut, scaling, sites
from mpiapp.source.candidates import Selection
from mpiapp.source.inputs import assumptions
from mpiapp.source.moment_frequency import MomentFrequency, fit_moment_frequency
from mpiapp.source.parameters import ESTIMATORS, NUMBERS, stress_drop_pa
from mpiapp.source.settings import SourceSettings
from mpiapp.store.outcome import Outcome
from mpiapp.workflow.job import Job
from mpiapp.workflow.subject import Subject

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
_NOTABLE_EXPONENT_BIAS = 0.05


def add_results(
    outcome: Outcome,
    job: Job,
    settings: SourceSettings,
    selection: Selection,
    events: pd.DataFrame,
    replanted: pd.DataFrame,
) -> None:
    """Put the catalogs, the tables behind the figures, the funnel and the notes into `outcome`."""
    catalog = _parameter_table(job.subject, settings, selection, events)
    size = settings.events_per_bin
    fits, bins, bars = scaling_tables(catalog, size, settings.bootstrap_draws, job.random)
    biases = bias_table(replanted, size)
    outcome.catalogs = {
        "source_parameters": catalog,
        "source_selection": selection.table(),
        "source_scaling": fits,
        "source_bias": biases,
        "source_moment_frequency": moment_frequency_table(catalog),
    }
    outcome.tables |= selection.tables | {
        "source_bins": bins,
        "source_bootstrap": bars,
        "source_bias_events": replanted,
        "source_families": selection.catalog.families[["family", "latitude", "longitude"]],
    }
    outcome.funnel = selection.sieve.funnel
    outcome.notes = selection.notes + assumptions(settings) + _doubts(catalog, biases)


def add_checks(
    outcome: Outcome,
    network: Network,
    settings: SourceSettings,
    terms: sites.Sites | None,
    given: bool,
    low_cuts: pd.DataFrame,
) -> None:
    """Add the site terms, what they do to the results, and the test of the band's lower corner."""
    outcome.catalogs["source_low_cut"] = low_cuts
    outcome.notes += low_cut.doubts(low_cuts, settings.band_hz[0])
    if terms:
        outcome.catalogs["source_attenuation"] = terms.trials
        outcome.catalogs["source_sites"] = pd.DataFrame(
            {
                "station": network.stations["id"],
                "kappa_s": settings.kappa_s + terms.kappas_s,
                "kappa_error_s": terms.errors_s,
            }
        )
        if outcome.catalogs["source_parameters"]["stress_drop_pa"].notna().any():
            outcome.notes += sites.verdict(terms.trials, given)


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


def _parameter_table(
    subject: Subject, settings: SourceSettings, selection: Selection, events: pd.DataFrame
) -> pd.DataFrame:
    events, source = events.sort_values("event", ignore_index=True), selection.catalog
    table = source.detections[["time", "family"]].iloc[events["event"]].reset_index(drop=True)
    for name in PLACE:
        table[name] = source.families[name].to_numpy(float)[source.family_row[events["event"]]]
    table = table.join(events[[*NUMBERS, "corner_status", "channels"]])
    table.insert(6, "magnitude", magnitude_from_moment(table["moment_nm"]))
    drops_pa = stress_drop_pa(
        table["moment_nm"],
        table[f"corner_{settings.stress_drop_corner}_hz"],
        subject.model.speed_km_s("S", table["depth_km"]),
        settings.radius_factor,
    )
    return table.assign(stress_drop_pa=drops_pa, status=KEPT)


def _doubts(catalog: pd.DataFrame, biases: pd.DataFrame) -> list[str]:
    notes = []
    for status, count in catalog["corner_status"].value_counts().sort_index().items():
        if status != brune.RESOLVED:
            bound = ", and their moments are lower bounds" if status == brune.BELOW_BAND else ""
            notes.append(f"the corners of {count:,} of {len(catalog):,} events are {status}{bound}")
    if 0 < len(catalog) < scaling.FEWEST_EVENTS:
        notes.append(f"a scaling fit needs {scaling.FEWEST_EVENTS} events")
    wrong = (biases["exponent"] - biases["planted_exponent"]).abs() > _NOTABLE_EXPONENT_BIAS
    return notes + [
        f"with these paths, settings and noise, {row.estimator} turns a scaling exponent of "
        f"{row.planted_exponent:.2f} into {row.exponent:.2f}"
        for row in biases[wrong].itertuples()
    ]
