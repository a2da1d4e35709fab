"""Plant events in synthetic noise and measure how well they come back: section 2.4."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Floats
from mpiapp.earth.mechanism import moment_from_magnitude
from mpiapp.geodesy.correlation import (
    Match,
    match_template,
    slip_history,
    station_weights,
    weighted_correlation,
)
from mpiapp.geodesy.events import Event, characterize, reach_days
from mpiapp.geodesy.fault import AREA_PATCHES
from mpiapp.geodesy.location import Sources
from mpiapp.geodesy.noise import draw_noise
from mpiapp.geodesy.offsets import OffsetNoise
from mpiapp.geodesy.settings import GeodesySettings
from mpiapp.geodesy.transients import Fitter, Seed

_PLANTED_AREA = AREA_PATCHES.index(9)


def run_trials(
    patch: int,
    sources: Sources,
    power_law: tuple[Floats, Floats],
    noise: OffsetNoise,
    settings: GeodesySettings,
    random: np.random.Generator,
) -> Arrays:
    """Return one row a trial at one location; each error is the estimate less the truth.

    The detection is the highest correlation of any patch within half a template of the truth.
    From there the event is treated as a real one, with nothing known about it; its magnitude is
    also measured at the true place.
    """
    assert settings.resolution
    template, test = settings.template_days, settings.resolution
    reach = reach_days(settings)
    lag = np.arange(-reach, reach + 1)
    around = slice(reach - template - 1, reach + template + 2)
    search = slice(template + 1 - template // 2, template + 2 + template // 2)
    weights = station_weights(sources.responses[0], settings.station_cut)
    distances_km = sources.distances_km(patch)
    nm_per_mm = settings.rigidity_gpa * 1e12 * sources.area_km2[_PLANTED_AREA, patch]
    response = sources.responses[_PLANTED_AREA, patch, ..., None] / nm_per_mm
    quiet_mm = draw_noise(*power_law, 10 * lag.size, random)
    fitter = Fitter(sources, noise, settings, quiet_mm, np.isfinite(quiet_mm[:, 0]))
    rows = []
    for _ in range(test.trials):
        background = draw_noise(*power_law, lag.size, random)
        for magnitude, duration in product(test.magnitudes, test.durations_days):
            middle = random.uniform(-0.5, 0.5)
            history = moment_from_magnitude(magnitude) * slip_history(lag - middle, duration)
            mm = background + response * history
            whole = match_template(mm[..., around], template, settings.min_coverage)
            near = Match(
                *(a[..., search] for a in (whole.correlation, whole.offset_mm, whole.active))
            )
            values = weighted_correlation(weights, near, settings.min_stations)
            best_patch, column = np.unravel_index(values.argmax(), values.shape)
            day = around.start + search.start + int(column)
            fixed = int(best_patch) if settings.location == "correlation" else None
            seed = Seed(day, template / 2, 1, sources.responses[_PLANTED_AREA, best_patch])
            event = _measure(fitter, mm, seed, fixed)
            placed = event if event.patch == patch else _measure(fitter, mm, seed, patch)
            rows.append(
                {
                    "patch": patch,
                    "magnitude": magnitude,
                    "duration_days": duration,
                    "time_error_days": event.ramp.middle_day - reach - middle,
                    "location_error_km": distances_km[event.patch],
                    "correlation_location_error_km": distances_km[best_patch],
                    "duration_error_days": event.ramp.duration_days - duration,
                    "magnitude_error": event.magnitudes[event.area] - magnitude,
                    "known_place_magnitude_error": placed.magnitudes[placed.area] - magnitude,
                }
            )
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _measure(fitter: Fitter, mm: Floats, seed: Seed, patch: int | None) -> Event:
    """Describe an event as a run with these settings does; a failed fit has no magnitude."""
    papers = fitter.settings.false_alarm_rate == 1
    if not papers and (fitted := fitter.fit(mm, seed, patch=patch)) and fitted.sense > 0:
        return fitted.event
    day = round(seed.middle_day)
    event = characterize(mm, day, fitter.sources, fitter.noise, fitter.settings, patch)
    return event if papers else replace(event, magnitudes=event.magnitudes * np.nan)


def summarize(trials: pd.DataFrame) -> pd.DataFrame:
    """Return one row for each location, magnitude and duration.

    A `bias` is the mean error, which the paper plots, and an `error` the median of its size.
    A trial whose stack does not rise has no magnitude, and counts as a miss.
    """
    keys = [trials[name] for name in ("patch", "magnitude", "duration_days")]
    errors = trials.filter(like="_error")
    signed = errors.drop(columns=errors.filter(like="location").columns).groupby(keys)
    close = errors.filter(like="magnitude").abs() <= 0.1
    parts = [
        errors.abs().fillna(np.inf).groupby(keys).median().replace(np.inf, np.nan),
        signed.mean().rename(columns=lambda name: name.replace("error", "bias")),
        signed.std(ddof=0).rename(columns=lambda name: name.replace("error", "scatter")),
        close.groupby(keys).mean().rename(columns=lambda name: name.replace("error", "in_tenth")),
    ]
    return pd.concat(parts, axis=1).reset_index()
