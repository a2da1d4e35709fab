"""The fault as a lattice of rectangular patches, from planes or from a grid of depths."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from mpiapp.base.arrays import Floats, Ints
from mpiapp.base.errors import InputError
from mpiapp.earth.geometry import LocalFrame, geodesic
from mpiapp.earth.raster import Raster
from mpiapp.earth.static import Rectangles
from mpiapp.geodesy.settings import MAX_PATCHES, Plane

AREA_PATCHES = (1, 9, 25)
# Rows left empty between planes that are not joined, so that no slip area spans both.
_ROWS_APART = 8


@dataclass(frozen=True)
class Fault:
    """Patches, and their places on the lattice that says which are neighbours."""

    patches: Rectangles
    cell: Ints
    """[patch, 2]: row and column."""

    def __len__(self) -> int:
        return len(self.patches)

    def between(self, depth_km: tuple[float, float]) -> "Fault":
        """Return the patches whose centres lie within a range of depths."""
        inside = (self.patches.depth_km >= depth_km[0]) & (self.patches.depth_km <= depth_km[1])
        return Fault(self.patches.take(inside), self.cell[inside])

    def slip_areas(self, size: int) -> scipy.sparse.csr_array:
        """Return [centre, patch]: 1 within the square of `size` patches, cut at the edges."""
        tree = KDTree(self.cell)
        members = tree.query_ball_tree(tree, np.sqrt(size) / 2, np.inf)
        ends = np.cumsum([0, *map(len, members)])
        return scipy.sparse.csr_array((np.ones(ends[-1]), np.concatenate(members), ends))

    def spread(self, count: int) -> Ints:
        """Return about `count` patches, evenly spaced on the lattice."""
        step = max(np.sqrt(len(self) / count), 1.0)
        cell = self.cell - self.cell.min(axis=0)
        lines = [
            np.floor((np.arange(n) + 0.5) * extent / n)
            for extent in cell.max(axis=0) + 1
            for n in [max(round(extent / step), 1)]
        ]
        chosen = np.flatnonzero(np.isin(cell[:, 0], lines[0]) & np.isin(cell[:, 1], lines[1]))
        return chosen if chosen.size else np.array([len(self) // 2])


def from_planes(planes: Sequence[Plane], slip_azimuth_deg: float | None) -> Fault:
    """Cut planes into patches. The first has a position; one without continues the last."""
    parts, cells, first_row = [], [], 0
    for plane in planes:
        if plane.latitude is not None and plane.longitude is not None:
            frame, strike = LocalFrame(plane.latitude, plane.longitude), plane.strike or 0.0
            across_km, top_km = 0.0, plane.depth_km or 0.0
            first_row += _ROWS_APART
        (columns, rows), (length_km, width_km) = plane.patches, plane.patch_km
        row, column = np.indices((rows, columns)).reshape(2, -1)
        out_km, down_km = (
            width_km * np.cos(np.radians(plane.dip)),
            width_km * np.sin(np.radians(plane.dip)),
        )
        along_km = (column - (columns - 1) / 2) * length_km
        place = _on_lattice(frame, strike, along_km, across_km + (row + 0.5) * out_km)
        local_strike = _azimuth_there(frame, *place, strike)
        depth_km = top_km + (row + 0.5) * down_km
        rake = _rake(local_strike, slip_azimuth_deg)
        parts.append(
            np.broadcast_arrays(
                *place, depth_km, local_strike, plane.dip, rake, length_km, width_km
            )
        )
        cells.append(np.column_stack([first_row + row, column - columns // 2]))
        across_km, top_km = across_km + rows * out_km, top_km + rows * down_km
        first_row += rows
    return Fault(Rectangles(*np.concatenate(parts, axis=1)), np.concatenate(cells))


def from_grid(
    depths: Raster,
    latitude: Floats,
    longitude: Floats,
    patch_km: float,
    reach_km: float,
    slip_azimuth_deg: float | None,
) -> Fault:
    """Tile a surface of depths in km, positive down, within reach of some stations."""
    frame = LocalFrame.around(latitude, longitude)
    stations_km = np.column_stack(frame.to_km(latitude, longitude))
    half = int((np.hypot(*stations_km.T).max() + reach_km) / patch_km) + 1
    if half**2 > 40 * MAX_PATCHES:
        raise InputError("geodesy.patch_km is too small for a network this wide")
    cell = np.indices((2 * half + 1, 2 * half + 1)).reshape(2, -1).T - half
    place = _on_lattice(frame, 0.0, cell[:, 1] * patch_km, cell[:, 0] * patch_km)
    near = KDTree(stations_km).query(cell * patch_km)[0] <= reach_km
    cell, place = cell[near], (place[0][near], place[1][near])

    def depth_at(east: float, north: float) -> Floats:
        shifted = (cell + np.array([east, north])) * patch_km
        return depths.sample(*frame.to_degrees(*shifted.T))

    east_slope = (depth_at(0.5, 0) - depth_at(-0.5, 0)) / patch_km
    north_slope = (depth_at(0, 0.5) - depth_at(0, -0.5)) / patch_km
    dip = np.arctan(np.hypot(east_slope, north_slope))
    strike = _azimuth_there(frame, *place, np.degrees(np.arctan2(east_slope, north_slope)) - 90)
    patches = Rectangles(
        *place,
        depth_at(0, 0),
        strike,
        np.degrees(dip),
        _rake(strike, slip_azimuth_deg),
        np.full(len(cell), patch_km),
        patch_km / np.cos(dip),
    )
    known = np.isfinite(patches.depth_km + dip)
    return Fault(patches.take(known), cell[known])


def _on_lattice(
    frame: LocalFrame, strike: float, along_km: Floats, across_km: Floats
) -> tuple[Floats, Floats]:
    north_east = (along_km + 1j * across_km) * np.exp(1j * np.radians(strike))
    return frame.to_degrees(north_east.imag, north_east.real)


def _azimuth_there(
    frame: LocalFrame, latitude: Floats, longitude: Floats, azimuth_deg: Floats | float
) -> Floats:
    """Return a direction on the frame's map as an azimuth at some points: meridians converge."""
    km, out, back = geodesic(frame.latitude, frame.longitude, latitude, longitude)
    return (azimuth_deg + np.where(km > 1e-3, back + 180 - out, 0)) % 360


def _rake(strike: Floats, slip_azimuth_deg: float | None) -> Floats:
    """Fold the horizontal direction onto the fault about its strike, which suits any dip."""
    if slip_azimuth_deg is None:
        return np.full(strike.shape, 90.0)
    return (strike - slip_azimuth_deg + 180) % 360 - 180
