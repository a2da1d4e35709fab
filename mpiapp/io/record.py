"""A network's waveforms on the time grid, and what only its stations together can tell."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.base.times import iso
from mpiapp.earth.geometry import distance_km
from mpiapp.io.remarks import EVERYWHERE
from mpiapp.io.sites import aperture_km
from mpiapp.signal.clock import Clock
from mpiapp.signal.common_pulses import common_windows
from mpiapp.signal.runs import true_runs

_S_KM_S = 3.5
_FEWEST_WAVELENGTHS = 8
_FEWEST_PLACES = 3
_WITNESS_CHANNELS = 12


@dataclass
class Record:
    """Waveforms on the absolute time grid."""

    clock: Clock
    first_sample: int
    data: Floats
    """float32 [station, ZNE, sample]; 0 where not valid."""
    valid: Bools
    problems: set[str] = field(default_factory=set)

    @property
    def start_ns(self) -> int:
        """The time of the first sample."""
        return int(self.clock.time_ns(self.first_sample))

    def with_nan(self) -> Floats:
        """Return the samples with NaN in the gaps."""
        return np.where(self.valid, self.data, np.float32(np.nan))


def can_tell_common_pulses(stations: pd.DataFrame, band_hz: tuple[float, float]) -> bool:
    """Return False for a network of a few wavelengths, which sees the ground all at once too."""
    return (
        len(stations) >= _FEWEST_PLACES
        and aperture_km(stations) * np.sqrt(np.prod(band_hz)) / _S_KM_S >= _FEWEST_WAVELENGTHS
    )


def common_pulses(record: Record, places: Ints, band_hz: tuple[float, float]) -> list[slice]:
    """Return the columns in which all channels record alike at one instant."""
    hop = int(np.ceil(2 * record.clock.rate_hz / (band_hz[1] - band_hz[0])))
    first, shape = -record.first_sample % hop, (3 * len(places), record.data.shape[-1])
    common = common_windows(record.data.reshape(shape), record.valid.reshape(shape), first, hop)
    return [
        slice(max(0, begin - hop), end + 2 * hop)
        for begin, end in (true_runs(common) * hop + first).tolist()
        if np.unique(places[record.valid[:, :, begin + hop].any(axis=1)]).size >= _FEWEST_PLACES
    ]


def mask_pulses(record: Record, pulses: list[slice]) -> None:
    """Make gaps of the columns that `common_pulses` found, and name their days."""
    for columns in pulses:
        record.data[..., columns], record.valid[..., columns] = 0, False
        time_ns = int(record.clock.time_ns(record.first_sample + columns.start))
        record.problems.add(EVERYWHERE + iso(time_ns)[:10])


def choose_witnesses(stations: pd.DataFrame, traces: pd.DataFrame, places: Ints) -> list[int]:
    """Return a few stations far apart, enough to find common pulses in the span of `traces`."""
    lengths_s = (traces["end_ns"] - traces["start_ns"]) * 1e-9
    held_s = lengths_s.groupby([traces["site"], traces["component"]]).sum()
    channels = (held_s >= 0.9 * held_s.median()).groupby(level=0).sum()
    rows = channels.index[channels > 0].to_numpy()
    rows = rows[np.unique(places[rows], return_index=True)[1]]
    latitude, longitude = stations[["latitude", "longitude"]].to_numpy()[rows].T
    chosen: list[int] = []
    away_km = np.full(rows.size, np.inf)
    while len(chosen) < rows.size and channels[chosen].sum() < _WITNESS_CHANNELS:
        far = int(away_km.argmax())
        chosen.append(int(rows[far]))
        from_far_km = distance_km(latitude[far], longitude[far], latitude, longitude)
        away_km = np.minimum(away_km, from_far_km)
    return sorted(chosen)


def silence_twins(record: Record, rows: list[int]) -> None:
    """Leave one of the stations at a place working at any time: the first in `rows` that can."""
    is_taken = np.zeros(record.valid.shape[-1], bool)
    for row in rows:
        record.data[row][:, is_taken], record.valid[row][:, is_taken] = 0, False
        is_taken |= record.valid[row].any(axis=0)
