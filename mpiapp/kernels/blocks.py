"""Overlap-save correlation of one block of the record: the compiled half of the matched filter.

A block is POINT consecutive stretches of `hop` window starts. Stretch s is lane s of the FFT, the
second half of them as imaginary parts, so one transform correlates them all with a real template.
"""

import math
import mmap
from typing import NamedTuple

import numpy as np

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.kernels import fft
from mpiapp.kernels.compile import fast_inner, inner, kernel
from mpiapp.kernels.fft import POINT
from mpiapp.kernels.simd import LANES, load, store, transpose

# A float32 FFT errs by about 1e-7 of the root of all its energy. A window with less than this
# share of that energy could be wrong by over 3e-5, and is correlated directly in float64.
WEAKEST_SHARE = 4e-6
_TINY = np.float32(1e-30)


class Block(NamedTuple):
    """What all templates share about one block, by data channel."""

    spectra: Floats
    scales: Floats
    """1 / window norm, laid out like the transform's output; 0 for a dead or weak window."""
    weak: Ints
    """The starts, within the block, of the windows left to float64."""
    weak_count: Ints
    """How many of them there are; -1 where the channel has no live window in the block."""


def aligned_zeros(*shape: int) -> Floats:
    """Return float32 zeros that start on a page, so that no vector straddles two cache lines.

    NumPy would ask for huge pages, which some virtual machines hand out ten times more slowly.
    """
    size = math.prod(shape)
    pages = mmap.mmap(-1, max(4 * size, 1), flags=mmap.MAP_PRIVATE)
    return np.frombuffer(pages, np.float32, size).reshape(shape)


@kernel
def template_spectra(
    windows: Floats, spectra: Floats, scratch: Floats, table: Floats, order: Ints
) -> None:
    """Fill `spectra` [window, 2 x length] with the conjugate spectra of unit-norm windows."""
    points, work = scratch[0], scratch[1]
    for first in range(0, windows.shape[0], LANES):
        count = min(LANES, windows.shape[0] - first)
        points[:] = 0
        for row in range(count):
            for j in range(windows.shape[1]):
                points[j * POINT + row] = windows[first + row, j] / order.size
        fft.transform(points, work, table, order, False)
        for row in range(count):
            spectrum = spectra[first + row]
            for k in range(spectrum.size):
                spectrum[k] = points[k * LANES + row]


@fast_inner
def _stretches_to_lanes(samples: Floats, hop: int, line: Floats, points: Floats) -> None:
    """Lay a block out in lanes, scaled by a power of two so that no square overflows."""
    length = points.size // POINT
    used = min(samples.size, (POINT - 1) * hop + length)
    magnitudes = samples[:used].view(np.int32)
    peak = np.int32(0)
    for i in range(used):
        peak = max(peak, np.int32(magnitudes[i] & 0x7FFFFFFF))
    scale = np.float32(2.0 ** (127 - min(max(int(peak) >> 23, 1), 253)))
    for i in range(used):
        line[i] = samples[i] * scale
    line[used:] = 0
    for half in range(0, POINT, LANES):
        for j in range(0, length, LANES):
            transpose(line, half * hop + j, hop, points, j * POINT + half, POINT)


@inner
def _window_energies(points: Floats, width: int, squares: Floats, energies: Floats) -> Floats:
    """Fill `energies` for every window start, and return the energy of each lane.

    A window is the tail of one piece of `width` samples plus the head of the next. Nothing is
    subtracted, so a quiet window after an earthquake keeps its digits.
    """
    length = points.size // POINT
    for i in range(points.size):
        squares[i] = max(points[i] * points[i], _TINY) if points[i] != 0 else np.float32(0)
    zeros, totals = np.zeros(LANES, np.float32), np.zeros(POINT, np.float32)
    for half in range(0, POINT, LANES):
        for first in range(0, length, width):
            tail = head = load(zeros, 0)
            for j in range(min(first + width, length) - 1, first - 1, -1):
                tail = tail + load(squares, j * POINT + half)
                store(energies, j * POINT + half, tail)
            store(totals, half, load(totals, half) + tail)
            for j in range(first + 1, min(first + width, length - width + 1)):
                head = head + load(squares, (j + width - 1) * POINT + half)
                store(energies, j * POINT + half, load(energies, j * POINT + half) + head)
    return totals


@fast_inner
def _count(flags: Bools) -> int:
    total = np.int32(0)
    for i in range(flags.size):
        total = np.int32(total + flags[i])
    return int(total)


@kernel
def prepare_channel(
    samples: Floats,
    live: Bools,
    width: int,
    channel: int,
    block: Block,
    scratch: Floats,
    table: Floats,
    order: Ints,
) -> None:
    """Fill one channel of a block; `samples` and `live` begin where the block does."""
    hop = order.size - width + 1
    live = live[: POINT * hop]
    alive = _count(live)
    block.weak_count[channel] = -1
    if alive == 0:
        return
    points, scales, floors = block.spectra[channel], block.scales[channel], scratch[0]
    _stretches_to_lanes(samples, hop, scratch[0], points)
    totals = _window_energies(points, width, scratch[0], scales)
    scales[hop * POINT :] = 0
    if alive < POINT * hop:
        for stretch in range(POINT):
            for j in range(hop):
                if stretch * hop + j >= live.size or not live[stretch * hop + j]:
                    scales[j * POINT + stretch] = 0
    for i in range(POINT):
        floors[i] = max(WEAKEST_SHARE * (totals[i] + totals[i ^ LANES]), 1e-20)
    for j in range(1, hop):
        store(floors, j * POINT, load(floors, 0))
        store(floors, j * POINT + LANES, load(floors, LANES))
    weak = 0
    for i in range(hop * POINT):
        weak += (scales[i] > 0) & (scales[i] < floors[i])
    block.weak_count[channel] = weak
    for i in range(hop * POINT if weak else 0):
        if 0 < scales[i] < floors[i]:
            weak -= 1
            block.weak[channel, weak] = i % POINT * hop + i // POINT
    for i in range(hop * POINT):
        scales[i] = np.float32(1) / np.sqrt(scales[i]) if scales[i] >= floors[i] else np.float32(0)
    fft.transform(points, scratch[1], table, order, True)


@fast_inner
def direct_correlation(samples: Floats, unit_window: Floats) -> float:
    """Return the correlation of a unit-norm window with the first samples, in float64."""
    product = energy = 0.0
    for j in range(unit_window.size):
        sample = np.float64(samples[j])
        product += sample * unit_window[j]
        energy += sample * sample
    return product / np.sqrt(energy) if energy > 0 else 0.0


@inner
def lanes_to_line(sums: Floats, hop: int, reach: int, line: Floats, spare: Floats) -> None:
    """Add lanes of `hop + reach` points into `line`, each stretch `hop` after the one before."""
    rows = (hop + reach + LANES - 1) // LANES * LANES
    for half in range(0, POINT, LANES):
        for j in range(0, rows, LANES):
            transpose(sums, j * POINT + half, POINT, spare, j, rows)
        for stretch in range(LANES):
            to = (half + stretch) * hop
            for j in range(0, rows, LANES):
                store(line, to + j, load(line, to + j) + load(spare, stretch * rows + j))
