"""Trench lines: a table of vertices, or GMT's text of longitude and latitude in segments."""

from pathlib import Path
from typing import Any

import numpy as np

from mpiapp.base.arrays import Floats
from mpiapp.base.errors import InputError
from mpiapp.earth.geometry import distance_km, geodesic
from mpiapp.earth.trench import Trench
from mpiapp.io.tables import LATITUDE, LONGITUDE, Column, parse_table
from mpiapp.io.text import read_text

_SLAB = Column("slab", "text", ("segment", "trench"), required=False)
_JOINED_WITHIN_KM = 100
_FARTHEST_KM = 1500


def read_trench(path: Path, near_latitude: Any = (), near_longitude: Any = ()) -> Trench:
    """Return the file's line; of several, the one nearest to most of the given points.

    A new line starts at GMT's ">" or where the column `slab` changes, unless it carries on
    from the end of the last. The side of the upper plate is for the caller to settle.
    """
    lines = _read_lines(path)
    known = np.isfinite(near_latitude) & np.isfinite(near_longitude)
    if not known.any():
        if len(lines) > 1:
            raise InputError(
                f"{path}: holds {len(lines)} separate lines; keep one, or give a region"
            )
        return lines[0]
    near = np.asarray(near_latitude)[known], np.asarray(near_longitude)[known]
    away_km = [np.median(distance_km(*near, *line.point(line.locate(*near)[1]))) for line in lines]
    if min(away_km) > _FARTHEST_KM:
        raise InputError(
            f"{path}: the trench lies {min(away_km):,.0f} km from the study area: "
            "are latitude and longitude swapped, or is a sign wrong?"
        )
    return lines[int(np.argmin(away_km))]


def _read_lines(path: Path) -> list[Trench]:
    rows = read_text(path).split("\n")
    marks = [number for number, row in enumerate(rows, 1) if row.lstrip().startswith(">")]
    for number in marks:
        rows[number - 1] = "#"
    table = parse_table(
        "\n".join(rows), path, [LATITUDE, LONGITUDE, _SLAB], ("longitude", "latitude")
    )
    latitude, longitude = table["latitude"].to_numpy(), table["longitude"].to_numpy()
    km, azimuth, _ = geodesic(latitude[:-1], longitude[:-1], latitude[1:], longitude[1:])
    marked = np.diff(np.searchsorted(marks, table.index)) > 0
    if "slab" in table:
        marked |= np.diff(table["slab"].factorize()[0]) != 0
    breaks = np.flatnonzero(marked & (km > _JOINED_WITHIN_KM)) + 1
    lines = []
    for piece in np.split(np.arange(len(table)), breaks):
        legs = piece[:-1][km[piece[:-1]] > 0.01]
        if legs.size:
            _check_order(km[legs], azimuth[legs], path)
            lines.append(Trench(latitude[piece], longitude[piece]))
    if not lines:
        raise InputError(f"{path}: a trench needs two or more different points")
    return lines


def _check_order(km: Floats, azimuth_deg: Floats, path: Path) -> None:
    turns_back = np.cos(np.radians(np.diff(azimuth_deg))) < -0.7
    if np.minimum(km[1:], km[:-1])[turns_back].sum() > 0.1 * km.sum():
        raise InputError(
            f"{path}: the line doubles back: list its points in order along the trench"
        )
