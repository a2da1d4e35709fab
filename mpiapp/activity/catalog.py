"""The tables of the workflow, from a catalog whose families have their distances and zones."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from mpiapp.activity import timing
from mpiapp.activity.distributions import boxes
from mpiapp.activity.exposure import DIMMEST, Exposure
from mpiapp.activity.groups import pairs_together
from mpiapp.activity.settings import WHOLE_REGION, ActivitySettings
from mpiapp.base.arrays import Floats, Ints
from mpiapp.base.times import DAY_NS, from_ns
from mpiapp.signal.rates import corrected_rates


@dataclass
class Activity:
    """Detections in order of time, each with its `row` of `families`."""

    times_ns: Ints
    row: Ints
    correlation: Floats
    amplitude: Floats
    families: pd.DataFrame
    family_zone: Ints
    """Position in `settings.zones_km`, or -1."""
    settings: ActivitySettings
    exposures: dict[str, Exposure] = field(default_factory=dict)
    """By zone, if [lfe] has measured its completeness."""

    @cached_property
    def zones(self) -> dict[str, Ints]:
        """The detections of the whole region, then those of each zone."""
        zone = self.family_zone[self.row]
        named = {name: np.flatnonzero(zone == i) for i, name in enumerate(self.settings.zones_km)}
        return {WHOLE_REGION: np.arange(zone.size), **named}

    def per_detection(self, column: str) -> Floats:
        """Return a column of the families for each detection."""
        return self.families[column].to_numpy()[self.row]


def family_table(activity: Activity) -> pd.DataFrame:
    """Return the families with their zone, counts, recurrence and amplitude."""
    intervals_s = timing.recurrence_s(activity.times_ns, activity.row)
    in_burst = np.where(np.isnan(intervals_s), np.nan, intervals_s < activity.settings.burst_s)
    measures = {"recurrence_s": intervals_s, "burst": in_burst, "amplitude": activity.amplitude}
    by_family = pd.DataFrame(measures).groupby(activity.row)
    return activity.families.assign(
        zone=np.array([*activity.settings.zones_km, ""], object)[activity.family_zone],
        detections=np.bincount(activity.row, minlength=len(activity.families)),
        median_recurrence_s=by_family["recurrence_s"].median(),
        burstiness=by_family["burst"].mean(),
        median_amplitude=by_family["amplitude"].median(),
    )


def zone_table(
    activity: Activity, tremors: tuple[Ints, Ints] | None, episodes: pd.DataFrame
) -> pd.DataFrame:
    """Return one row for the whole region and one for each zone."""
    rows = []
    for number, (name, members) in enumerate(activity.zones.items(), -1):
        times_ns = activity.times_ns[members]
        first_km, last_km = activity.settings.zones_km.get(name, (np.nan, np.nan))
        shares = (np.nan, np.nan)
        if tremors is not None:
            shares = timing.tremor_overlap(times_ns, *tremors, activity.settings.lfe_duration_s)
        rows.append(
            {
                "zone": name,
                "from_km": first_km,
                "to_km": last_km,
                "families": np.sum((activity.family_zone == number) | (name == WHOLE_REGION)),
                "detections": members.size,
                "median_recurrence_s": pd.Series(np.diff(times_ns) / 1e9).median(),
                "median_amplitude": pd.Series(activity.amplitude[members]).median(),
                "episodes": np.sum(episodes["zone"] == name),
                "lfes_in_tremor": shares[0],
                "tremor_covered": shares[1],
            }
        )
    return pd.DataFrame(rows)


def daily_table(activity: Activity, working: pd.DataFrame) -> pd.DataFrame:
    """Return the detections and the working stations of each UTC day."""
    days = activity.times_ns // DAY_NS
    known = np.concatenate([days[:1], days[-1:], working.index.to_numpy(np.int64)])
    every = np.arange(known.min(), known.max() + 1) if known.size else known
    working = working.reindex(every)
    table = pd.DataFrame(
        {
            "time": from_ns(every * DAY_NS),
            "detections": np.searchsorted(days, every, "right") - np.searchsorted(days, every),
            "stations": working["stations"].to_numpy(float),
            "recorded_hours": 24 * working["coverage"].to_numpy(float),
        }
    )
    if every.size and (exposure := activity.exposures.get(WHOLE_REGION)):
        sensitivity = exposure.in_steps(every[0] * DAY_NS, every.size, DAY_NS)
        rates = corrected_rates(
            table["detections"].to_numpy(), sensitivity * (sensitivity >= DIMMEST)
        )
        table["sensitivity"] = sensitivity.round(4)
        table["rate_per_day"], table["rate_error_per_day"] = np.round(rates, 1)
    return table


def episode_table(activity: Activity, recorded: tuple[Ints, Ints]) -> pd.DataFrame:
    """Return the episodes of the whole region and of each zone, in order of time."""
    rule = activity.settings.episodes
    window_ns, pause_ns = round(rule.window_days * DAY_NS), round(rule.max_pause_days * DAY_NS)
    parts = []
    for number, (name, members) in enumerate(activity.zones.items()):
        times_ns, exposure = activity.times_ns[members], activity.exposures.get(name)
        clock = exposure.usual_time_ns if exposure else np.asarray
        limits = window_ns, rule.rate_ratio, rule.min_detections, pause_ns
        usual_ns = clock(times_ns)
        found = timing.find_episodes(usual_ns, (clock(recorded[0]), clock(recorded[1])), *limits)
        for mark in ("start_ns", "end_ns", "peak_ns"):  # Each is the time of an event.
            found[mark] = times_ns[np.searchsorted(usual_ns, found[mark])]
        parts.append(pd.DataFrame(found).assign(zone=number))
    table = pd.concat(parts).sort_values(["start_ns", "zone"], ignore_index=True)
    zone, starts_ns, ends_ns = (table[name].to_numpy() for name in ("zone", "start_ns", "end_ns"))
    named = np.flatnonzero(zone > 0)
    leader = np.full(len(table), -1)
    among_named = timing.leaders(zone[named], starts_ns[named], ends_ns[named])
    leader[named] = np.where(among_named < 0, -1, named[among_named])
    names = np.array(list(activity.zones), object)[zone]
    return pd.DataFrame(
        {
            "zone": names,
            "start": from_ns(starts_ns),
            "end": from_ns(ends_ns),
            "peak": from_ns(table["peak_ns"]),
            "duration_days": (ends_ns - starts_ns) / DAY_NS,
            "detections": table["detections"],
            "peak_per_day": table["peak_count"] / rule.window_days,
            "usual_per_day": table["usual_count"] / rule.window_days,
            "follows": np.where(leader < 0, "", names[leader]),
            "delay_days": np.where(leader < 0, np.nan, (starts_ns - starts_ns[leader]) / DAY_NS),
        }
    )


def distance_table(activity: Activity) -> pd.DataFrame:
    """Return families, detections and the box of amplitudes in each bin of distance."""
    width_km = activity.settings.distance_bin_km
    bins = np.floor(activity.families["distance_km"].to_numpy() / width_km)
    located = np.isfinite(bins)
    first = int(bins[located].min()) if located.any() else 0
    bins = np.where(located, bins - first, -1).astype(np.int64)
    families = np.bincount(bins[located])
    of_detection = bins[activity.row]
    edges_km = (first + np.arange(families.size + 1)) * width_km
    table = pd.DataFrame(
        {
            "from_km": edges_km[:-1],
            "to_km": edges_km[1:],
            "families": families,
            "detections": np.bincount(of_detection[of_detection >= 0], minlength=families.size),
        }
    )
    amplitudes = boxes(activity.amplitude, of_detection).reindex(table.index)
    return table.join(amplitudes.add_prefix("amplitude_"))


def event_table(activity: Activity) -> pd.DataFrame:
    """Return what the figures show of each detection. Recurrence is within its zone."""
    zone = activity.family_zone[activity.row]
    return pd.DataFrame(
        {
            "time": from_ns(activity.times_ns),
            "family_row": activity.row.astype(np.int32),
            "correlation": activity.correlation.astype(np.float32),
            "recurrence_s": timing.recurrence_s(activity.times_ns, zone).astype(np.float32),
        }
    )


def link_table(names: pd.Series, redundancy: csr_array, threshold: float) -> pd.DataFrame:
    """Return the ordered pairs of families whose redundancy exceeds the threshold."""
    links = np.flatnonzero(redundancy.data > threshold)
    rows = np.searchsorted(redundancy.indptr, links, "right") - 1
    return pd.DataFrame(
        {
            "family": names.to_numpy()[rows],
            "other_family": names.to_numpy()[redundancy.indices[links]],
            "redundancy": redundancy.data[links],
        }
    )


def agreement_table(families: pd.DataFrame) -> pd.DataFrame:
    """Return one row that compares our groups with the reference ones, where those are given."""
    labelled = families[families["reference_group"] != ""]
    ours, theirs = labelled["group"].to_numpy(), labelled["reference_group"].to_numpy(str)
    row = {
        "families": len(labelled),
        "groups": np.unique(ours).size,
        "reference_groups": np.unique(theirs).size,
        "pairs": pairs_together(ours),
        "reference_pairs": pairs_together(theirs),
        "shared_pairs": pairs_together(ours, theirs),
    }
    return pd.DataFrame([row])
