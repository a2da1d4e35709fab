"""Turn the scan's detections into the catalog, its statistics and what the figures show."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import linregress

from mpiapp.base.arrays import Arrays, Floats, Ints
from mpiapp.base.times import DAY_NS, from_ns
from mpiapp.base.verdicts import KEPT, first_fault, kept_rows
from mpiapp.earth.geometry import PLACE
from mpiapp.earth.mechanism import magnitude_from_moment, moment_from_magnitude
from mpiapp.geodesy.correlation import Scan
from mpiapp.geodesy.events import Event, characterize, merge_overlapping
from mpiapp.geodesy.fault import AREA_PATCHES
from mpiapp.geodesy.history import STEP_DAYS
from mpiapp.geodesy.inputs import Record
from mpiapp.geodesy.location import Sources
from mpiapp.geodesy.offsets import OffsetNoise
from mpiapp.geodesy.settings import GeodesySettings
from mpiapp.geodesy.significance import false_alarm_probability
from mpiapp.geodesy.transients import COMMON, STEP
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
    **dict.fromkeys(("duration_error_days", "magnitude_error", "total_magnitude"), float),
    "parts": int,
}


@dataclass(frozen=True)
class Row:
    """An event, its verdict, and what the paper's correlation says of it."""

    event: Event
    status: str
    score: float
    chance: float
    detection_days: Ints
    correlation: float
    correlation_patch: int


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
    """Follow the paper: one scan, whose detections are characterized and merged."""
    days = found.detections(settings.min_patches)
    reach = settings.template_days // 3
    nearby = pd.Series(score).rolling(2 * reach + 1, 1, center=True).max().fillna(0).to_numpy()
    days = days[np.lexsort((-found.correlation[days], -nearby[days]))]
    by_correlation = settings.location == "correlation"

    def fit(day: int) -> Event:
        patch = int(found.patch[day]) if by_correlation else None
        return characterize(record.mm, day, sources, noise, settings, patch)

    rows = []
    for event, members in merge_overlapping(days, fit, settings.template_days / 2):
        best, highest = members[found.correlation[members].argmax()], nearby[members[0]]
        chance = float(false_alarm_probability(highest, surrogate_maxima))
        status = first_fault(faults(event, chance, settings))
        peak = float(found.correlation[best]), found.patch[best]
        rows.append(Row(event, status, highest, chance, members, *peak))
    outcome = tabulate(rows, record, sources, found, score, surrogate_maxima, settings)
    outcome.funnel[:0] = [
        ("peaks above the threshold", int(found.peaks.sum())),
        ("dates with enough patches", days.size),
    ]
    return outcome


def faults(event: Event, chance: float, settings: GeodesySettings) -> dict[str, bool]:
    """Return the reasons for which any rules reject an event."""
    return {
        "within the noise": chance > settings.false_alarm_rate,
        "no offset in the stack": not np.isfinite(event.magnitudes[event.area]),
    }


def tabulate(
    rows: list[Row],
    record: Record,
    sources: Sources,
    found: Scan,
    score: Floats,
    surrogate_maxima: Floats,
    settings: GeodesySettings,
) -> Outcome:
    """Return the catalog of some rows, and what its figures need."""
    rows = sorted(rows, key=lambda row: row.event.ramp.middle_day)
    table = _table([_describe(row, sources, record.first_day) for row in rows])
    kept = kept_rows(table)
    table["recurrence_days"] = (kept["time"].diff() / pd.Timedelta(days=1)).round(2)
    arrays = _event_arrays([rows[row].event for row in kept.index], sources)
    arrays |= {
        "geodesy_correlation": found.correlation,
        "geodesy_detection_days": found.detections(settings.min_patches),
        "geodesy_threshold": np.array(found.threshold),
        "geodesy_score": score,
        "geodesy_surrogate_maxima": surrogate_maxima,
    }
    funnel = [("events after merging", len(table)), ("kept", len(kept))]
    tables = {"geodesy_scaling": scaling(kept["magnitude"], kept["duration_days"])}
    return Outcome({"slow_slip": table}, tables, arrays, {}, funnel, _doubts(table, settings))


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


def _describe(row: Row, sources: Sources, first_day: int) -> dict[str, Any]:
    event, patches, dated = row.event, sources.fault.patches, row.detection_days
    parts = np.array(event.part_magnitudes or [event.magnitudes[event.area]])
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
        "correlation": row.correlation,
        "status": row.status,
        "false_alarm_probability": row.chance,
        "score": row.score,
        "detections": dated.size,
        "detection_time": _time(first_day + dated.mean()) if dated.size else pd.NaT,
        "correlation_latitude": patches.latitude[row.correlation_patch],
        "correlation_longitude": patches.longitude[row.correlation_patch],
        "duration_error_days": event.duration_error_days,
        "magnitude_error": event.magnitude_error,
        "total_magnitude": magnitude_from_moment(moment_from_magnitude(parts).sum()),
        "parts": parts.size,
    }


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


def _doubts(table: pd.DataFrame, settings: GeodesySettings) -> list[str]:
    notes, missing = [], "is an earthquake missing from geodesy.cleaning?"
    for row in table.itertuples():
        causes = {
            f"is a step: {missing}": row.status == STEP,
            "moves the whole network as one: did the reference frame change?": row.status == COMMON,
            f"may be a step: {missing}": row.status == KEPT and row.duration_days < STEP_DAYS,
            "may last longer than was tried: raise template_days": row.status == KEPT
            and row.duration_days >= settings.longest_days,
        }
        notes += [f"the event of {row.time:%Y-%m-%d} {c}" for c, holds in causes.items() if holds]
    return notes
