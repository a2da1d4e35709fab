"""Read what [activity] names, or take it from the run."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.activity import space
from mpiapp.activity.settings import ActivitySettings
from mpiapp.base.arrays import Floats, Ints
from mpiapp.base.errors import InputError
from mpiapp.base.times import DAY_NS, to_ns
from mpiapp.base.verdicts import kept_rows
from mpiapp.earth.geometry import PLACE, LocalFrame
from mpiapp.earth.trench import Trench
from mpiapp.io.lfe_catalog import load_lfe_catalog
from mpiapp.io.tables import TIME, Column, read_table, refuse_rows
from mpiapp.io.tremors import read_tremor_table
from mpiapp.io.trench import read_trench

_STATIONS = Column("stations", aliases=("working_stations", "n_stations", "count"))
_TIDE = Column("tide", aliases=("stress", "shear_stress", "coulomb_stress", "strain", "height"))
_LONGEST_TIDE_STEP_NS = DAY_NS // 12
_LONGEST_CATALOG_DAYS = 36_525
_EVENT_COLUMNS = ["time", "latitude", "longitude"]
_LONGEST_TREMOR_S = 366 * 86_400


def place_families(
    families: pd.DataFrame, settings: ActivitySettings, notes: list[str]
) -> tuple[pd.DataFrame, Trench | None, float]:
    """Return the families with distance_km, along_km and density; the trench; the dip azimuth.

    The azimuth is NaN when distances come from a trench.
    """
    placed = families[["family", *PLACE]].astype(dict.fromkeys(PLACE, float))
    located = placed[PLACE[:2]].notna().all(axis=1).to_numpy()
    latitude, longitude, depth_km = placed.loc[located, PLACE].to_numpy().T
    trench = read_trench(settings.trench, latitude, longitude) if settings.trench else None
    measures: Floats = np.full((3, len(placed)), np.nan)
    azimuth = np.nan
    if not located.all():
        notes.append(f"{np.sum(~located):,} families have no location, and so no distance or zone")
    if located.any():
        east_km, north_km = LocalFrame.around(latitude, longitude).to_km(latitude, longitude)
        if trench:
            trench = trench.facing(latitude, longitude)
            measures[:2, located] = trench.locate(latitude, longitude)
            if beyond := np.sum((measures[1] < 0) | (measures[1] > trench.length_km)):
                notes.append(
                    f"{beyond:,} families lie past an end of the trench, extended straight"
                )
        else:
            given = settings.dip_azimuth_deg
            azimuth = space.long_axis_deg(east_km, north_km, depth_km) if given is None else given
            measures[:2, located] = space.project(east_km, north_km, azimuth)
        radius_km = settings.density_radius_km
        measures[2, located] = space.location_density(east_km, north_km, depth_km, radius_km)
    placed["distance_km"], placed["along_km"], placed["density"] = measures
    return placed, trench, azimuth


def tremor_intervals(
    settings: ActivitySettings, run_table: Callable[[str], pd.DataFrame | None]
) -> tuple[Ints, Ints] | None:
    """Return the starts and ends of the kept tremors, or None if there is no tremor catalog."""
    path = settings.tremors
    table = read_tremor_table(path, ["time"]) if path else run_table("tremors")
    if table is None:
        return None
    table = kept_rows(table)
    anchor = "start" if "start" in table else "time"
    duration_s = table.reindex(columns=["duration_s"])["duration_s"]
    if "end" in table:
        duration_s = (table["end"] - table[anchor]).dt.total_seconds().fillna(duration_s)
    duration_s = duration_s.fillna(settings.tremor_duration_s or np.nan)
    for faulty, cause in (
        (table[anchor].isna(), f"the {anchor} is missing"),
        (duration_s.isna(), "the tremor has no end or duration_s: set activity.tremor_duration_s"),
        (duration_s < 0, "the tremor ends before it starts"),
        (duration_s > _LONGEST_TREMOR_S, "the tremor lasts over a year"),
    ):
        refuse_rows(faulty, path or "tremors", cause)
    duration_ns = np.round(duration_s.to_numpy(float) * 1e9).astype(np.int64)
    is_middle = anchor == "time" and "end" not in table
    starts_ns = to_ns(table[anchor]) - (duration_ns // 2 if is_middle else 0)
    return starts_ns, starts_ns + duration_ns


def tremor_events(
    settings: ActivitySettings, run_table: Callable[[str], pd.DataFrame | None]
) -> pd.DataFrame | None:
    """Return time, latitude and longitude of the kept tremors, if there is a tremor catalog."""
    path = settings.tremors
    table = read_tremor_table(path, ["time"]) if path else run_table("tremors")
    return None if table is None else _within_a_century(kept_rows(table), path or "tremors")


def read_long_catalog(settings: ActivitySettings, notes: list[str]) -> pd.DataFrame | None:
    """Return time, latitude and longitude of the events of `long_catalog`, if that is set."""
    if (path := settings.long_catalog) is None:
        return None
    if settings.long_families:
        lfes = load_lfe_catalog(path, settings.long_families, lambda _: None, "activity")
        notes += lfes.notes
        places = lfes.families[PLACE[:2]].iloc[lfes.family_row].reset_index(drop=True)
        table = lfes.detections.join(places)
    else:
        table = read_tremor_table(path, ["time"])
        if not set(PLACE[:2]) <= set(table):
            notes.append(f"{path.name} has no places, and so no zones: set long_families")
    if table.empty:
        raise InputError(f"{path}: holds no event")
    return _within_a_century(table, path)


def _within_a_century(events: pd.DataFrame, path: object) -> pd.DataFrame:
    times = events["time"]
    if len(events) and (times.max() - times.min()).days > _LONGEST_CATALOG_DAYS:
        raise InputError(
            f"{path}: runs from {times.min():%Y} to {times.max():%Y}; is a year mistyped?"
        )
    return events.reindex(columns=_EVENT_COLUMNS)


def read_tides(path: Path) -> pd.DataFrame:
    """Return time_ns and tide, in order of time and without gaps."""
    table = read_table(path, [TIME, _TIDE]).sort_values("time", kind="stable")
    if table["tide"].nunique() < 2:
        raise InputError(f"{path}: the tide never changes")
    times_ns = to_ns(table["time"])
    steps_ns = pd.Series(times_ns, table.index).diff()
    refuse_rows(steps_ns == 0, path, "the time is repeated")
    refuse_rows(steps_ns > _LONGEST_TIDE_STEP_NS, path, "over 2 hours after the time before it")
    return pd.DataFrame({"time_ns": times_ns, "tide": table["tide"].to_numpy()})


def read_working_stations(path: Path) -> pd.DataFrame:
    """Return stations and coverage, by day since 1970."""
    table = read_table(path, [TIME, _STATIONS])
    days = pd.Index(to_ns(table["time"]) // DAY_NS)
    refuse_rows(pd.Series(days.duplicated(), table.index), path, "the day is repeated")
    refuse_rows(table["stations"] < 0, path, "the number of stations is negative")
    stations = table["stations"].to_numpy()
    return pd.DataFrame({"stations": stations, "coverage": 1.0 * (stations > 0)}, days).sort_index()


def count_working_stations(availability: pd.DataFrame) -> pd.DataFrame:
    """Return the same from an archive. A working station has half the data of the day's best."""
    days = to_ns(availability["time"]) // DAY_NS
    coverage = availability["coverage"]
    best = coverage.groupby(days).transform("max")
    working = (coverage > 0) & (coverage >= best / 2)
    return pd.DataFrame(
        {"stations": 1.0 * working.groupby(days).sum(), "coverage": coverage.groupby(days).max()}
    )
