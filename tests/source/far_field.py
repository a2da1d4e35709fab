"""Far-field P and S at the surface of a half-space, in closed form (Aki and Richards 2002).

It shares no code with the package: radiation from eq. 4.89-4.91, free surface from problem 5.6.
"""

import numpy as np

VP_M_S, VS_M_S, DENSITY_KG_M3 = 6200.0, 3550.0, 2800.0


def radiation(plane, azimuth_deg, takeoff):
    """Return the patterns of P, SV and SH; the take-off angle is in radians from straight down."""
    dip, rake, phi = np.radians([plane[1], plane[2], azimuth_deg - plane[0]])
    sin, cos, i = np.sin, np.cos, takeoff
    p = (
        cos(rake) * sin(dip) * sin(i) ** 2 * sin(2 * phi)
        - cos(rake) * cos(dip) * sin(2 * i) * cos(phi)
        + sin(rake) * sin(2 * dip) * (cos(i) ** 2 - sin(i) ** 2 * sin(phi) ** 2)
        + sin(rake) * cos(2 * dip) * sin(2 * i) * sin(phi)
    )
    sv = (
        sin(rake) * cos(2 * dip) * cos(2 * i) * sin(phi)
        - cos(rake) * cos(dip) * cos(2 * i) * cos(phi)
        + cos(rake) * sin(dip) * sin(2 * i) * sin(2 * phi) / 2
        - sin(rake) * sin(2 * dip) * sin(2 * i) * (1 + sin(phi) ** 2) / 2
    )
    sh = (
        cos(rake) * cos(dip) * cos(i) * sin(phi)
        + cos(rake) * sin(dip) * sin(i) * cos(2 * phi)
        + sin(rake) * cos(2 * dip) * cos(i) * cos(phi)
        - sin(rake) * sin(2 * dip) * sin(i) * sin(2 * phi) / 2
    )
    return p, sv, sh


def arrivals(plane, depth_km, distance_km, azimuth_deg):
    """Return (seconds, complex displacement [ZNE] for a moment rate of 1 N m/s) of P and of S."""
    length_m, incidence = 1e3 * np.hypot(depth_km, distance_km), np.arctan2(distance_km, depth_km)
    p, sv, sh = radiation(plane, azimuth_deg, np.pi - incidence)
    cos, sin = np.cos(np.radians(azimuth_deg)), np.sin(np.radians(azimuth_deg))
    found = []
    for speed in (VP_M_S, VS_M_S):
        ray = np.sin(incidence) / speed
        xi, eta = (np.conj(np.sqrt(v**-2 - ray**2 + 0j)) for v in (VP_M_S, VS_M_S))
        bend = VS_M_S**-2 - 2 * ray**2
        rayleigh = VS_M_S**2 * (bend**2 + 4 * ray**2 * xi * eta)
        if speed == VP_M_S:
            up, radial = p * speed * np.array([2 * xi * bend, 4 * ray * xi * eta]) / rayleigh
            transverse = 0
        else:
            up, radial = sv * speed * np.array([4 * ray * xi * eta, -2 * eta * bend]) / rayleigh
            transverse = 2 * sh
        zne = np.array([up, radial * cos - transverse * sin, radial * sin + transverse * cos])
        found.append((length_m / speed, zne / (4 * np.pi * DENSITY_KG_M3 * speed**3 * length_m)))
    return found


def velocity_spectrum(plane, depth_km, distance_km, azimuth_deg, frequencies_hz, start_s):
    """Return the transform [ZNE, frequency] of velocity from `start_s`, for a step of 1 N m."""
    s = 2j * np.pi * frequencies_hz
    waves = arrivals(plane, depth_km, distance_km, azimuth_deg)
    return sum(zne[:, None] * s * np.exp(-s * (time_s - start_s)) for time_s, zne in waves)
