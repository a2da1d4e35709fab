"""The activity workflow. It takes seconds, so the root does all of it, without checkpoints."""

import numpy as np
import pandas as pd

from mpiapp.activity import catalog, inputs, series, space, timing
from mpiapp.activity.catalog import Activity
from mpiapp.activity.cycles import describe_cycles
from mpiapp.activity.distributions import log_histogram
from mpiapp.activity.exposure import Exposure
from mpiapp.activity.groups import redundant_groups
from mpiapp.activity.migration import find_migrations
from mpiapp.activity.settings import WHOLE_REGION, ActivitySettings
from mpiapp.base.arrays import Ints
from mpiapp.base.errors import InputError
from mpiapp.base.messages import as_warnings
from mpiapp.base.times import DAY_NS, from_ns, iso, to_ns
from mpiapp.base.verdicts import is_kept
from mpiapp.earth.geometry import PLACE
from mpiapp.io.lfe_catalog import load_lfe_catalog, read_families
from mpiapp.io.trench import read_trench
from mpiapp.signal.coincidence import redundancy
from mpiapp.store.outcome import Outcome
from mpiapp.workflow.job import Earlier, Job

_FEWEST_EPISODE_WINDOWS = 5
_MOST_EPISODE_WINDOWS = 5_000_000


def run(job: Job, settings: ActivitySettings) -> Outcome:
    """Describe the LFE catalog in space and time."""
    availability = None
    if job.subject.data.waveforms and not settings.working_stations:
        availability = job.subject.lfe_network.availability()
    return job.ranks.kept_on_root(lambda: _analyse(job, settings, availability)) or Outcome()


def check(job: Job, settings: ActivitySettings) -> list[str]:
    """Read the tables that the section names."""
    return job.ranks.on_root(lambda: _describe(job, settings))


def _describe(job: Job, settings: ActivitySettings) -> list[str]:
    lines: list[str] = []
    notes: list[str] = []
    if settings.detections:
        lfes = load_lfe_catalog(
            settings.detections, settings.families, job.earlier.table, "activity"
        )
        families, notes = lfes.families, lfes.notes
        lines.append(f"{len(lfes.detections):,} detections")
    else:
        lines.append("detections: those of [lfe], if the run has any")
        families = read_families(settings.families) if settings.families else None
    if families is not None:
        distance_km = inputs.place_families(families, settings, notes)[0]["distance_km"].dropna()
        reach = f", at {distance_km.min():.0f} to {distance_km.max():.0f} km"
        lines.append(f"{len(families):,} families{reach if len(distance_km) else ''}")
    elif settings.trench:
        grid = job.subject.grid_settings
        near = ([np.mean(grid.axes[0][:2])], [np.mean(grid.axes[1][:2])]) if grid else ((), ())
        lines.append(f"trench: {read_trench(settings.trench, *near).length_km:,.0f} km")
    if (tremors := inputs.tremor_intervals(settings, job.earlier.table)) is not None:
        lines.append(f"{tremors[0].size:,} tremors")
    if (events := inputs.read_long_catalog(settings, notes)) is not None:
        first, last = events["time"].min(), events["time"].max()
        lines.append(f"long catalog: {len(events):,} events, {first:%Y-%m-%d} to {last:%Y-%m-%d}")
    if settings.tides:
        first, last = inputs.read_tides(settings.tides)["time_ns"].iloc[[0, -1]]
        lines.append(f"tides: {iso(first)[:10]} to {iso(last)[:10]}")
    if settings.working_stations:
        days = len(inputs.read_working_stations(settings.working_stations))
        lines.append(f"working stations on {days:,} days")
    return lines + as_warnings(notes)


def _analyse(job: Job, settings: ActivitySettings, availability: pd.DataFrame | None) -> Outcome:
    outcome = Outcome()
    activity, families = _load(job.earlier, settings, outcome)
    working = pd.DataFrame(columns=["stations", "coverage"])
    if settings.working_stations:
        working = inputs.read_working_stations(settings.working_stations)
    elif availability is not None:
        working = inputs.count_working_stations(availability)
    daily = catalog.daily_table(activity, working)
    episodes = catalog.episode_table(activity, _recorded(activity, daily, outcome.notes))
    migrations, streaks = _migrations(job, activity, outcome.notes)
    zones = catalog.zone_table(activity, _tremors(job.earlier, settings, daily, outcome), episodes)
    every = series.gather(activity, working, job.earlier.table, outcome.notes)
    filled = {WHOLE_REGION, *(one.zone for one in every)}
    for name in zones["zone"][(zones["families"] == 0) & ~zones["zone"].isin(filled)]:
        outcome.notes.append(f"no family lies in the zone {name}")
    outcome.catalogs |= {
        "activity_families": families,
        "activity_zones": zones,
        "activity_distance": catalog.distance_table(activity),
        "activity_daily": daily,
        "activity_episodes": episodes,
        "activity_migrations": migrations,
    }
    describe_cycles(every, settings.tides, outcome)
    if every:
        outcome.tables["activity_rates"] = series.rate_table(every)
        places = [one.named(one.places) for one in every]
        outcome.tables["activity_rate_places"] = pd.concat(places, ignore_index=True)
    outcome.tables["activity_events"] = catalog.event_table(activity)
    outcome.tables["activity_amplitudes"] = log_histogram(activity.amplitude)
    outcome.units |= dict.fromkeys(
        ("peak_per_day", "usual_per_day", "rate_per_day", "rate_error_per_day"), "1/day"
    )
    amplitudes = [f"amplitude_{part}" for part in ("low", "q25", "median", "q75", "high")]
    outcome.units |= dict.fromkeys(
        ("median_amplitude", "low", "high", *amplitudes), _amplitude_unit(job.earlier, settings)
    )
    outcome.funnel = [
        ("families", len(families)),
        ("detections", activity.times_ns.size),
        ("streaks in distance and time", streaks),
        ("streaks unlikely to be chance", len(migrations)),
        ("migrations", int(np.sum(is_kept(migrations)))),
    ]
    return outcome


def _load(
    earlier: Earlier, settings: ActivitySettings, outcome: Outcome
) -> tuple[Activity, pd.DataFrame]:
    """Return the catalog and the table of its families; store the trench and the groups."""

    def run_table(name: str) -> pd.DataFrame | None:
        table = earlier.table(name)
        is_alone = settings.long_catalog and not settings.detections
        if table is None and name == "lfe_families" and is_alone:
            return pd.DataFrame(columns=["family", *PLACE])
        return table

    lfes = load_lfe_catalog(settings.detections, settings.families, run_table, "activity")
    outcome.notes += lfes.notes
    placed, trench, azimuth = inputs.place_families(lfes.families, settings, outcome.notes)
    outcome.arrays["activity_dip_azimuth_deg"] = np.array([azimuth])
    if trench:
        outcome.tables["activity_trench"] = pd.DataFrame(
            {"latitude": trench.latitude, "longitude": trench.longitude}
        )
    activity = Activity(
        to_ns(lfes.detections["time"]),
        lfes.family_row,
        lfes.detections["correlation"].to_numpy(float),
        lfes.detections["amplitude"].to_numpy(float),
        placed,
        space.zone_index(placed["distance_km"].to_numpy(), settings.zones_km.values()),
        settings,
    )
    if not activity.times_ns.size and not settings.long_catalog:
        outcome.notes.append("there are no detections: only the families' places are described")
    matrix = redundancy(activity.times_ns, activity.row, len(placed), settings.same_event_s)
    families = catalog.family_table(activity)
    lfe = earlier.outcomes.get("lfe")
    if lfe and "lfe_sensitivity" in lfe.arrays and not settings.detections:
        for number, zone in enumerate(activity.zones, -1):
            members = (activity.family_zone == number) | (zone == WHOLE_REGION)
            activity.exposures[zone] = Exposure.of(lfe, families, members)
    families["group"] = redundant_groups(matrix, settings.min_redundancy)
    outcome.catalogs["activity_redundancy"] = catalog.link_table(
        families["family"], matrix, settings.min_redundancy
    )
    if "reference_group" in lfes.families:
        families["reference_group"] = lfes.families["reference_group"]
        outcome.catalogs["activity_group_agreement"] = catalog.agreement_table(families)
    return activity, families


def _recorded(activity: Activity, daily: pd.DataFrame, notes: list[str]) -> tuple[Ints, Ints]:
    """Return the intervals from the first detection to the last, less the days with no station."""
    days_ns = to_ns(daily["time"][(daily["stations"] != 0) | (daily["detections"] > 0)])
    if not activity.times_ns.size:
        return np.zeros(1, np.int64), np.zeros(1, np.int64)
    first_ns, last_ns = activity.times_ns[[0, -1]]
    starts_ns, ends_ns = timing.union(days_ns, days_ns + DAY_NS)
    starts_ns, ends_ns = np.clip([starts_ns, ends_ns], first_ns, last_ns)
    window_ns = activity.settings.episodes.window_days * DAY_NS
    if (last_ns - first_ns) / window_ns > _MOST_EPISODE_WINDOWS:
        raise InputError(
            f"activity.episodes.window_days is too short for detections from {iso(first_ns)} to "
            f"{iso(last_ns)}: they fill over {_MOST_EPISODE_WINDOWS:,} windows"
        )
    if np.sum(ends_ns - starts_ns) < _FEWEST_EPISODE_WINDOWS * window_ns:
        notes.append("the catalog is too short to show episodes: lower episodes.window_days")
    return starts_ns, ends_ns


def _migrations(job: Job, activity: Activity, notes: list[str]) -> tuple[pd.DataFrame, int]:
    settings = activity.settings.migration
    position_km = activity.per_detection("distance_km" if settings.axis == "dip" else "along_km")
    located = np.isfinite(position_km)
    table, streaks = find_migrations(
        activity.times_ns[located], position_km[located], settings, job.random("migration"), notes
    )
    start, end = from_ns(table.pop("start_ns")), from_ns(table.pop("end_ns"))
    ways = ("downdip", "updip") if settings.axis == "dip" else ("along strike", "against strike")
    if not activity.settings.trench and activity.settings.dip_azimuth_deg is None:
        ways = ("forward", "back")
    table.insert(0, "start", start)
    table.insert(1, "end", end)
    table.insert(4, "direction", np.where(table["to_km"] > table["from_km"], *ways).astype(object))
    return table, streaks


def _tremors(
    earlier: Earlier, settings: ActivitySettings, daily: pd.DataFrame, outcome: Outcome
) -> tuple[Ints, Ints] | None:
    """Return the tremors on the days of the LFE catalog, and store them."""
    tremors = inputs.tremor_intervals(settings, earlier.table)
    if tremors is None or daily.empty:
        return None
    first_ns, last_ns = to_ns(daily["time"])[[0, -1]] + (0, DAY_NS)
    shared = (tremors[1] >= first_ns) & (tremors[0] < last_ns)
    if not shared.all():
        outcome.notes.append(f"{np.sum(~shared):,} tremors lie outside the days of the LFE catalog")
        if not shared.any():
            return None
    starts_ns, ends_ns = timing.union(
        *(np.clip(times_ns[shared], first_ns, last_ns) for times_ns in tremors)
    )
    outcome.tables["activity_tremors"] = pd.DataFrame(
        {"start": from_ns(starts_ns), "end": from_ns(ends_ns)}
    )
    return starts_ns, ends_ns


def _amplitude_unit(earlier: Earlier, settings: ActivitySettings) -> str:
    if settings.detections or "lfe" not in earlier.outcomes:
        return "as in the input"
    return earlier.outcomes["lfe"].unit_of("amplitude")
