"""Does slow slip go with bursts of LFEs or tremor? Chance is the bursts shifted in time.

Shifting the whole series of bursts round the record keeps their number, lengths and spacing, which
random draws of days would not.
"""

from dataclasses import dataclass

import numpy as np

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.signal.runs import true_runs
from mpiapp.signal.statistics import known_mean

FEWEST_DAYS = 30
STACK_HALF_DAYS = 30
_SHIFTS = 200


@dataclass
class Coincidence:
    """Slow slip events against bursts."""

    covered: Bools
    """[event]: whether any of its days has seismic data."""
    with_burst: Bools
    expected: float
    """The events that have a burst by chance, on average."""
    p_value: float


def coincide(bursts: Bools, recorded: Bools, first_day: Ints, last_day: Ints) -> Coincidence:
    """Test events that last from `first_day` to `last_day`, counted like the days of `bursts`."""
    before = np.concatenate([[0], np.cumsum(recorded)])
    begin, end = (before[np.clip(day, 0, recorded.size)] for day in (first_day, last_day + 1))
    series = bursts[recorded]
    running = np.concatenate([[0], np.cumsum(np.tile(series, 2))])
    shifts = np.arange(series.size)[:, None]
    hits = running[shifts + end] > running[shifts + begin]
    totals = hits.sum(axis=1)
    return Coincidence(
        end > begin, hits[0], float(totals.mean()), float(np.mean(totals >= totals[0]))
    )


def burst_middles(bursts: Bools, counts: Floats) -> Ints:
    """Return the busiest day of each run of burst days."""
    runs = true_runs(bursts)
    return np.array([first + np.argmax(counts[first:stop]) for first, stop in runs], np.int64)


def stack_at(along_mm: Floats, days: Ints) -> Floats:
    """Return the mean of [station, day] around some days, each piece less its earlier mean."""
    lags = np.arange(-STACK_HALF_DAYS, STACK_HALF_DAYS + 1)
    places = days[:, None] + lags
    inside = (places >= 0) & (places < along_mm.shape[1])
    pieces = np.where(inside, along_mm[:, np.clip(places, 0, along_mm.shape[1] - 1)], np.nan)
    pieces = pieces - known_mean(pieces[..., :STACK_HALF_DAYS], -1)[..., None]
    return known_mean(pieces.reshape(-1, lags.size), 0)


def offset_mm(stacks: Floats) -> Floats:
    """Return the step across day 0, leaving out the ten days around it, when the slip goes on."""
    before, after = stacks[..., : STACK_HALF_DAYS - 5], stacks[..., STACK_HALF_DAYS + 6 :]
    return known_mean(after, -1) - known_mean(before, -1)


def shifted_stacks(along_mm: Floats, days: Ints) -> Floats:
    """Return `stack_at` for evenly spaced shifts of the days round the GNSS record."""
    length = along_mm.shape[1]
    shifts = np.unique(np.linspace(0, length, _SHIFTS + 1, endpoint=False).astype(int))[1:]
    return np.array([stack_at(along_mm, (days + shift) % length) for shift in shifts])
