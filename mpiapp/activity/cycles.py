"""The tables of periods, tides and the daily cycle, for each catalog and zone."""

from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.activity.inputs import read_tides
from mpiapp.activity.modulation import Cycle, fit_cycles
from mpiapp.activity.schuster import Spectrum, schuster_spectrum
from mpiapp.activity.series import Series
from mpiapp.base.arrays import Floats
from mpiapp.base.times import DAY_NS, from_ns
from mpiapp.earth import tides
from mpiapp.earth.geometry import LocalFrame
from mpiapp.store.outcome import Outcome

FALSE_RATE = 0.05
FEWEST_DAYS = 30
"""Two beats of the Moon's tide against the Sun's."""
KNOWN_HOURS = {
    "day": 24.0,
    "half day": 12.0,
    "third of a day": 8.0,
    "quarter of a day": 6.0,
    "week": 168.0,
    "M2": 12.4206012,
    "N2": 12.6583475,
    "O1": 25.8193387,
    "Mf": 327.8599387,
}
_FEWEST_EVENTS = 100
_STEPS_A_DAY = 96
_STEP_NS = DAY_NS // _STEPS_A_DAY
_STORED_PERIODS = 700
_NAMES = {"catalog": object, "zone": object}
_PERIOD_COLUMNS = _NAMES | {
    "period_hours": float,
    "near": object,
    "modulation": float,
    "peak": "datetime64[ns, UTC]",
    "power_ratio": float,
    "false_alarm_probability": float,
}
_CYCLE_COLUMNS = _NAMES | {
    "cycle": object,
    "events": int,
    "modulation": float,
    "modulation_error": float,
    "phase_deg": float,
    "phase_error_deg": float,
    "false_alarm_probability": float,
}


def describe_cycles(every: list[Series], tide_path: Path | None, outcome: Outcome) -> None:
    """Add the tables of the series that are long and full enough."""
    given = read_tides(tide_path) if tide_path else None
    periods, fits, spectra, rates = [], [], [], []
    for series in every:
        if series.recorded.sum() < FEWEST_DAYS or series.times_ns.size < _FEWEST_EVENTS:
            continue
        counts, recorded = series.counts(_STEPS_A_DAY), series.recorded.repeat(_STEPS_A_DAY)
        spectrum = schuster_spectrum(counts, recorded, FALSE_RATE)
        periods += _period_rows(series, spectrum)
        spectra.append(series.named(_reduced(spectrum)))
        tide_deg = _tidal_phase(series, given, outcome.notes)
        cycles = fit_cycles(counts, recorded, tide_deg, _STEPS_A_DAY)
        if series.exposure:
            cycles |= _days_apart_from_detection(series, tide_deg)
        for name, cycle in cycles.items():
            fits.append(_cycle_row(series, name, cycle))
            middles = 360 * (np.arange(cycle.rates.size) + 0.5) / cycle.rates.size
            columns = {"phase_deg": middles, "rate": cycle.rates, "rate_error": cycle.rate_errors}
            rates.append(series.named(pd.DataFrame({"cycle": name, **columns})))
    for name, rows, columns_of in (
        ("activity_periods", periods, _PERIOD_COLUMNS),
        ("activity_cycles", fits, _CYCLE_COLUMNS),
    ):
        outcome.catalogs[name] = pd.DataFrame(rows, columns=list(columns_of)).astype(columns_of)
    if spectra:
        outcome.tables["activity_spectra"] = pd.concat(spectra, ignore_index=True)
        outcome.tables["activity_cycle_rates"] = pd.concat(rates, ignore_index=True)


def _days_apart_from_detection(series: Series, tide_deg: Floats | None) -> dict[str, Cycle]:
    """Return the daily cycle that a steady rate would show, and what is left without it."""
    corrected = series.corrected(_STEPS_A_DAY)
    steady = series.sensitivity(_STEPS_A_DAY), series.recorded.repeat(_STEPS_A_DAY), None
    left = np.nan_to_num(corrected), np.isfinite(corrected), tide_deg
    return {
        "detection": fit_cycles(*steady, _STEPS_A_DAY)["day"],
        "day corrected": fit_cycles(*left, _STEPS_A_DAY)["day"],
    }


def _tidal_phase(series: Series, given: pd.DataFrame | None, notes: list[str]) -> Floats | None:
    steps = np.arange(series.recorded.size * _STEPS_A_DAY)
    times_ns = series.first_day * DAY_NS + steps * _STEP_NS + _STEP_NS // 2
    if given is not None:
        phase = tides.phase_deg(times_ns, given["time_ns"].to_numpy(), given["tide"].to_numpy())
        shared = np.isfinite(phase) & series.recorded.repeat(_STEPS_A_DAY)
        if shared.sum() >= FEWEST_DAYS * _STEPS_A_DAY:
            return phase
        notes.append(f"tides covers under {FEWEST_DAYS} days of the {series.catalog} catalog")
        return None
    if series.places.empty:
        notes.append(f"the {series.catalog} catalog has no places, and so no tide: set tides")
        return None
    centre = LocalFrame.around(series.places["latitude"], series.places["longitude"])
    tide_ns = np.arange(times_ns[0] - DAY_NS, times_ns[-1] + DAY_NS, 4 * _STEP_NS)
    uplift_mm = tides.uplift_mm(centre.latitude, centre.longitude, tide_ns)
    return tides.phase_deg(times_ns, tide_ns, uplift_mm)


def _period_rows(series: Series, spectrum: Spectrum) -> list[tuple[object, ...]]:
    rows: list[tuple[object, ...]] = []
    for line in spectrum.lines:
        hours = 24 * line.period / _STEPS_A_DAY
        # Within a cycle over the record. K1, P1 and K2 are a year's beat from the Sun's own.
        within = max(1 / series.recorded.size, 1 / 180) / 24
        name = min(KNOWN_HOURS, key=lambda name: abs(1 / KNOWN_HOURS[name] - 1 / hours))
        near = name if abs(1 / KNOWN_HOURS[name] - 1 / hours) <= within else ""
        peak_ns = series.first_day * DAY_NS + round((line.peak + 0.5) * _STEP_NS / 1e9) * 10**9
        sizes = round(line.modulation, 4), from_ns([peak_ns])[0], round(line.power_ratio, 2)
        rows.append(
            (series.catalog, series.zone, round(hours, 5), near, *sizes, _short(line.chance))
        )
    return rows


def _cycle_row(series: Series, name: str, cycle: Cycle) -> tuple[object, ...]:
    peak_deg = cycle.peak_deg if name == "tide" else cycle.peak_deg % 360
    sizes = np.round([cycle.modulation, cycle.modulation_error], 4)
    phases = np.round([peak_deg, cycle.peak_error_deg], 1)
    names = series.catalog, series.zone, name
    return (*names, series.times_ns.size, *sizes, *phases, _short(cycle.chance))


def _short(probability: float) -> float:
    return float(f"{probability:.3g}")


def _reduced(spectrum: Spectrum) -> pd.DataFrame:
    """Return the highest point in each of some hundred bins of period."""
    hours = 24 * spectrum.periods / _STEPS_A_DAY
    table = pd.DataFrame({"period_hours": hours, "power": spectrum.power, "limit": spectrum.limit})
    bins = (np.log(hours) * _STORED_PERIODS / np.log(hours[0] / hours[-1])).astype(int)
    return table.loc[table["power"].groupby(bins).idxmax()].reset_index(drop=True)
