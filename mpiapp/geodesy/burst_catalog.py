"""The table of slip in bursts, for each catalog and zone whose daily rate [activity] has stored."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.base.times import DAY_NS, to_ns
from mpiapp.base.verdicts import kept_rows
from mpiapp.earth.geometry import LocalFrame
from mpiapp.earth.mechanism import magnitude_from_moment
from mpiapp.geodesy.burst_slip import burst_shares, fit_burst_slip, split_motion_mm
from mpiapp.geodesy.inputs import Record
from mpiapp.geodesy.location import Sources
from mpiapp.signal.bursts import burst_days
from mpiapp.signal.runs import true_runs
from mpiapp.store.outcome import Outcome
from mpiapp.workflow.job import Earlier

_FEWEST_DAYS = 180
_FEWEST_BURSTS = 3
_SHARE_OF_EVENTS = 0.9
_MARGIN_DAYS = 3
_WHOLE_REGION = "all"
_ALL, _BETWEEN = "all", "between events"


@dataclass
class _Zone:
    name: str
    counts: Floats
    """On the days that are fitted."""
    bursts: Bools
    offsets: Floats
    area_km2: float


def add_burst_slip(
    outcome: Outcome, earlier: Earlier, record: Record, sources: Sources, rigidity_gpa: float
) -> None:
    """Add slow_slip_bursts, if a catalog shares enough days with the positions. On the root."""
    rates, places = earlier.table("activity_rates"), earlier.table("activity_rate_places")
    if rates is None or places is None or not record.mm.size:
        return
    days = record.first_day + np.arange(record.mm.shape[-1])
    in_events = _event_days(kept_rows(outcome.catalogs["slow_slip"]), days)
    rows, controls, motions = [], [], []
    for catalog, own in rates.groupby("catalog", sort=False):
        shared = np.intersect1d(to_ns(own.dropna()["time"]) // DAY_NS, days) - days[0]
        if shared.size < _FEWEST_DAYS:
            continue
        span = slice(shared[0], shared[-1] + 1)
        mm = np.full(record.mm.shape, np.nan)
        mm[..., shared] = record.mm[..., shared]
        mm = mm[..., span]
        zones = _zones(own, places[places["catalog"] == catalog], days[span], sources, outcome)
        choices: dict[str, np.ndarray] = {_ALL: np.zeros_like(in_events[span])}
        if in_events[span].any():
            choices[_BETWEEN] = in_events[span]
        for choice, breaks in choices.items():
            usable = np.isfinite(mm).any(axis=(0, 1)) & ~breaks
            enough = [zone for zone in zones if _number(zone, usable) >= _FEWEST_BURSTS]
            # The zones share the motion out; the whole region is fitted by itself.
            for is_whole in (True, False):
                group = [zone for zone in enough if (zone.name == _WHOLE_REGION) == is_whole]
                if not group:
                    continue
                shares = np.array([burst_shares(zone.counts, zone.bursts) for zone in group])
                fit = fit_burst_slip(mm, np.array([z.offsets for z in group]), shares, breaks)
                for k, zone in enumerate(group):
                    names = {"catalog": catalog, "zone": zone.name, "days": choice}
                    sizes = _sizes(zone, usable, fit.slip_mm[k], fit.error_mm[k], rigidity_gpa)
                    rows.append(names | sizes | {"false_alarm_probability": fit.chance[k]})
                    controls.append(fit.control_mm[:, k])
                    motion = np.full((2, days.size), np.nan)
                    motion[:, span] = split_motion_mm(mm, zone.offsets, zone.bursts, breaks)
                    motions.append(motion)
    if rows:
        outcome.catalogs["slow_slip_bursts"] = pd.DataFrame(rows).round(4)
        shifts = min(control.size for control in controls)
        outcome.arrays["geodesy_burst_control_mm"] = np.array([c[:shifts] for c in controls])
        outcome.arrays["geodesy_burst_motion_mm"] = np.array(motions, np.float32)


def _event_days(events: pd.DataFrame, days: Ints) -> Bools:
    middles = to_ns(events["time"]) / DAY_NS
    halves = 0.75 * events["duration_days"].fillna(0).to_numpy() + _MARGIN_DAYS
    return (np.abs(days[:, None] + 0.5 - middles) <= halves).any(axis=1)


def _zones(
    rates: pd.DataFrame, places: pd.DataFrame, days: Ints, sources: Sources, outcome: Outcome
) -> list[_Zone]:
    zones = []
    for name, own in rates.groupby("zone", sort=False):
        patches = _patches_under(places[places["zone"] == name], sources)
        if not patches.size:
            outcome.notes.append(
                f"no slip in bursts for the zone {name} of the {own['catalog'].iloc[0]} catalog: "
                "most of its events have no place, or lie off the fault"
            )
            continue
        rows = days - to_ns(own["time"])[0] // DAY_NS
        counts = own["events"].to_numpy()
        offsets = sources.responses[0, patches].sum(axis=0, dtype=float)
        area_km2 = float(sources.area_km2[0, patches].sum())
        zones.append(_Zone(str(name), counts[rows], burst_days(counts)[rows], offsets, area_km2))
    return zones


def _patches_under(places: pd.DataFrame, sources: Sources) -> Ints:
    """Return the fewest patches that hold most of the events; none if most lie off the fault."""
    if places.empty:
        return np.zeros(0, np.int64)
    patches = sources.fault.patches
    frame = LocalFrame.around(patches.latitude, patches.longitude)
    tree = KDTree(np.column_stack(frame.to_km(patches.latitude, patches.longitude)))
    km, nearest = tree.query(np.column_stack(frame.to_km(places["latitude"], places["longitude"])))
    on_fault = km <= np.hypot(patches.length_km, patches.width_km)[nearest]
    events = np.bincount(nearest, places["events"] * on_fault)
    if events.sum() < places["events"].sum() / 2:
        return np.zeros(0, np.int64)
    order = np.argsort(-events, kind="stable")
    return order[: 1 + np.searchsorted(np.cumsum(events[order]), _SHARE_OF_EVENTS * events.sum())]


def _number(zone: _Zone, usable: Bools) -> int:
    return sum(bool(usable[first:stop].any()) for first, stop in true_runs(zone.bursts))


def _sizes(
    zone: _Zone, usable: Bools, slip_mm: float, error_mm: float, rigidity_gpa: float
) -> dict[str, float]:
    number, during = _number(zone, usable), zone.bursts & usable
    nm_per_mm = rigidity_gpa * 1e9 * zone.area_km2 * 1e6 / 1000
    return {
        "bursts": number,
        "duration_days": during.sum() / number,
        "events": round(zone.counts[during].sum() / number),
        "area_km2": zone.area_km2,
        "slip_mm": slip_mm,
        "slip_error_mm": error_mm,
        "moment_nm": float(f"{nm_per_mm * slip_mm:.4g}"),
        "moment_error_nm": float(f"{nm_per_mm * error_mm:.4g}"),
        "magnitude": float(magnitude_from_moment(nm_per_mm * slip_mm)) if slip_mm > 0 else np.nan,
    }
