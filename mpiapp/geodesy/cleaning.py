"""Take out of a station's positions what is not slow slip. Gaps stay gaps."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.earth.geometry import distance_km
from mpiapp.signal.runs import true_runs
from mpiapp.signal.statistics import MAD_TO_DEVIATION

YEAR_DAYS = 365.25
_MEDIAN_DAYS = 15
_LEVEL_DAYS = 10
_RATE_LAG_DAYS = 20
_RATE_REACH_DAYS = 90
_SEASONAL_DAYS = 2 * 365 - _MEDIAN_DAYS
_FILLED_DAYS = 5
_AFTERSLIP_MIN_DAYS = 30


def clean(
    mm: Floats,
    step_days: Sequence[int] = (),
    afterslip: Sequence[tuple[int, float]] = (),
    seasons: bool = True,
    outlier_deviations: float = 4.0,
) -> Floats:
    """Return positions [component, day] less trend, seasons, steps, afterslip and outliers.

    Days count from the first column. `afterslip` lists (day, time constant) of the terms
    log(1 + t / tau). The day of a step is dropped: its solution mixes before and after.
    """
    mm = np.where(_filled(mm), np.nan, mm)
    steps = np.unique([day for day in step_days if 0 <= day < mm.shape[1]]).astype(int)
    mm[:, steps] = np.nan
    # Twice: a steep trend or afterslip hides outliers from the running median.
    residual = mm
    for _ in range(2):
        mm[:, _outliers(residual, steps, outlier_deviations)] = np.nan
        day = np.flatnonzero(np.isfinite(mm).all(axis=0))
        residual = np.full(mm.shape, np.nan)
        if day.size < _MEDIAN_DAYS:
            return residual
        terms = _trajectory_terms(day, steps, seasons)
        rest = mm[:, day] - _afterslip_mm(mm[:, day], day, terms, afterslip)
        residual[:, day] = rest - (terms @ np.linalg.lstsq(terms, rest.T, rcond=1e-9)[0]).T
    # The fit levels whole segments, and would leave any slow slip in them as a jump at the step.
    for split in np.unique(np.searchsorted(day, steps)):
        if 0 < split < day.size:
            before, after = day[:split][-_LEVEL_DAYS:], day[split:]
            after = after[: min(_LEVEL_DAYS, max(np.sum(after < _next(steps, after[0])), 1))]
            jump = np.median(residual[:, after], axis=1) - np.median(residual[:, before], axis=1)
            # Slow slip also tilts the fitted trend, and that tilt goes on across the step.
            jump -= _local_rate(residual, after[0], steps) * (np.median(after) - np.median(before))
            residual[:, after[0] :] -= jump[:, None]
    return residual - np.nanmean(residual, axis=1, keepdims=True)


def without_trajectory(mm: Floats, seasons: bool, lag_days: int) -> Floats:
    """Return [station, component, day] less the trend and seasons that fit its changes over a lag.

    A jump across a longer gap, such as an excluded event, is in none of those changes.
    """
    mm, day = mm.copy(), np.arange(mm.shape[-1])
    every = np.column_stack([day / YEAR_DAYS, *_season_terms(day / YEAR_DAYS)])
    changes = every[lag_days:] - every[:-lag_days]
    for series in mm:
        moved = series[:, lag_days:] - series[:, :-lag_days]
        pairs = np.flatnonzero(np.isfinite(moved).all(axis=0))
        if pairs.size >= 4 * lag_days:
            count = 5 if seasons and np.ptp(pairs) + lag_days >= _SEASONAL_DAYS else 1
            terms = changes[pairs, :count]
            fit = np.linalg.lstsq(terms.T @ terms, terms.T @ moved[:, pairs].T, rcond=1e-4)[0]
            series -= (every[:, :count] @ fit).T
    return mm


def daily_scatter_mm(mm: Floats) -> Floats:
    """Return a robust deviation of one day's position for each series [..., day] that has days."""
    flat = mm.reshape(-1, mm.shape[-1])
    changes = [np.abs(np.diff(series[np.isfinite(series)])) for series in flat]
    medians = [np.median(change) if change.size else 0.0 for change in changes]
    return MAD_TO_DEVIATION / np.sqrt(2) * np.reshape(medians, mm.shape[:-1])


def group_sites(latitude: Floats, longitude: Floats, days: Ints, within_km: float) -> list[Ints]:
    """Return the stations of each site, the one with most days first; sites in its order."""
    free = np.ones(days.size, bool)
    order = np.argsort(-days, kind="stable")
    sites = []
    for station in order:
        if free[station]:
            km = distance_km(latitude[station], longitude[station], latitude, longitude)
            sites.append(order[(free & (km <= within_km))[order]])
            free[sites[-1]] = False
    return sorted(sites, key=lambda site: site[0])


def fill_from_twin(mm: Floats, twin_mm: Floats) -> Floats:
    """Fill the gaps of a series [component, day] from a twin that is brought to its level."""
    level, twin_level = _running_median(mm), _running_median(twin_mm)
    filled = mm.copy()
    days = np.arange(mm.shape[1])
    for row in range(len(mm)):
        shared = np.isfinite(level[row] - twin_level[row])
        difference = (level[row] - twin_level[row])[shared]
        shift = np.interp(days, days[shared], difference) if shared.any() else 0.0
        filled[row] = np.where(np.isnan(mm[row]), twin_mm[row] + shift, mm[row])
    return filled


def without_common_mode(mm: Floats, min_stations: int) -> Floats:
    """Subtract each day's mean from [station, component, day]; drop days with too few stations."""
    count = np.isfinite(mm).sum(axis=0)
    enough = np.where(count >= max(min_stations, 2), count, np.nan)
    return mm - np.nansum(mm, axis=0) / enough


def step_radius_km(magnitude: Floats) -> Floats:
    """Return how far an earthquake may offset a station: the rule of Nevada's list of steps."""
    return 10 ** (magnitude / 2 - 0.79)


def _filled(mm: Floats) -> Bools:
    """Return the days of gaps that were filled with a constant, in a series that has noise."""
    repeats = np.append(False, (np.diff(mm) == 0).all(axis=0))
    filled = np.zeros(repeats.size, bool)
    for first, stop in true_runs(repeats) if daily_scatter_mm(mm).any() else ():
        filled[first - 1 : stop] = stop - first >= _FILLED_DAYS - 1
    return filled


def _local_rate(mm: Floats, day: int, steps: Ints) -> Floats:
    """Return each component's median change a day around a day, where no step lies between."""
    start = np.arange(max(day - _RATE_REACH_DAYS, 0), day + _RATE_REACH_DAYS - _RATE_LAG_DAYS)
    start = start[start + _RATE_LAG_DAYS < mm.shape[1]]
    start = start[np.searchsorted(steps, start) == np.searchsorted(steps, start + _RATE_LAG_DAYS)]
    change = mm[:, start + _RATE_LAG_DAYS] - mm[:, start]
    change = change[:, np.isfinite(change).all(axis=0)]
    enough = change.shape[1] >= 2 * _RATE_LAG_DAYS
    return np.median(change, axis=1) / _RATE_LAG_DAYS if enough else np.zeros(len(mm))


def _next(steps: Ints, day: int) -> float:
    return min(steps[steps > day], default=np.inf)


def _running_median(mm: Floats) -> Floats:
    return pd.DataFrame(mm.T).rolling(_MEDIAN_DAYS, 1, center=True).median().to_numpy().T


def _outliers(mm: Floats, steps: Ints, deviations: float) -> Ints:
    """Return days far from the running median, which follows ramps and does not cross steps."""
    level = np.hstack([_running_median(part) for part in np.split(mm, steps, axis=1)])
    limit = deviations * daily_scatter_mm(mm)[:, None]
    return np.flatnonzero(((np.abs(mm - level) > limit) & (limit > 0)).any(axis=0))


def _season_terms(years: Floats) -> list[Floats]:
    return [wave(2 * np.pi * k * years) for k in (1, 2) for wave in (np.sin, np.cos)]


def _trajectory_terms(day: Ints, steps: Ints, seasons: bool) -> Floats:
    years = (day - day.mean()) / YEAR_DAYS
    terms = [np.ones(day.size), years]
    if seasons and day[-1] - day[0] >= _SEASONAL_DAYS:
        terms += _season_terms(years)
    terms += [day > step for step in steps if day[0] < step < day[-1]]
    return np.column_stack(terms)


def _afterslip_mm(
    mm: Floats, day: Ints, terms: Floats, afterslip: Sequence[tuple[int, float]]
) -> Floats:
    """Return the logarithms that fit the changes over some days, with Huber's weights.

    Fitted to positions, they would bend to later slow slip and leave a false event behind.
    """
    logs = [
        np.log1p(np.maximum(day - start, 0) / tau)
        for start, tau in afterslip
        if np.sum(day > start) >= _AFTERSLIP_MIN_DAYS
    ]
    fitted = np.zeros(mm.shape)
    every = np.column_stack([*logs, terms])
    changes = every[_LEVEL_DAYS:] - every[:-_LEVEL_DAYS]
    for row, series in enumerate(mm if logs else ()):
        moved = series[_LEVEL_DAYS:] - series[:-_LEVEL_DAYS]
        root = np.ones(moved.size)
        for _ in range(5):
            fit = np.linalg.lstsq(changes * root[:, None], moved * root, rcond=1e-9)[0]
            misfit = np.abs(moved - changes @ fit)
            root = np.maximum(misfit / (2 * np.median(misfit) + 1e-9), 1) ** -0.5
        fitted[row] = fit[: len(logs)] @ np.array(logs)
    return fitted
