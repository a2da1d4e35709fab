"""The tide of the solid Earth, from ERFA's Sun and Moon. It has no ocean loading."""

import erfa
import numpy as np
from scipy.interpolate import CubicSpline

from mpiapp.base.arrays import Floats, Ints
from mpiapp.base.times import DAY_NS

_JULIAN_DAY_1970 = 2_440_587.5
_LOVE_H2 = 0.6078
_RADIUS_M = 6_378_136.6
_MOON_EARTHS, _SUN_EARTHS = 0.0123000371, 332_946.0482


def uplift_mm(latitude: float, longitude: float, times_ns: Ints) -> Floats:
    """Return the ground's rise: h2 (M / M_earth) (a^4 / r^3) (3 cos^2 z - 1) / 2, for both bodies.

    Areal and volumetric strain near the surface are in phase with it, extension positive. UTC
    stands in for the other time scales, which costs a few seconds of phase.
    """
    days = times_ns / DAY_NS
    knots = np.arange(np.floor(days.min()) - 2, days.max() + 3)
    up = erfa.gd2gc(erfa.WGS84, np.radians(longitude), np.radians(latitude), 0.0)
    up = up / np.linalg.norm(up)
    turned = (up[0] + 1j * up[1]) * np.exp(1j * erfa.gmst82(_JULIAN_DAY_1970, days))
    precession = erfa.pmat06(_JULIAN_DAY_1970, knots)
    moon_au = erfa.moon98(_JULIAN_DAY_1970, knots)["p"]
    sun_au = -erfa.plan94(_JULIAN_DAY_1970, knots, 3)["p"]
    total_m = np.zeros(days.size)
    for mass, place_au in ((_MOON_EARTHS, moon_au), (_SUN_EARTHS, sun_au)):
        x, y, z = CubicSpline(knots, erfa.rxp(precession, place_au) * erfa.DAU)(days).T
        range_m = np.sqrt(x * x + y * y + z * z)
        cosine = (x * turned.real + y * turned.imag + z * up[2]) / range_m
        total_m += _LOVE_H2 * mass * _RADIUS_M**4 / range_m**3 * (1.5 * cosine**2 - 0.5)
    return 1000 * total_m


def phase_deg(times_ns: Ints, tide_ns: Ints, tide: Floats) -> Floats:
    """Return 0 at a tide's maxima and 180 at its minima, linear between; NaN beyond the last.

    Phases run from -180 to 180, and are positive after a maximum.
    """
    days = (tide_ns - tide_ns[0]) / DAY_NS
    rise = np.diff(tide)
    moving = np.flatnonzero(rise)
    slope, middles = rise[moving] / np.diff(days)[moving], (days[moving] + days[moving + 1]) / 2
    turns = np.flatnonzero(slope[:-1] * slope[1:] < 0)
    if turns.size < 2:
        return np.full(times_ns.size, np.nan)
    share = slope[turns] / (slope[turns] - slope[turns + 1])
    extremes = middles[turns] + share * (middles[turns + 1] - middles[turns])
    angles = 180.0 * (np.arange(turns.size) + (slope[turns[0]] < 0))
    unwrapped = np.interp((times_ns - tide_ns[0]) / DAY_NS, extremes, angles, np.nan, np.nan)
    return (unwrapped + 180) % 360 - 180
