"""Moment tensors, fault planes and magnitudes, in the conventions of Aki and Richards (2002).

A tensor is its six elements in the order of ELEMENTS: r is up, t south and p east.
"""

from typing import Any

import numpy as np

from mpiapp.base.arrays import Floats

ELEMENTS = ("mrr", "mtt", "mpp", "mrt", "mrp", "mtp")
Plane = tuple[float, float, float]
"""Strike, dip and rake in degrees."""


def magnitude_from_moment(moment_nm: Any) -> Floats:
    """Return Mw = 2/3 (log10 M0 - 9.1)."""
    return 2 / 3 * (np.log10(moment_nm) - 9.1)


def moment_from_magnitude(magnitude: Any) -> Floats:
    """Return M0 in N m."""
    return 10 ** (1.5 * np.asarray(magnitude, float) + 9.1)


def as_matrix(tensor: Any) -> Floats:
    """Return tensors [..., 6] as matrices [..., 3, 3] on the axes north, east and down."""
    rr, tt, pp, rt, rp, tp = np.moveaxis(np.asarray(tensor, float), -1, 0)
    rows = np.array([[tt, -tp, rt], [-tp, pp, -rp], [rt, -rp, rr]])
    return np.moveaxis(rows, (0, 1), (-2, -1))


def from_matrix(matrix: Floats) -> Floats:
    """Return the tensors [..., 6] of matrices on the axes north, east and down."""
    return matrix[..., [2, 0, 1, 0, 1, 0], [2, 0, 1, 2, 2, 1]] * [1, 1, 1, 1, -1, -1]


def scalar_moment(tensor: Any) -> Floats:
    """Return the root of half the sum of the nine squared elements (Silver and Jordan 1982)."""
    return np.sqrt(np.sum(as_matrix(tensor) ** 2, axis=(-2, -1)) / 2)


def fault_vectors(strike: Any, dip: Any, rake: Any) -> tuple[Floats, Floats]:
    """Return the upward normal and the hanging wall's slip, as unit [..., north east down]."""
    strike, dip, rake = np.broadcast_arrays(*map(np.radians, (strike, dip, rake)))
    along = np.stack([np.cos(strike), np.sin(strike), np.zeros_like(strike)], -1)
    normal = np.stack(
        [-np.sin(dip) * np.sin(strike), np.sin(dip) * np.cos(strike), -np.cos(dip)], -1
    )
    updip = np.cross(normal, along)
    return normal, np.cos(rake)[..., None] * along + np.sin(rake)[..., None] * updip


def double_couple(strike: Any, dip: Any, rake: Any, moment_nm: Any = 1.0) -> Floats:
    """Return the tensors [..., 6] of slip on planes. Broadcasts."""
    normal, slip = fault_vectors(strike, dip, rake)
    dyad = normal[..., :, None] * slip[..., None, :]
    return from_matrix(dyad + np.swapaxes(dyad, -1, -2)) * np.asarray(moment_nm)[..., None]


def nodal_planes(tensor: Any) -> tuple[Plane, Plane]:
    """Return the two planes of one tensor's best double couple, the shallower first."""
    pressure, _, tension = np.linalg.eigh(as_matrix(tensor))[1].T
    one, other = (tension + pressure) / np.sqrt(2), (tension - pressure) / np.sqrt(2)
    shallow, steep = sorted((_plane(one, other), _plane(other, one)), key=lambda plane: plane[1])
    return shallow, steep


def double_couple_share(tensor: Any) -> Floats:
    """Return 1 for a deviatoric part that is a double couple, down to 0 for a pure CLVD."""
    values = np.linalg.eigvalsh(as_matrix(tensor))
    sizes = np.sort(np.abs(values - values.mean(axis=-1, keepdims=True)), axis=-1)
    return 1 - 2 * sizes[..., 0] / sizes[..., 2]


def slip_azimuth_deg(strike: Any, dip: Any, rake: Any) -> Floats:
    """Return where the hanging wall moves, clockwise from north."""
    slip = fault_vectors(strike, dip, rake)[1]
    return np.degrees(np.arctan2(slip[..., 1], slip[..., 0])) % 360


def rake_towards(strike: Any, dip: Any, azimuth_deg: Any) -> Floats:
    """Return the rake that moves the hanging wall towards an azimuth."""
    turn = np.radians(np.subtract(strike, azimuth_deg))
    return np.degrees(np.arctan2(np.sin(turn), np.cos(turn) * np.cos(np.radians(dip))))


def kagan_angle_deg(tensor: Any, other: Any) -> Floats:
    """Return the smallest rotation, 0 to 120 degrees, between two double couples (Kagan 1991)."""
    cosines = np.sum(_principal_axes(tensor) * _principal_axes(other), axis=-2)
    # A half turn about any of its axes leaves a double couple as it is.
    traces = cosines @ np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]).T
    return np.degrees(np.arccos(np.clip((traces.max(axis=-1) - 1) / 2, -1, 1)))


def _principal_axes(tensor: Any) -> Floats:
    """Return the P, null and T axes as the columns of a right-handed frame."""
    axes = np.linalg.eigh(as_matrix(tensor))[1]
    return axes * np.sign(np.linalg.det(axes))[..., None, None]


def _plane(normal: Floats, slip: Floats) -> Plane:
    if normal[2] > 0:
        normal, slip = -normal, -slip
    strike = np.arctan2(-normal[0], normal[1])
    dip = np.arctan2(np.hypot(normal[0], normal[1]), -normal[2])
    along = np.array([np.cos(strike), np.sin(strike), 0])
    rake = np.arctan2(slip @ np.cross(normal, along), slip @ along)
    return float(np.degrees(strike) % 360), float(np.degrees(dip)), float(np.degrees(rake))
