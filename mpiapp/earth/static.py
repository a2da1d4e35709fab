"""Static horizontal offsets at the surface from slip on rectangles, in a half-space or layers.

Each rectangle sees the stations at their distance and azimuth on the ellipsoid, so no map
projection limits the size of a network. The surface is flat and lies at sea level.
"""

import os
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline

from mpiapp.base.arrays import Floats, Rows, take_fields
from mpiapp.earth.geometry import geodesic
from mpiapp.earth.layers import Layers, run_grt
from mpiapp.earth.mechanism import as_matrix, double_couple, fault_vectors

# Just above an edge that reaches the surface the offset jumps: stay this far below it.
_BURIAL_KM = 1e-3
# Distance over depth at which layered offsets are tabulated: even steps near, ratios far.
_SINH_STEP = 0.01
_KNOT_STEP = 0.1
_DEPTH_RATIO = 1.12
_SHALLOWEST_KM = 0.1
_MOST_POINTS_A_SIDE = 48
# The wavenumber sum costs as distance over depth: beyond this, a deeper source's values are scaled.
_FAR_DEPTHS = 40.0
_TERMS = ("DDR", "DSR", "DST", "SSR", "SST")
_gauss_legendre = cache(np.polynomial.legendre.leggauss)


@dataclass(frozen=True)
class Rectangles:
    """Fault patches by their centres, with angles in degrees as in Aki and Richards (2002)."""

    latitude: Floats
    longitude: Floats
    depth_km: Floats
    strike: Floats
    dip: Floats
    rake: Floats
    length_km: Floats
    width_km: Floats

    def __len__(self) -> int:
        return self.latitude.size

    def take(self, rows: Rows) -> "Rectangles":
        """Return some of the rectangles."""
        return take_fields(self, rows)

    @property
    def area_km2(self) -> Floats:
        """Length times width."""
        return self.length_km * self.width_km

    @property
    def half_height_km(self) -> Floats:
        """How far the top edge lies above the centre."""
        return self.width_km / 2 * np.sin(np.radians(self.dip))

    def points_km(self, row: int, along: Floats, up_dip: Floats) -> Floats:
        """Return [point, north east down] from the epicentre, for coordinates within -1 to 1."""
        along_axis, up_axis = fault_vectors(self.strike[row], self.dip[row], np.array([0, 90]))[1]
        points = np.outer(along * self.length_km[row] / 2, along_axis)
        points += np.outer(up_dip * self.width_km[row] / 2, up_axis)
        points[:, 2] += max(self.depth_km[row], self.half_height_km[row] + _BURIAL_KM)
        return points


def half_space_offsets(
    patches: Rectangles, latitude: Floats, longitude: Floats, poisson_ratio: float = 0.25
) -> Floats:
    """Return offsets [patch, station, east north] for unit slip (Nikkhoo and Walter 2015)."""
    # Left to itself, cutde takes any CUDA or OpenCL package that it finds, device or not.
    os.environ.setdefault("CUTDE_USE_BACKEND", "cpp")
    from cutde.geometry import compute_efcs_to_tdcs_rotations
    from cutde.halfspace import disp_free

    stations_km, turn = _seen_from(patches, latitude, longitude)
    slips = fault_vectors(patches.strike, patches.dip, patches.rake)[1]
    to_east_north_up = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1.0]])
    offsets = np.empty(turn.shape, complex)
    for row, stations in enumerate(stations_km):
        # Anticlockwise seen from the hanging wall, the side that cutde's slip belongs to.
        corners = patches.points_km(row, np.array([-1, 1, 1, -1]), np.array([-1, -1, 1, 1]))
        triangles = (corners @ to_east_north_up)[[[0, 1, 2], [0, 2, 3]]]
        slip = compute_efcs_to_tdcs_rotations(triangles) @ (slips[row] @ to_east_north_up)
        # A millimetre aside: the solution is singular on the vertical through a corner.
        points = np.column_stack([stations.imag + 1e-6, stations.real + 7e-7, 0 * stations.real])
        east, north, _ = disp_free(points, triangles, slip, poisson_ratio).T
        offsets[row] = north + 1j * east
    return _east_north(offsets * turn)


@dataclass(frozen=True)
class PointSourceTable:
    """Offsets of point sources of unit potency, times the squared distance to the source.

    That product depends only on the direction in a half-space, and slowly on depth in layers.
    """

    depth_km: Floats
    """Rising, with a node just above and just below each interface."""
    values: Floats
    """[depth, direction, term]; direction k is at distance depth x sinh(k x _SINH_STEP)."""

    @classmethod
    def compute(cls, layers: Layers, patches: Rectangles, farthest_km: float) -> "PointSourceTable":
        """Tabulate for some patches, by discrete wavenumbers (Bouchon 1981) in pygrt-kit."""
        top = max(np.min(patches.depth_km - patches.half_height_km), _SHALLOWEST_KM)
        bottom = max(np.max(patches.depth_km + patches.half_height_km), top * 1.01)
        bottom = max(bottom, farthest_km / _FAR_DEPTHS)
        steps = int(np.log(bottom / top) / np.log(_DEPTH_RATIO)) + 2
        interfaces = layers.top_km[(layers.top_km > top) & (layers.top_km < bottom)]
        depths = np.unique(
            [*np.geomspace(top, bottom, steps), *(interfaces - 1e-3), *(interfaces + 1e-3)]
        )
        farthest_km = max(farthest_km, 10 * bottom)
        ratios = np.sinh(np.arange(0, np.arcsinh(farthest_km / top) + _SINH_STEP, _SINH_STEP))
        values = np.empty((depths.size, ratios.size, len(_TERMS)))
        for row in reversed(range(depths.size)):
            near = np.searchsorted(ratios, min(farthest_km / depths[row], _FAR_DEPTHS)) + 1
            values[row, :near] = _tabulate(layers, depths[row], depths[row] * ratios[:near])
            values[row, near:] = values[row, min(near, ratios.size) - 1]
            if depths[row] * _FAR_DEPTHS < farthest_km and row + 1 < depths.size:
                own, deeper = depths[row : row + 2]
                factors = _far_field(layers, own) / _far_field(layers, deeper)
                for term, factor in enumerate(factors):
                    values[row, near:, term] = factor * np.interp(
                        own * ratios[near:], deeper * ratios, values[row + 1, :, term]
                    )
        return cls(depths, values)

    def terms(self, depth_km: Floats, distance_km: Floats) -> Floats:
        """Return [term, point, station] for depths [point] and distances [point, station]."""
        place = np.interp(depth_km, self.depth_km, np.arange(self.depth_km.size))[:, None]
        direction = np.arcsinh(distance_km / depth_km[:, None]) / _SINH_STEP
        direction = np.minimum(direction, self.values.shape[1] - 1)
        row = np.minimum(place.astype(int), self.depth_km.size - 2)
        column = np.minimum(direction.astype(int), self.values.shape[1] - 2)
        down, out = (place - row)[..., None], (direction - column)[..., None]
        upper, lower = (
            self.values[r, column] * (1 - out) + self.values[r, column + 1] * out
            for r in (row, row + 1)
        )
        scaled = np.moveaxis(upper * (1 - down) + lower * down, -1, 0)
        return scaled / (distance_km**2 + depth_km[:, None] ** 2)


def layered_offsets(
    patches: Rectangles, latitude: Floats, longitude: Floats, table: PointSourceTable
) -> Floats:
    """Return offsets [patch, station, east north] for unit slip, as sums of point sources."""
    stations_km, turn = _seen_from(patches, latitude, longitude)
    tensors = as_matrix(double_couple(patches.strike, patches.dip, patches.rake))
    offsets = np.empty(turn.shape, complex)
    for row, stations in enumerate(stations_km):
        size_km = max(patches.length_km[row], patches.width_km[row])
        top_km = max(patches.depth_km[row] - patches.half_height_km[row], _SHALLOWEST_KM)
        clearance_km = np.hypot(np.maximum(np.abs(stations) - 0.71 * size_km, 0), top_km)
        counts = np.minimum(np.ceil(1.5 + 2 * size_km / clearance_km), _MOST_POINTS_A_SIDE)
        for count in np.unique(counts):
            nodes, weights = _gauss_legendre(int(count))
            points = patches.points_km(
                row, np.repeat(nodes, nodes.size), np.tile(nodes, nodes.size)
            )
            each = _point_offsets(table, tensors[row], points, stations[counts == count])
            shares = np.outer(weights, weights).ravel() / 4
            offsets[row, counts == count] = patches.area_km2[row] * (shares @ each)
    return _east_north(offsets * turn)


def _point_offsets(
    table: PointSourceTable, tensor: Floats, points_km: Floats, stations_km: Floats
) -> Floats:
    """Return north + i east [point, station]: the radiation of azimuthal orders 0, 1 and 2."""
    paths = stations_km - (points_km[:, 0] + 1j * points_km[:, 1])[:, None]
    outward = np.exp(1j * np.angle(paths))
    (nn, ne, nd), (_, ee, ed), (_, _, dd) = tensor
    first = -(nd + 1j * ed) / outward
    second = ((nn - ee) / 2 + 1j * ne) / outward**2
    ddr, dsr, dst, ssr, sst = table.terms(points_km[:, 2], np.abs(paths))
    radial = (2 * dd - nn - ee) / 6 * ddr + first.real * dsr + second.real * ssr
    return (radial + 1j * (first.imag * dst + second.imag * sst)) * outward


def _far_field(layers: Layers, depth_km: float) -> Floats:
    """Return how each term varies with the depth of a source far shallower than it is distant.

    By reciprocity the terms are stresses at the source under a distant surface load: horizontal
    strain does not vary with depth, shear traction grows from zero, and normal traction vanishes.
    """
    rigidity = layers.at(layers.density_g_cm3 * layers.vs_km_s**2, depth_km)
    vertical = rigidity * layers.at(3 - 4 * (layers.vs_km_s / layers.vp_km_s) ** 2, depth_km)
    return np.array([vertical, depth_km, depth_km, rigidity, rigidity])


def _tabulate(layers: Layers, depth_km: float, distances_km: Floats) -> Floats:
    """Return one depth's [distance, term], as a spline through some computed directions."""
    direction = np.arcsinh(distances_km / depth_km)
    knots = np.linspace(0, direction[-1], int(direction[-1] / _KNOT_STEP) + 4)
    # The sum's error goes as the square of its wavenumber step, so two steps cancel it.
    coarse, fine = (_run(layers, depth_km, depth_km * np.sinh(knots), n) for n in (15, 30))
    return CubicSpline(knots, (4 * fine - coarse) / 3)(direction)


def _run(layers: Layers, depth_km: float, distances_km: Floats, period: int) -> Floats:
    """Return [distance, term] with a wavenumber step of 2 pi / (period x the last distance)."""
    import netCDF4

    with layers.model_file(with_q=False) as model:
        listed = ",".join(f"{distance:.6f}" for distance in distances_km)
        options = [f"-M{model.name}", f"-D{depth_km:.6f}/0", f"-R{listed}", f"-L{period}"]
        run_grt(["static_greenfn", *options, "-Ostatic.nc"], model.parent)
        with netCDF4.Dataset(model.with_name("static.nc")) as file:
            terms = np.transpose([np.asarray(file[name][:]).ravel() for name in _TERMS])
    # pygrt's unit, 1e-20 cm per dyne cm, is that of slip per GPa and km2.
    rigidity_gpa = layers.at(layers.density_g_cm3 * layers.vs_km_s**2, depth_km)
    return terms * rigidity_gpa * (distances_km**2 + depth_km**2)[:, None]


def _seen_from(patches: Rectangles, latitude: Floats, longitude: Floats) -> tuple[Floats, Floats]:
    """Return stations as north + i east km [patch, station], and the turn to their own north."""
    km, azimuth, back = geodesic(
        patches.latitude[:, None], patches.longitude[:, None], latitude, longitude
    )
    turn = np.where(km > 1e-3, back + 180 - azimuth, 0)
    return km * np.exp(1j * np.radians(azimuth)), np.exp(1j * np.radians(turn))


def _east_north(offsets: Floats) -> Floats:
    return np.stack([offsets.imag, offsets.real], -1)
