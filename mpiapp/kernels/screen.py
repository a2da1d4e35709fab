"""The matched filter's screen: one inverse FFT a template, not one a channel.

The data are levelled first, so that the sum over channels is linear and can be made on spectra,
within the band. The exact sum is then computed only where the screen, plus a margin for its error
at that place, passes the floor. A template for which that saves nothing is left to the exact scan.
"""

from typing import NamedTuple

import numpy as np

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.kernels import screen_rms
from mpiapp.kernels.bank import Bank, Search
from mpiapp.kernels.checks import back_end

CELL = 16
"""Samples that share a margin."""
STRIP = 16
"""Bins that share a power. The last strip also takes the bin at Nyquist."""
SIGMAS = 4.0
"""The margin, in standard deviations of the screen's random error."""
LOWEST_FLOOR = 3.0
"""Below this many times the RMS, most of the screen's peaks would need the exact sum."""
_BEYOND_CORNERS = np.array([0.7, 1.3])
_LEFT_OUT_AT_EACH_END = 0.006
_LONGEST_OVERLAP = 1 << 14


class Scan(NamedTuple):
    """What the screen found for some templates."""

    rows: Floats
    """(template, sample, fraction, score), also some under the floor."""
    rms: Floats
    failed: Bools
    """[template]: whether the screen gave up."""


def peaks(search: Search, bank: Bank, scale: Floats | None) -> tuple[Floats, Floats, Ints]:
    """Return rows of peaks, each template's RMS, and the templates left to the exact scan."""
    count, samples = len(bank.windows), search.data.shape[1]
    long_enough = samples > 0 if scale is not None else screen_rms.pays(samples)
    if search.floor < LOWEST_FLOOR or not long_enough:
        return np.empty((0, 4)), np.zeros(count), np.arange(count)
    rows, rms, failed = _scan_bank(search, bank, scale)
    left = np.flatnonzero(failed)
    return rows[~np.isin(rows[:, 0], left)], rms, left


def _overlaps(bank: Bank) -> Ints:
    """Return by how much each template's stretches overlap: a power of two, whatever the others."""
    reach = bank.moveouts.max(axis=1) - bank.earliest() + bank.windows.shape[2]
    return 2 ** np.ceil(np.log2(np.maximum(reach + 2 * CELL, 512))).astype(int)


def _scan_bank(search: Search, bank: Bank, scale: Floats | None) -> Scan:
    count, found = len(bank.windows), [np.empty((0, 4))]
    device = back_end("screen", search.device)
    rms, failed = np.zeros(count) if scale is None else scale.copy(), np.ones(count, bool)
    # Templates on the same channels become neighbours, and so share the cache.
    chosen = np.lexsort(bank.channels.T[::-1])
    chosen, overlap = chosen[(bank.channels[chosen] >= 0).any(axis=1)], _overlaps(bank)
    for shared in np.unique(overlap[chosen][overlap[chosen] <= _LONGEST_OVERLAP]).tolist():
        alike, length = chosen[overlap[chosen] == shared], 2048
        while length < 2 * shared:
            length *= 4
        size = device.batch_size(bank, length, search.memory_bytes)
        for batch in np.split(alike, range(size, alike.size, size)):
            known = np.full(batch.size, np.nan) if scale is None else scale[batch]
            rows, rms[batch], failed[batch] = device.scan(
                search, bank.take(batch), known, length, length - shared
            )
            rows[:, 0] = batch[rows[:, 0].astype(int)]
            found.append(rows)
    return Scan(np.concatenate(found), rms, failed)


def bands(power: Floats, band: tuple[float, float] | None) -> tuple[Ints, Floats]:
    """Return the strips that each template keeps of `power` [template, strip], and their share."""
    count, strips = power.shape
    below = np.c_[np.zeros(count), np.cumsum(power, axis=1)]
    below /= np.maximum(below[:, -1:], 1e-30)
    if band is None:
        low = (below[:, 1:-1] <= _LEFT_OUT_AT_EACH_END).sum(axis=1)
        high = np.maximum((below[:, :-1] < 1 - _LEFT_OUT_AT_EACH_END).sum(axis=1), low + 1)
    else:
        edges = 2 * strips * _BEYOND_CORNERS * band
        low, high = np.full(count, int(edges[0])), np.full(count, min(int(edges[1]) + 1, strips))
    each = np.arange(count)
    return np.c_[low, high], below[each, high] - below[each, low]
