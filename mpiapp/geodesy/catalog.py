"""Turn the scan's detections into the catalog, its statistics and what the figures show."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import linregress

from mpiapp.base.arrays import Arrays, Bools, Floats, Ints
from mpiapp.base.times import DAY_NS, from_ns
from mpiapp.base.verdicts import KEPT, kept_rows
from mpiapp.earth.geometry import PLACE
from mpiapp.earth.mechanism import moment_from_magnitude
from mpiapp.geodesy.correlation import Scan
from mpiapp.geodesy.events import Event, characterize, merge_overlapping
from mpiapp.geodesy.fault import AREA_PATCHES
from mpiapp.geodesy.inputs import Record
from mpiapp.geodesy.location import Sources
from mpiapp.geodesy.offsets import OffsetNoise
from mpiapp.geodesy.settings import GeodesySettings
from mpiapp.geodesy.significance import false_alarm_probability
from mpiapp.geodesy.stack import SHORTEST_DAYS
from mpiapp.signal.runs import true_runs
from mpiapp.store.outcome import Outcome

_COLUMNS = {
    "time": "datetime64[ns, UTC]",
    **dict.fromkeys(("latitude", "longitude", "depth_km", "duration_days", "magnitude"), float),
    "correlation": float,
    "status": object,
    **dict.fromkeys(("false_alarm_probability", "score", "location_error_km"), float),
    **dict.fromkeys(("offset_mm", "slip_mm", "moment_nm"), float),
    "area_patches": int,
    **{f"magnitude_{size}_patches": float for size in AREA_PATCHES},
    **dict.fromkeys(("stations", "detections"), int),
    "detection_time": "datetime64[ns, UTC]",
    **dict.fromkeys(("correlation_latitude", "correlation_longitude", "recurrence_days"), float),
}


def noon_ns(day: Any) -> Ints:
    """Return the times of days since 1970, whole or not: a daily position stands for noon."""
    return np.round((np.asarray(day) + 0.5) * 1440).astype(np.int64) * (DAY_NS // 1440)


def empty() -> Outcome:
    """Return the outcome of a run with no positions."""
    return Outcome(catalogs={"slow_slip": _table([])})


def build(
    record: Record,
    sources: Sources,
    noise: OffsetNoise,
    found: Scan,
    score: Floats,
    surrogate_maxima: Floats,
    settings: GeodesySettings,
) -> Outcome:
    """Characterize each detection, merge those that overlap, and judge what is left."""
    days = found.detections(settings.min_patches)
    reach = settings.template_days // 3
    nearby = pd.Series(score).rolling(2 * reach + 1, 1, center=True).max().fillna(0).to_numpy()
    days = days[np.lexsort((-found.correlation[days], -nearby[days]))]
    by_correlation = settings.location == "correlation"

    def fit(day: int) -> Event:
        patch = int(found.patch[day]) if by_correlation else None
        return characterize(record.mm, day, sources, noise, settings, patch)

    events = merge_overlapping(days, fit, settings.template_days / 2)
    rows = []
    for event, members in events:
        best = members[found.correlation[members].argmax()]
        chance = float(false_alarm_probability(nearby[members[0]], surrogate_maxima))
        rows.append(
            _describe(event, sources, record.first_day)
            | {
                "correlation": float(found.correlation[best]),
                "status": _status(event, chance, settings),
                "false_alarm_probability": chance,
                "score": nearby[members[0]],
                "detections": members.size,
                "detection_time": _time(record.first_day + members.mean()),
                "correlation_latitude": sources.fault.patches.latitude[found.patch[best]],
                "correlation_longitude": sources.fault.patches.longitude[found.patch[best]],
            }
        )
    table = _table(rows)
    kept = kept_rows(table)
    table["recurrence_days"] = (kept["time"].diff() / pd.Timedelta(days=1)).round(2)
    arrays = _event_arrays([events[row][0] for row in kept.index], sources)
    arrays |= {
        "geodesy_correlation": found.correlation,
        "geodesy_detection_days": np.sort(days),
        "geodesy_threshold": np.array(found.threshold),
        "geodesy_score": score,
        "geodesy_surrogate_maxima": surrogate_maxima,
    }
    funnel = [
        ("peaks above the threshold", int(found.peaks.sum())),
        ("dates with enough patches", days.size),
        ("events after merging", len(table)),
        ("kept", len(kept)),
    ]
    tables = {"geodesy_scaling": scaling(kept["magnitude"], kept["duration_days"])}
    notes = _doubts(kept, settings)
    significant = false_alarm_probability(nearby, surrogate_maxima) <= settings.false_alarm_rate
    if settings.false_alarm_rate < 1:
        notes += _undetected(significant, days, record.first_day)
    return Outcome({"slow_slip": table}, tables, arrays, {}, funnel, notes)


def scaling(magnitude: Any, duration_days: Any) -> pd.DataFrame:
    """Fit T = c M0^slope with slopes of 1, 1/3 and, from three events on, a free one (fig. 14)."""
    x, y = np.log10(moment_from_magnitude(magnitude)), np.log10(np.asarray(duration_days, float))
    laws = [("slow", 1.0, 0.0), ("fast", 1 / 3, 0.0)] if x.size else []
    if x.size > 2 and np.ptp(x) > 0:
        line = linregress(x, y)
        laws.append(("free", line.slope, line.stderr))
    rows = [
        (law, slope, error, np.mean(y - slope * x), np.std(y - slope * x))
        for law, slope, error in laws
    ]
    numbers = ["slope", "slope_error", "log10_intercept", "log10_scatter"]
    return pd.DataFrame(rows, columns=["law", *numbers]).astype(dict.fromkeys(numbers, float))


def _time(day: float) -> pd.Timestamp:
    return from_ns([noon_ns(day)])[0]


def _table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    return table.round({name: 4 for name, kind in _COLUMNS.items() if kind is float})


def _describe(event: Event, sources: Sources, first_day: int) -> dict[str, Any]:
    patches = sources.fault.patches
    return {
        "time": _time(first_day + event.ramp.middle_day),
        **{k: getattr(patches, k)[event.patch] for k in PLACE},
        "duration_days": event.ramp.duration_days,
        "magnitude": event.magnitudes[event.area],
        "location_error_km": event.location_error_km,
        "offset_mm": event.ramp.offset_mm,
        "slip_mm": event.slip_mm[event.area],
        "moment_nm": float(f"{moment_from_magnitude(event.magnitudes[event.area]):.4g}"),
        "area_patches": AREA_PATCHES[event.area],
        **{
            f"magnitude_{n}_patches": m for n, m in zip(AREA_PATCHES, event.magnitudes, strict=True)
        },
        "stations": np.isfinite(event.offset_mm[:, 0]).sum(),
    }


def _status(event: Event, chance: float, settings: GeodesySettings) -> str:
    if chance > settings.false_alarm_rate:
        return "within the noise"
    return KEPT if np.isfinite(event.magnitudes[event.area]) else "no offset in the stack"


def _event_arrays(events: list[Event], sources: Sources) -> Arrays:
    """Return, for the kept events in order, their stacks and their stations' offsets."""
    width = max((event.stack_mm.size for event in events), default=0)
    stacks = np.full((len(events), 2, width), np.nan)
    offsets = np.zeros((len(events), 2, *sources.responses.shape[2:]), np.float32)
    for row, event in enumerate(events):
        day = event.first_day + np.arange(event.stack_mm.size)
        inside = np.abs(day - event.ramp.middle_day) < event.ramp.window_days / 2
        stacks[row, :, : day.size] = event.stack_mm, np.where(inside, event.ramp.at(day), np.nan)
        predicted = event.slip_mm[event.area] * sources.responses[event.area, event.patch]
        offsets[row] = event.offset_mm, predicted
    return {
        "geodesy_stack_first_day": np.array([event.first_day for event in events], np.int64),
        "geodesy_stack_mm": stacks[:, 0],
        "geodesy_stack_model_mm": stacks[:, 1],
        "geodesy_offset_mm": offsets[:, 0],
        "geodesy_model_offset_mm": offsets[:, 1],
    }


def _undetected(significant: Bools, detection_days: Ints, first_day: int) -> list[str]:
    return [
        f"offsets near {_time(first_day + (first + stop) / 2):%Y-%m-%d} stand out from the noise, "
        "but too few patches peak there: lower min_patches or peak_share, or exclude larger events"
        for first, stop in true_runs(significant)
        if not np.any((detection_days >= first) & (detection_days < stop))
    ]


def _doubts(kept: pd.DataFrame, settings: GeodesySettings) -> list[str]:
    causes = {
        SHORTEST_DAYS: "is a step: is an earthquake missing from geodesy.cleaning?",
        settings.longest_days: "may last longer than was tried: raise template_days",
    }
    return [
        f"the event of {row.time:%Y-%m-%d} {causes[row.duration_days]}"
        for row in kept.itertuples()
        if row.duration_days in causes
    ]
