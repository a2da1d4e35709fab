"""Build the fault that [geodesy] describes, and its Green's functions, across ranks."""

from pathlib import Path

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Floats
from mpiapp.base.errors import InputError
from mpiapp.earth import static
from mpiapp.earth.geometry import KM_PER_DEGREE, LocalFrame, distance_km, east_of
from mpiapp.earth.layers import Layers
from mpiapp.geodesy.fault import Fault, from_grid, from_planes
from mpiapp.geodesy.settings import MAX_PATCHES, GeodesySettings
from mpiapp.io.grids import read_depth_grid
from mpiapp.store.checkpoints import digest
from mpiapp.workflow.job import Job

_GRID_DEPTH_KM = (5.0, 60.0)
_PATCHES_PER_CHECKPOINT = 200


def load_fault(job: Job, settings: GeodesySettings, stations: pd.DataFrame) -> Fault:
    """Return the fault's patches on every rank. Collective."""
    fault = job.ranks.on_root(lambda: _fault(settings, stations))
    job.subject.require_near(stations, fault.patches.latitude, fault.patches.longitude, "the fault")
    return fault


def load_offsets(
    job: Job, settings: GeodesySettings, fault: Fault, stations: pd.DataFrame
) -> Floats:
    """Return the Green's functions [patch, station, east north] on every rank. Collective."""
    place = stations["latitude"].to_numpy(), stations["longitude"].to_numpy()
    patches, table = fault.patches, None
    if job.subject.data.velocity_model:
        layers = Layers.from_model(job.subject.model).elastic()
        centre = patches.latitude[0], patches.longitude[0]
        farthest_km = float(
            distance_km(*centre, *place).max()
            + distance_km(*centre, patches.latitude, patches.longitude).max()
            + np.hypot(patches.length_km, patches.width_km).max()
        )
        tables = job.work.map(
            "geodesy/layers",
            ["table"],
            lambda _: vars(static.PointSourceTable.compute(layers, patches, farthest_km)),
            key=lambda _: (layers, patches, farthest_km),
        )
        table = static.PointSourceTable(**job.ranks.broadcast(tables)[0])

    def compute(first: int) -> Arrays:
        some = patches.take(slice(first, first + _PATCHES_PER_CHECKPOINT))
        if table is None:
            offsets = static.half_space_offsets(some, *place, settings.poisson_ratio)
        else:
            offsets = static.layered_offsets(some, *place, table)
        return {"offsets": offsets.astype(np.float32)}

    key = digest(patches, place, table, settings.poisson_ratio)
    firsts = range(0, len(fault), _PATCHES_PER_CHECKPOINT)
    parts = job.work.map("geodesy/greens", firsts, compute, key=lambda _: key)
    offsets = job.ranks.on_root(lambda: np.concatenate([part["offsets"] for part in parts]))
    if settings.cleaning.common_mode:
        offsets -= offsets.mean(axis=1, keepdims=True)
    return offsets


def _fault(settings: GeodesySettings, stations: pd.DataFrame) -> Fault:
    depth_km = settings.depth_km
    if settings.fault:
        whole = _grid_fault(settings.fault, settings, stations)
        depth_km = depth_km or _GRID_DEPTH_KM
    else:
        whole = from_planes(settings.planes, settings.slip_azimuth_deg)
    fault = whole.between(depth_km) if depth_km else whole
    depths = whole.patches.depth_km
    if not len(fault):
        raise InputError(
            f"geodesy.depth_km: no patch lies there; near the stations the fault spans "
            f"{depths.min():.0f} to {depths.max():.0f} km"
        )
    if fault.patches.depth_km.min() <= 0:
        raise InputError("geodesy.planes: a flat plane at depth_km = 0 lies in the surface")
    if len(fault) > MAX_PATCHES:
        raise InputError(f"geodesy.patch_km: {len(fault):,} patches exceed {MAX_PATCHES:,}")
    if len(fault) <= settings.min_patches and (
        settings.counts_peaks or settings.false_alarm_rate == 1
    ):
        raise InputError(
            f"geodesy.min_patches is {settings.min_patches}, but the fault has only "
            f"{len(fault)} patches: lower it, or make the patches smaller"
        )
    return fault


def _grid_fault(path: Path, settings: GeodesySettings, stations: pd.DataFrame) -> Fault:
    latitude, longitude = stations["latitude"].to_numpy(), stations["longitude"].to_numpy()
    middle = LocalFrame.around(latitude, longitude).longitude
    east = east_of(longitude, middle)
    margin = (settings.reach_km + settings.patch_km) / KM_PER_DEGREE
    wide = min(margin / np.cos(np.radians(min(np.abs(latitude).max() + margin, 89))), 90)
    region = (
        latitude.min() - margin,
        latitude.max() + margin,
        east.min() - wide,
        east.max() + wide,
    )
    fault = from_grid(
        read_depth_grid(path, region),
        latitude,
        longitude,
        settings.patch_km,
        settings.reach_km,
        settings.slip_azimuth_deg,
    )
    if not len(fault):
        raise InputError(f"{path}: has no depth within geodesy.reach_km of a station")
    return fault
