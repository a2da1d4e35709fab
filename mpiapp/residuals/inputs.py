"""Read what [residuals] names, or take it from the run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.base.errors import InputError
from mpiapp.base.times import from_ns
from mpiapp.base.verdicts import kept_rows
from mpiapp.earth.geometry import PLACE
from mpiapp.earth.raster import Raster, Region
from mpiapp.earth.trench import Trench
from mpiapp.io.events import read_places
from mpiapp.io.grids import read_grid
from mpiapp.io.tremors import read_tremor_table
from mpiapp.io.trench import read_trench
from mpiapp.residuals import profiles
from mpiapp.residuals.settings import KINDS, UNITS, ResidualsSettings
from mpiapp.workflow.job import Earlier

_SCALES = {
    "gravity": {"gal": 1e3, "m/s2": 1e5, "m/s^2": 1e5, "m s-2": 1e5, "um/s2": 0.1, "um/s^2": 0.1},
    "bathymetry": {"km": 1e3, "kilometers": 1e3, "kilometres": 1e3, "ft": 0.3048, "feet": 0.3048},
}
_WRONG_UNITS = {"gravity": ("m", "meters", "metres"), "bathymetry": ("mgal",)}


@dataclass
class Inputs:
    """The trench with its upper plate on the right, the grids in their units, and the events."""

    trench: Trench
    grids: dict[str, Raster]
    events: pd.DataFrame
    notes: list[str]


def read_inputs(earlier: Earlier, settings: ResidualsSettings) -> Inputs:
    """Return everything that the section names. Call it on the root."""
    assert settings.trench
    notes: list[str] = []
    events = gather_events(settings, earlier.table, notes)
    places = events["latitude"].to_numpy(), events["longitude"].to_numpy()
    region: Region | None = None
    if settings.latitude and settings.longitude:
        west, east = settings.longitude
        region = (*settings.latitude, west, west + (east - west) % 360)
        trench = read_trench(settings.trench, [np.mean(region[:2])], [np.mean(region[2:])])
    else:
        trench = read_trench(settings.trench, *places)
    region = region or profiles.region_around(trench, max(map(abs, settings.distance_km)))
    grids = {
        name: _read_in_unit(name, path, region, notes)
        for name in UNITS
        if (path := getattr(settings, name))
    }
    if settings.dip_azimuth_deg is not None:
        return Inputs(trench.dipping(settings.dip_azimuth_deg), grids, events, notes)
    relief = grids.get("bathymetry")
    higher = profiles.higher_on_upper_plate(relief, trench) if relief else None
    if higher is not None:
        trench = trench if higher else trench.reversed()
    elif len(events):
        trench = trench.facing(*places)
    else:
        notes.append("the upper plate is taken to lie right of the line: set dip_azimuth_deg")
    return Inputs(trench, grids, events, notes)


def gather_events(
    settings: ResidualsSettings, run_table: Callable[[str], pd.DataFrame | None], notes: list[str]
) -> pd.DataFrame:
    """Return kind, event, time, latitude, longitude and depth_km of the kept, located events."""
    empty = {"kind": "", "event": "", "time": from_ns([]), **dict.fromkeys(PLACE, 0.0)}
    parts = [pd.DataFrame(empty)]
    for name, kind in KINDS.items():
        table = run_table(name)
        if path := getattr(settings, name):
            table = read_tremor_table(path, ()) if name == "tremors" else read_places(path)
            if not {"latitude", "longitude"} <= set(table):
                raise InputError(f"{path}: needs the columns latitude and longitude")
        if table is None:
            continue
        table = kept_rows(table)
        part = table.reindex(columns=PLACE).astype(float)
        part["kind"] = kind
        part["event"] = table.get("event", table.get("tremor", ""))
        part["time"] = (
            table["time"] if "time" in table else from_ns(np.full(len(part), pd.NaT.value))
        )
        located = part[PLACE[:2]].notna().all(axis=1)
        if not located.all():
            notes.append(f"{np.sum(~located):,} {name} have no location and are left out")
        parts.append(part[located].astype({"event": str}))
    return pd.concat(parts, ignore_index=True)


def _read_in_unit(name: str, path: Path, region: Region, notes: list[str]) -> Raster:
    grid = read_grid(path, region)
    unit = grid.unit.strip().lower()
    if unit in _WRONG_UNITS[name]:
        raise InputError(f"{path}: its unit is {grid.unit}, so it is no grid of {name}")
    if scale := _SCALES[name].get(unit):
        grid = replace(grid, values=grid.values * np.float32(scale))
    if name == "bathymetry" and np.fmin.reduce(grid.values, axis=None) > -20:
        notes.append(f"{path}: nothing lies 20 m under the sea: is it in km, or positive down?")
    return replace(grid, unit=UNITS[name])
