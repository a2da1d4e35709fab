"""The RMS of the exact score, from the screen's and from a sample of exact scores.

The screen's squares are known everywhere and follow the exact ones closely, so a few thousand
probes give the ratio of the two sums to about 0.2%.
"""

import numpy as np

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.kernels.bank import Bank, Search
from mpiapp.kernels.simd import LANES

PROBES = 1024
PROBE_SAMPLES = 8
"""They lie a vector apart, so that they share their loads."""
# The RMS is lowered by so many standard errors, so that its error loses no peak.
_ERRORS_LOW = 3.0
_LARGEST_ERROR = 0.003
_ERROR_AIMED_AT = 0.002
_FIRST_PROBES = 48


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


def moments(screened: Floats, exact: Floats) -> Floats:
    """Return [6, template], which add up over blocks, of squared scores [template, probe]."""
    s, e = np.ascontiguousarray(screened, float), np.ascontiguousarray(exact, float)
    # Along contiguous rows, the order of a sum does not depend on their number.
    return np.array([term.sum(axis=1) for term in (s, e, s * s, s * e, e * e, e > 0)])


def _ratio_and_error(sums: Floats) -> tuple[Floats, Floats]:
    """Return the exact squares over the screen's, and the relative error of its root."""
    s, e, ss, se, ee, _ = sums
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = e / s
        return ratio, 0.5 * np.sqrt(np.maximum(ee - 2 * ratio * se + ratio**2 * ss, 0)) / e


def strides(sums: Floats) -> Ints:
    """Return 1, 2 or 4: the `moments` so far say that one probe in so many will do."""
    needed = sums[-1] * (_ratio_and_error(sums)[1] / _ERROR_AIMED_AT) ** 2
    needed[sums[-1] < _FIRST_PROBES] = PROBES
    return 1 + (needed < PROBES / 2) + 2 * (needed < PROBES / 4)


def estimate(scored: Ints, screen_squares: Floats, sums: Floats) -> Floats:
    """Return each template's RMS, a little low; NaN where the probes leave it too uncertain.

    `scored` is from `scored_samples`, and `sums` from `moments`.
    """
    ratio, error = _ratio_and_error(sums)
    with np.errstate(invalid="ignore", divide="ignore"):
        rms = np.sqrt(ratio * screen_squares / scored)
    sure = (error <= _LARGEST_ERROR) & (sums[-1] >= PROBES // 8)
    return np.where(sure, rms * (1 - _ERRORS_LOW * error), np.nan)


def scored_samples(search: Search, bank: Bank) -> Ints:
    """Count each template's samples that have enough live windows, from the edges of the gaps."""
    rows = np.unique(bank.channels[bank.channels >= 0])
    edges = [np.empty(0, np.int64)] * (bank.channels.max(initial=0) + 2)
    for row in rows.tolist():
        edges[row] = _edges(search.live[row])
    counts, needed = [], bank.needed(search.min_channels)
    sizes = np.array([part.size for part in edges])[bank.channels]
    for template, channels in enumerate(bank.channels.tolist()):
        times = np.concatenate([edges[channel] for channel in channels])
        times -= bank.moveouts[template].repeat(sizes[template])
        # A channel's edges open and close in turn.
        order = times.argsort(kind="stable")
        live, times = (1 - 2 * (order % 2)).cumsum(), np.maximum(times[order], 0)
        counts.append((times[1:] - times[:-1]) @ (live[:-1] >= needed[template]))
    return np.array(counts)


def _edges(live: Bools) -> Ints:
    """Return where each run of live windows starts, and where it stops."""
    inner = np.flatnonzero(live[1:] != live[:-1]) + 1
    return np.r_[np.flatnonzero(live[:1]), inner, np.flatnonzero(live[-1:]) + live.size]
