"""Families that outnumber their null and still are no source. Each test returns one flag a family.

The null matches no wave, so it cannot show what real waves from many places give.
"""

import numpy as np
import pandas as pd

from mpiapp.base.arrays import Arrays, Bools, Floats

_CLEAR_MARGIN, _FEWEST_CLEAR, _LEAST_CLEAR_SHARE = 1.5, 3, 1 / 6
_LARGER, _LEAST_GROWTH, _ALIKE = 2.5, 0.35, 0.65


def barely_pass(events: Arrays, thresholds: Floats) -> Bools:
    """Return which have nearly all of their events just over the threshold.

    So has a stack that fits the noise it was made of, or a plane wave of coherent noise.
    """
    family, count = events["family"], thresholds.size
    is_clear = events["significance"] >= thresholds[family] + _CLEAR_MARGIN
    least = np.maximum(_FEWEST_CLEAR, _LEAST_CLEAR_SHARE * np.bincount(family, minlength=count))
    return np.bincount(family, is_clear, count) < least


def are_unrelated(events: Arrays, families: int) -> Bools:
    """Return whose larger events fit no better, as earthquakes that share only a first pulse.

    For repeats, the signal over noise that the correlation implies grows in step with the size.
    """
    flags, order = np.zeros(families, bool), np.lexsort((events["size"], events["family"]))
    cuts = np.searchsorted(events["family"][order], np.arange(families + 1))
    for family in np.flatnonzero(np.diff(cuts)):
        rows = order[cuts[family] : cuts[family + 1]]
        both = rows, rows[-max(2, rows.size // 4) :]
        usual, large = (np.median(events["size"][some]) for some in both)
        fits = np.array([np.median(events["correlation"][some]) for some in both])
        if large >= _LARGER * usual and fits.max() < _ALIKE:
            over_noise = fits / np.sqrt(1 - fits**2)
            flags[family] = over_noise[1] < over_noise[0] * (large / usual) ** _LEAST_GROWTH
    return flags


def are_led_by_one(events: Arrays, families: int) -> Bools:
    """Return which have an event that is a magnitude above their median.

    A few events of like size are a repeater. A shock with a few small ones around it is not yet.
    """
    sizes = pd.Series(events["size"]).groupby(events["family"])
    return (sizes.max() > 10 * sizes.median()).reindex(range(families), fill_value=False).to_numpy()
