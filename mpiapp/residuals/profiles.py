"""A grid's average across a trench, and the grid less that average (Plata-Martinez et al. 2021)."""

from dataclasses import replace
from typing import Any

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.earth.geometry import KM_PER_DEGREE
from mpiapp.earth.raster import Raster, Region
from mpiapp.earth.trench import Trench
from mpiapp.kernels.threads import thread_map

MIN_PROFILES = 3

_LATTICE_KM = 1.0
_NODES_AT_ONCE = 500_000


def node_spacing_km(grid: Raster) -> float:
    """Return the usual distance between rows."""
    return float(np.median(np.diff(grid.latitude))) * KM_PER_DEGREE


def region_around(trench: Trench, reach_km: float) -> Region:
    """Return a region that holds every point within `reach_km` of the trench."""
    margin = 1.01 * reach_km / KM_PER_DEGREE
    south, north = max(trench.latitude.min() - margin, -90), min(trench.latitude.max() + margin, 90)
    longitude = np.unwrap(trench.longitude, period=360)
    wider = margin / np.cos(np.radians(max(-south, north)))
    half = min(np.ptp(longitude) / 2 + wider, 179)
    middle = (longitude.min() + longitude.max()) / 2
    return south, north, middle - half, middle + half


def higher_on_upper_plate(relief: Raster, trench: Trench) -> bool | None:
    """Return whether the upper plate stands higher than the incoming one; None if unknown."""
    offsets_km = np.arange(25.0, 201, 25)
    along_km = np.linspace(0, trench.length_km, 500)
    upper, incoming = (
        relief.sample(*trench.profiles(along_km, side * offsets_km, 50)) for side in (1, -1)
    )
    rise = (upper - incoming)[np.isfinite(upper - incoming)]
    return bool(np.median(rise) >= 0) if rise.size else None


def extract_profiles(
    grid: Raster, trench: Trench, spacing_km: float, distance_km: Floats
) -> tuple[Floats, Floats]:
    """Return the along_km of the profiles that meet the grid, and their [profile, distance].

    Inside a bend, a point on a perpendicular is nearer to some other part of the trench. Samples
    are therefore placed at their true distance, which is also what the residual is taken at.
    """
    count = max(round(trench.length_km / spacing_km), 1)
    along_km = (np.arange(count) + 0.5) * trench.length_km / count
    profiles = np.full((count, distance_km.size), np.nan)
    for profile, start_km in zip(profiles, along_km[:, None], strict=True):
        latitude, longitude = (x[0] for x in trench.profiles(start_km, distance_km, spacing_km))
        values = grid.sample(latitude, longitude)
        if np.isnan(values).all():
            continue
        across_km = trench.locate(latitude, longitude)[0]
        usable = _outward(across_km, int(np.argmin(np.abs(distance_km))))
        profile[:] = np.interp(distance_km, across_km[usable], values[usable])
        half_step = (distance_km[1] - distance_km[0]) / 2
        low, high = across_km[usable[[0, -1]]]
        profile[(distance_km < low - half_step) | (distance_km > high + half_step)] = np.nan
    known = np.isfinite(profiles).any(axis=1)
    return along_km[known], profiles[known]


def _outward(across_km: Floats, middle: int) -> Ints:
    """Return the run of samples about `middle` along which the true distance rises."""
    turns = np.flatnonzero(np.diff(across_km) <= 0)
    first = turns[turns < middle].max(initial=-1) + 1
    return np.arange(first, turns[turns >= middle].min(initial=across_km.size - 1) + 1)


def stack(profiles: Floats, median: bool = False) -> tuple[Floats, Floats, Ints]:
    """Return the average, the standard deviation and the number of profiles at each distance.

    Too few profiles would subtract a feature from itself: there the average is NaN.
    """
    counts = np.isfinite(profiles).sum(axis=0)
    enough = counts >= MIN_PROFILES
    average, spread = np.full((2, counts.size), np.nan)
    if enough.any():
        average[enough] = (np.nanmedian if median else np.nanmean)(profiles[:, enough], axis=0)
        spread[enough] = np.nanstd(profiles[:, enough], axis=0)
    return average, spread, counts


def subtract(grid: Raster, trench: Trench, distance_km: Floats, average: Floats) -> Raster:
    """Return the grid less the average at each node's distance; NaN past the trench's ends.

    Distance is smooth, so on a fine grid it is found about every kilometre and interpolated.
    """
    stride = max(int(_LATTICE_KM / node_spacing_km(grid)), 1)
    columns = _every(stride, grid.longitude.size)
    right = np.clip(np.searchsorted(columns, np.arange(grid.longitude.size)), 1, columns.size - 1)
    lattice = grid.longitude[columns]
    east = (grid.longitude - lattice[right - 1]) / np.diff(lattice)[right - 1]
    residual = np.empty_like(grid.values)

    def fill(first: int) -> None:
        latitude = grid.latitude[first : first + height]
        rows = _every(stride, latitude.size)
        places = np.array(trench.locate(latitude[rows, None], grid.longitude[columns]))
        if stride > 1:
            between = np.array([np.interp(latitude, latitude[rows], x) for x in np.eye(rows.size)])
            places = between.T @ places
            places = places[..., right - 1] * (1 - east) + places[..., right] * east
        across_km, along_km = places
        regional: Any = np.interp(across_km, distance_km, average, left=np.nan, right=np.nan)
        regional[(along_km < 0) | (along_km > trench.length_km)] = np.nan
        residual[first : first + height] = grid.values[first : first + height] - regional

    height = int(np.clip(_NODES_AT_ONCE // grid.longitude.size, 1, 64 * stride))
    thread_map(fill, range(0, grid.latitude.size, height))
    return replace(grid, values=residual)


def _every(stride: int, count: int) -> Ints:
    return np.union1d(np.arange(0, count, stride), [count - 1])
