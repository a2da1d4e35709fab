"""From a dated detection to an event: its place, time, duration and magnitude; and merging."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.earth.mechanism import magnitude_from_moment
from mpiapp.geodesy.correlation import slip_history, station_weights
from mpiapp.geodesy.fault import AREA_PATCHES
from mpiapp.geodesy.location import Sources, central_patch, location_error_km, weigh_sources
from mpiapp.geodesy.offsets import OffsetNoise
from mpiapp.geodesy.settings import GeodesySettings
from mpiapp.geodesy.stack import Ramp, fit_duration, fit_middle, weighted_stack

_MOST_SLIP_MM = 1000.0


@dataclass(frozen=True)
class Event:
    """A detection, characterized. Days count from the first of the record."""

    patch: int
    area: int
    """Index into AREA_PATCHES of the slip area that fits the offsets best."""
    ramp: Ramp
    slip_mm: Floats
    """For each slip area, the slip that gives the stack's offset."""
    magnitudes: Floats
    """For each slip area; NaN where the stack does not rise."""
    offset_mm: Floats
    """Measured, [station, component]; NaN where a station has too few days."""
    location_error_km: float
    first_day: int
    stack_mm: Floats
    """From `first_day` on."""
    duration_error_days: float = np.nan
    magnitude_error: float = np.nan
    part_magnitudes: tuple[float, ...] = ()
    """Of the squares that slipped one after another; empty if one square fits."""


def reach_days(settings: GeodesySettings) -> int:
    """Return how many days on each side of a detection `characterize` may look at."""
    return 3 * max(settings.longest_days, settings.template_days) // 2 + settings.template_days


def characterize(
    mm: Floats,
    day: int,
    sources: Sources,
    noise: OffsetNoise,
    settings: GeodesySettings,
    patch: int | None = None,
) -> Event:
    """Locate a detection, unless `patch` is given, and model the weighted stack there."""
    template, longest = settings.template_days, settings.longest_days
    reach = reach_days(settings)
    first = max(day - reach, 0)
    mm = mm[..., first : day + reach + 1]
    middle, duration = float(day - first), template / 2
    # In the stack, a series noisier than most counts for less.
    quiet = np.minimum(np.median(noise.station_mm) / noise.station_mm, 1) ** 2
    # The first pass finds the time and duration with which the second measures the offsets.
    for final in (False, True):
        offset_mm, precision = station_offsets(mm, middle, duration, template)
        posterior, trust = weigh_sources(sources, offset_mm, precision, noise)
        centre = central_patch(sources, posterior) if patch is None else patch
        area = int(posterior[:, centre].argmax())
        weights = station_weights(sources.responses[area, centre], settings.station_cut)
        weights = weights * trust * quiet
        stack_mm = weighted_stack(mm, weights)
        if not final:
            guess = fit_duration(stack_mm, middle, template, longest)
            middle = fit_middle(stack_mm, guess, template // 3, longest)
        ramp = fit_duration(stack_mm, middle, template, longest)
        duration = min(ramp.duration_days, template)
    response = (sources.responses[:, centre] * weights).sum(axis=(1, 2))
    rises = (response > 0) & (ramp.offset_mm > 0)
    slip_mm = ramp.offset_mm * np.abs(weights).sum() / np.where(rises, response, np.nan)
    area, magnitudes = sizes(sources, centre, area, slip_mm, settings)
    return Event(
        int(centre),
        area,
        Ramp(first + middle, ramp.duration_days, ramp.window_days, ramp.terms),
        slip_mm,
        magnitudes,
        np.where(precision[:, None] > 0, offset_mm, np.nan),
        location_error_km(sources, posterior, centre),
        first,
        stack_mm,
    )


def sizes(
    sources: Sources, patch: int, area: int, slip_mm: Floats, settings: GeodesySettings
) -> tuple[int, Floats]:
    """Return the slip area to report, from the likeliest, and the magnitude for each area."""
    # As in the paper, slip stops at a metre; an area that would need more gives way to the next.
    while area < len(AREA_PATCHES) - 1 and slip_mm[area] > _MOST_SLIP_MM:
        area += 1
    moment_nm = settings.rigidity_gpa * 1e12 * sources.area_km2[:, patch] * slip_mm
    return area, magnitude_from_moment(moment_nm)


def station_offsets(
    mm: Floats, middle_day: float, duration_days: float, flank_days: int
) -> tuple[Floats, Floats]:
    """Fit eq. 1 and a constant to each series; return the offsets and each station's precision.

    Precision is 1 with no gap, and 0 with under a tenth of that.
    """
    lag = np.arange(mm.shape[-1]) - middle_day
    inside = np.abs(lag) <= duration_days / 2 + flank_days
    ramp, series = slip_history(lag[inside], duration_days), mm[..., inside]
    known = np.isfinite(series.sum(axis=1))
    centred = known * (ramp - (known @ ramp / np.maximum(known.sum(axis=1), 1))[:, None])
    power = (centred**2).sum(axis=1)
    precision = power / max(ramp.size * ramp.var(), 1e-30)
    precision[precision < 0.1] = 0
    product = (np.where(known[:, None], series, 0) * centred[:, None]).sum(axis=-1)
    return product / np.where(precision > 0, power, np.inf)[:, None], precision


def merge_overlapping(
    days: Ints, fit: Callable[[int], Event], within_days: float
) -> list[tuple[Event, Ints]]:
    """Return the events in order of time, each with the days of its detections, strongest first.

    `days` comes strongest first. A detection joins an event when their durations intersect or
    their middles are within `within_days`. An event keeps the duration of its first detection,
    so a chain of weak ones cannot join two events.
    """
    events: list[tuple[Event, list[int]]] = []

    def host(middle_day: float, duration_days: float) -> list[int]:
        for event, members in events:
            reach = max((event.ramp.duration_days + duration_days) / 2, within_days)
            if abs(event.ramp.middle_day - middle_day) <= reach:
                return members
        return []

    for day in days.tolist():
        # A day inside an event needs no fit of its own.
        if not (members := host(day, 0)):
            event = fit(day)
            if not (members := host(event.ramp.middle_day, event.ramp.duration_days)):
                events.append((event, members))
        members.append(day)
    events.sort(key=lambda pair: pair[0].ramp.middle_day)
    return [(event, np.array(members)) for event, members in events]
