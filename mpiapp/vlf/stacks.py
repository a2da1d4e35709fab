"""Reference points, and stacks of long-period records at the times of their tremors."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.earth.geometry import LocalFrame

# Sums are kept as integers, which add alike in any order; this many make one typical sample.
_COUNTS = 2.0**30
_AMPLITUDE_RANGE = 100.0


def reference_points(
    latitude: Floats, longitude: Floats, spacing_km: float, azimuth_deg: float, radius_km: float
) -> tuple[Floats, Floats, list[Ints]]:
    """Return the grid points that have tremors within `radius_km`, and the rows of those tremors.

    The grid has a point at the median epicentre. Of points that share all their tremors, only the
    one nearest to them is returned.
    """
    frame = LocalFrame.around(latitude, longitude)
    places = np.column_stack(frame.to_km(latitude, longitude))
    origin = np.median(places, axis=0)
    sine, cosine = np.sin(np.radians(azimuth_deg)), np.cos(np.radians(azimuth_deg))
    axes = spacing_km * np.array([[sine, cosine], [cosine, -sine]])
    cells = np.unique(np.round((places - origin) @ np.linalg.inv(axes)), axis=0)
    reach = int(np.ceil(radius_km / spacing_km))
    steps = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
    points = origin + np.unique((cells[:, None] + steps).reshape(-1, 2), axis=0) @ axes
    nearest: dict[bytes, tuple[float, int, Ints]] = {}
    tree = KDTree(places)
    for number, point in enumerate(points):
        rows = np.array(tree.query_ball_point(point, radius_km, return_sorted=True), np.int64)
        if rows.size:
            offset = float(np.linalg.norm(places[rows].mean(axis=0) - point))
            if offset < nearest.get(rows.tobytes(), (np.inf,))[0]:
                nearest[rows.tobytes()] = offset, number, rows
    chosen = sorted(nearest.values(), key=lambda entry: entry[1])
    east, north = points[[number for _, number, _ in chosen]].T
    return *frame.to_degrees(east, north), [rows for _, _, rows in chosen]


def relative_amplitudes(tremors: pd.DataFrame) -> Floats:
    """Return A_i of Maury et al. (2016), eq. 1, with a median of 1.

    It is the column `amplitude`, or else the root of the mean energy rate, from the energy
    magnitude and the duration. A tremor with neither counts as typical.
    """
    known = tremors.reindex(columns=["amplitude", "magnitude", "duration_s"]).astype(float)
    amplitude = known["amplitude"].where(known["amplitude"] > 0)
    if amplitude.isna().all():
        duration_s = known["duration_s"].where(known["duration_s"] > 0)
        typical_s = duration_s.median() if duration_s.notna().any() else 1.0
        amplitude = 10 ** (0.75 * known["magnitude"]) / np.sqrt(duration_s.fillna(typical_s))
    if amplitude.isna().all():
        return np.ones(len(tremors))
    relative = (amplitude / amplitude.median()).fillna(1.0)
    return relative.clip(1 / _AMPLITUDE_RANGE, _AMPLITUDE_RANGE).to_numpy()


def usable_records(rms: Floats, outlier_ratio: float) -> tuple[Bools, Floats]:
    """Return which records [tremor, channel] to stack, and the median RMS of each channel.

    A record with a gap has NaN for its RMS. A loud one holds an earthquake or a glitch.
    """
    typical = pd.DataFrame(rms).median().to_numpy()
    return (rms > 0) & (rms <= outlier_ratio * typical), typical


class Stacker:
    """Running sums for u = sum(u_i / A_i) / sum(1 / A_i), Maury et al. (2016), eq. 1."""

    def __init__(self, points: int, typical_rms: Floats, samples: int) -> None:
        self._unit = np.where(typical_rms > 0, typical_rms, 1.0)[:, None]
        self.sums = np.zeros((points, typical_rms.size, samples + 1), np.int64)
        """[point, channel, sample], with the sum of the weights as a last sample."""

    def add(self, points: Ints, record: Floats, usable: Bools, amplitude: float) -> None:
        """Add one tremor's record [channel, sample] to the stacks of some points."""
        terms = np.column_stack([record / self._unit, np.ones(len(record))])
        terms = np.where(usable[:, None], terms, 0) * (_COUNTS / amplitude)
        self.sums[points] += np.round(terms).astype(np.int64)

    def stacks(self) -> Floats:
        """Return [point, channel, sample]; NaN for a channel that recorded none of the tremors."""
        weights = np.where(self.sums[..., -1:] > 0, self.sums[..., -1:], np.nan)
        return self.sums[..., :-1] / weights * self._unit
