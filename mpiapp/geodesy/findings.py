"""Judge the events of a record that has been taken apart, with reversed slip as the control."""

from dataclasses import replace

import numpy as np

from mpiapp.base.arrays import Floats
from mpiapp.base.verdicts import KEPT, first_fault
from mpiapp.earth.mechanism import magnitude_from_moment, moment_from_magnitude
from mpiapp.geodesy import catalog
from mpiapp.geodesy.correlation import Match, Scan, match_template, scan, station_weights
from mpiapp.geodesy.events import Event, characterize
from mpiapp.geodesy.inputs import Record
from mpiapp.geodesy.location import Sources
from mpiapp.geodesy.peeling import Peeled, group
from mpiapp.geodesy.settings import GeodesySettings
from mpiapp.geodesy.significance import false_alarm_probability
from mpiapp.geodesy.transients import Seed, Transient
from mpiapp.store.outcome import Outcome

REVERSED = "slip the wrong way"

# A part this clear, beside the strongest, is slip of its own and not that one's misfit.
_MAJOR_SHARE = 1 / 3
# Of the time of slip under eq. 1, over the square of its duration.
_RAMP_VARIANCE = 1 / 4 - 2 / np.pi**2


def correlate(
    match: Match, sources: Sources, settings: GeodesySettings, elsewhere: float = 0.0
) -> Scan:
    """Return the paper's scan."""
    weights = station_weights(sources.responses[0], settings.station_cut)
    return scan(weights, match, settings.min_stations, settings.peak_share, elsewhere)


def judge(record: Record, peeled: Peeled, surrogate_maxima: Floats) -> Outcome:
    """Return the catalog."""
    sources, settings = peeled.fitter.sources, peeled.fitter.settings
    match = match_template(record.mm, settings.template_days, settings.min_coverage)
    whole, score, rows = correlate(match, sources, settings), peeled.bank.by_day(), []
    for parts in group(peeled.transients, sources, settings):
        day, own = peeled.scores(parts)
        if parts[0].sense > 0:
            score[day] = np.maximum(score[day], own)
        highest = float(own.max(initial=0))
        chance = float(false_alarm_probability(np.array(highest), surrogate_maxima))
        rows.append(_row(parts, highest, chance, peeled, float(whole.correlation.max())))
    outcome = catalog.tabulate(rows, record, sources, whole, score, surrogate_maxima, settings)
    kept, control = (sum(row.status == status for row in rows) for status in (KEPT, REVERSED))
    outcome.funnel.insert(0, ("transients fitted", len(peeled.transients)))
    outcome.funnel.append(("control: as clear, with slip reversed", control))
    if control:
        cause = (
            "is geodesy.slip_azimuth_deg turned by 180 degrees?"
            if control > max(kept, 1)
            else "about as many of the kept ones may be false"
        )
        outcome.notes.append(f"{control} event(s) slip the wrong way and {kept} are kept: {cause}")
    return outcome


def _row(
    parts: list[Transient], score: float, chance: float, peeled: Peeled, highest: float
) -> catalog.Row:
    """Describe the parts of an event as one; `highest` is the whole record's correlation."""
    sources, settings, main = peeled.fitter.sources, peeled.fitter.settings, parts[0]
    first, mm = peeled.alone(parts)
    match = match_template(main.sense * mm, settings.template_days, settings.min_coverage)
    found = correlate(match, sources, settings, highest)
    lag = np.abs(first + np.arange(mm.shape[-1]) - main.middle_day)
    during = lag <= max(main.duration_days, settings.template_days) / 2
    best, dated = (found.correlation * during).argmax(), found.detections(settings.min_patches)
    dated = dated[during[dated]]
    patch = int(found.patch[best]) if settings.location == "correlation" else None
    one = peeled.fitter.fit(peeled.rest_mm, main, tuple(parts), patch=patch) or main
    event, major = one.event, [part for part in parts if _is_major(part, main)]
    if len(major) > 1 and one.sense == main.sense and not one.rival:
        event = _spreading(parts, major, peeled, patch) or event
    common = catalog.faults(event, chance, settings)
    faults = {
        "within the noise": common["within the noise"],
        one.rival: one.rival,
        REVERSED: one.sense < 0,
        **common,
        "too few patches peak": settings.counts_peaks and not dated.size,
    }
    peak = float(found.correlation[best]), int(found.patch[best])
    return catalog.Row(event, first_fault(faults), score, chance, first + dated, *peak)


def _is_major(part: Transient, main: Transient) -> bool:
    sized = np.isfinite(part.event.magnitudes[part.event.area])
    return part.sense == main.sense and part.ratio >= _MAJOR_SHARE * main.ratio and bool(sized)


def _spreading(
    parts: list[Transient], major: list[Transient], peeled: Peeled, patch: int | None
) -> Event | None:
    """Describe slip that took several squares as one, with errors that reach to their sum.

    The paper's stack gives its time and duration: least squares would settle on the sharpest part.
    """
    fitter, main, (first, mm) = peeled.fitter, parts[0], peeled.alone(parts)
    middles, durations, ratios = np.array(
        [(p.middle_day, p.duration_days, p.ratio) for p in major]
    ).T
    middle = np.average(middles, weights=ratios**2)
    span = np.average((middles - middle) ** 2 / _RAMP_VARIANCE + durations**2, weights=ratios**2)
    day = round(middle) - first
    ramp = characterize(main.sense * mm, day, fitter.sources, fitter.noise, fitter.settings).ramp
    seed = Seed(first + ramp.middle_day, ramp.duration_days, main.sense, main.source_mm)
    if (one := fitter.fit(peeled.rest_mm, seed, tuple(parts), patch=patch, held=True)) is None:
        return None
    magnitudes = np.array([part.event.magnitudes[part.event.area] for part in major])
    total = magnitude_from_moment(moment_from_magnitude(magnitudes).sum())
    larger, longer_days = (
        total - one.event.magnitudes[one.event.area],
        span**0.5 - one.duration_days,
    )
    return replace(
        one.event,
        duration_error_days=np.hypot(main.event.duration_error_days, longer_days),
        magnitude_error=np.hypot(one.event.magnitude_error, larger),
        part_magnitudes=tuple(magnitudes),
    )
