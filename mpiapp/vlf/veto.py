"""What else was going on at the time of a detection: earthquakes, and tremor."""

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Bools, Floats
from mpiapp.base.times import DAY_NS, SECOND_NS, to_ns
from mpiapp.earth.geometry import KM_PER_DEGREE, distance_km

_FIRST_WAVE_KM_S = 17.0
_LAST_WAVE_KM_S = 2.5
_MARGIN_S = 60.0
# The predicted amplitude is rough, so waves this much weaker than the detection still veto it.
_AMPLITUDE_MARGIN = 3.0


def surface_wave_m_s(magnitude: Floats, km: Floats) -> Floats:
    """Return the peak velocity near 20 s from Ms = log10(A / T) + 1.66 log10(degrees) + 3.3.

    Below magnitude 6.2, Ms falls as the logarithm of the moment.
    """
    ms = np.minimum(magnitude, 1.5 * magnitude - 3.1)
    degrees = np.maximum(km / KM_PER_DEGREE, 0.3)
    return 2e-6 * np.pi * 10 ** (ms - 1.66 * np.log10(degrees) - 3.3)


def vetoing_earthquakes(detections: pd.DataFrame, earthquakes: pd.DataFrame) -> list[str]:
    """Return for each detection the earthquake whose waves can explain it, or "".

    The waves last from the first P to the slowest surface wave, and then die away. An earthquake
    of unknown magnitude vetoes until the slowest surface wave has passed.
    """
    earthquakes = earthquakes.sort_values("time", kind="stable")
    origins_ns, names = to_ns(earthquakes["time"]), earthquakes["event"].to_numpy()
    values = earthquakes[["latitude", "longitude", "magnitude"]].to_numpy(float)
    found = []
    for time_ns, row in zip(to_ns(detections["time"]), detections.itertuples(), strict=True):
        near = slice(*np.searchsorted(origins_ns, [time_ns - DAY_NS, time_ns + 600 * SECOND_NS]))
        latitude, longitude, magnitude = values[near].T
        km = distance_km(row.latitude, row.longitude, latitude, longitude)
        after_s = (time_ns - origins_ns[near]) / SECOND_NS
        coda_s = np.maximum(after_s - km / _LAST_WAVE_KM_S - _MARGIN_S, 0)
        predicted = surface_wave_m_s(magnitude, km) * np.exp(-coda_s / np.clip(km / 3, 30, 1800))
        predicted = np.where(np.isnan(magnitude) & (coda_s == 0), np.inf, predicted)
        arrived = after_s >= km / _FIRST_WAVE_KM_S - _MARGIN_S
        vetoes = arrived & (_AMPLITUDE_MARGIN * predicted >= row.peak_m_s)
        found.append(str(names[near][vetoes][predicted[vetoes].argmax()]) if vetoes.any() else "")
    return found


def during_tremor(
    detections: pd.DataFrame, tremors: pd.DataFrame, within_s: float, within_km: float
) -> Bools:
    """Return whether each detection lies close to a tremor, which is centred on its time."""
    times_ns = to_ns(tremors["time"])
    reach_ns = (tremors["duration_s"].fillna(0).to_numpy(float) / 2 + within_s) * SECOND_NS
    latitude, longitude = tremors[["latitude", "longitude"]].to_numpy(float).T
    found = []
    for time_ns, row in zip(to_ns(detections["time"]), detections.itertuples(), strict=True):
        close = np.abs(times_ns - time_ns) <= reach_ns
        km = distance_km(row.latitude, row.longitude, latitude[close], longitude[close])
        found.append((km <= within_km).any())
    return np.array(found, bool)
