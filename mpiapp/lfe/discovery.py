"""Which of the beam's peaks become templates (Frank et al. 2014, sections 3.1, 3.3)."""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import median_filter

from mpiapp.base.arrays import Bools, Floats, Ints

_FEWEST_STATIONS = 3
_PER_MOVEOUT = 3
_MOST_CONTRAST = 5.0
_WINDOW_SAMPLES_AT_ONCE = 1 << 21


def coherence(traces: list[Floats], centres: Ints, width: int) -> tuple[Floats, Ints]:
    """Return eq. 2, the mean |correlation| over pairs of stations, and the stations that have data.

    `traces` has one trace a station, with zeros in gaps; `centres` is [peak, station], in samples.
    """
    values, working = np.zeros(len(centres)), np.zeros(len(centres), np.int64)
    step = max(1, _WINDOW_SAMPLES_AT_ONCE // (len(traces) * width))
    for first in range(0, len(centres), step):
        starts = centres[first : first + step] - width // 2
        windows = np.empty((*starts.shape, width))
        for station, trace in enumerate(traces):
            windows[:, station] = sliding_window_view(trace, width)[
                np.clip(starts[:, station], 0, trace.size - width)
            ]
        whole = (np.count_nonzero(windows, axis=-1) >= width - 1) & (starts >= 0)
        norms = np.sqrt(np.einsum("psw,psw->ps", windows, windows))
        windows *= (whole / np.where(whole, norms, 1))[..., None]
        count = working[first : first + step] = whole.sum(axis=1)
        total = np.abs(windows @ windows.swapaxes(1, 2)).sum(axis=(1, 2)) - count
        values[first : first + step] = total / np.maximum(count * (count - 1), 1)
    return values, working


def coherence_threshold(base: float, working: Ints, stations: int) -> Floats:
    """Return eq. 4, base x I / I_f. With under three stations, or all if fewer, none can pass."""
    enough = working >= min(_FEWEST_STATIONS, max(stations, 1))
    return np.where(enough, base * stations / np.maximum(working, 1), np.inf)


def height_in_mad(values: Floats, tile_values: Floats) -> Floats:
    """Return how far values stand above the median tile, in median absolute deviations."""
    tiles = tile_values[tile_values > 0].astype(float)
    if not tiles.size:
        return np.zeros(values.size)
    median = np.median(tiles)
    return (values - median) / max(np.median(np.abs(tiles - median)), 1e-9 * median)


def contrast(tile_values: Floats, tiles_around: int) -> Floats:
    """Return the log of each tile's beam over the median of the tiles around it, up to a limit.

    A short event stands out; noise, tremor and an earthquake's coda do not, however loud.
    """
    background = median_filter(tile_values, 2 * tiles_around + 1, mode="mirror")
    ratio = np.divide(tile_values, background, out=np.ones_like(background), where=background > 0)
    return np.log(np.clip(ratio, 1, _MOST_CONTRAST))


def best_spread(merit: Floats, cells: Ints, most: int) -> Bools:
    """Return which peaks to take, `most` at most: a few of each cell of moveout before more of any.

    Merit alone would give every template to the loudest source.
    """
    best_first = np.argsort(-merit, kind="stable")
    turn = (
        pd.Series(cells[best_first]).groupby(cells[best_first]).cumcount().to_numpy()
        // _PER_MOVEOUT
    )
    chosen = np.zeros(merit.size, bool)
    chosen[best_first[np.argsort(turn, kind="stable")[:most]]] = True
    return chosen


def moveout_cells(times_s: Floats, size_s: float) -> Ints:
    """Return one number for all rows of times [peak, station] whose moveouts round alike."""
    steps = np.round((times_s - times_s.min(axis=1, keepdims=True)) / size_s).astype(np.int32)
    return pd.util.hash_pandas_object(pd.DataFrame(steps), index=False).to_numpy().view(np.int64)
