"""The RMS of the exact score, from the screen's and from a sample of exact scores.

The screen's squares are known everywhere and follow the exact ones closely, so a few thousand
probes give the ratio of the two sums to about 0.2%.
"""

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.kernels.bank import Bank, Search
from mpiapp.kernels.simd import LANES

PROBES = 1024
PROBE_SAMPLES = 8
"""They lie a vector apart, so that they share their loads."""
# The RMS is lowered by so many standard errors, so that its error loses no peak.
_ERRORS_LOW = 3.0
_LARGEST_ERROR = 0.003


def pays(samples: int) -> bool:
    """Return whether a record is long enough for the probes to cost less than the exact scan."""
    return samples >= 16 * PROBES * PROBE_SAMPLES


def probes(samples: int, hop: int) -> Ints:
    """Return the first sample of a probe in each equal part of the record, within one stretch."""
    places = (np.arange(PROBES) + np.random.default_rng(0).random(PROBES)) * (samples / PROBES)
    first = places.astype(np.int64)
    return first - np.maximum(0, first % hop + (PROBE_SAMPLES - 1) * LANES + 1 - hop)


def probe_samples(samples: int, hop: int) -> Ints:
    """Return all samples of each probe."""
    return probes(samples, hop)[:, None] + LANES * np.arange(PROBE_SAMPLES)


def estimate(scored: Ints, screen_squares: Floats, screened: Floats, exact: Floats) -> Floats:
    """Return each template's RMS, a little low; NaN where the probes leave it too uncertain.

    `scored` is from `scored_samples`. `screened` and `exact` [template, probe] are the squared
    scores at the probes.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        totals = exact.sum(axis=1, dtype=float)
        ratio = totals / screened.sum(axis=1, dtype=float)
        error = 0.5 * np.linalg.norm(exact - ratio[:, None] * screened, axis=1) / totals
        rms = np.sqrt(ratio * screen_squares / scored)
    sure = (error <= _LARGEST_ERROR) & (np.count_nonzero(exact, axis=1) >= PROBES // 8)
    return np.where(sure, rms * (1 - _ERRORS_LOW * error), np.nan)


def scored_samples(search: Search, bank: Bank) -> Ints:
    """Count each template's samples that have enough live windows, from the edges of the gaps."""
    edges = {
        channel: np.flatnonzero(np.diff(search.live[channel], prepend=False, append=False))
        for channel in np.unique(bank.channels[bank.channels >= 0]).tolist()
    }
    counts = []
    for channels, moveouts, needed in zip(
        bank.channels.tolist(),
        bank.moveouts.tolist(),
        bank.needed(search.min_channels),
        strict=True,
    ):
        times = np.concatenate(
            [edges[c] - moveout for c, moveout in zip(channels, moveouts, strict=True) if c >= 0]
        )
        # A channel's edges open and close in turn.
        order = np.argsort(times, kind="stable")
        live = np.cumsum(1 - 2 * (order % 2))
        counts.append(np.diff(np.maximum(times[order], 0))[live[:-1] >= needed].sum())
    return np.array(counts)
