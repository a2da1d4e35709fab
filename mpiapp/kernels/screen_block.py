"""One block of the record, made ready for the screen. Each lane holds one stretch of it.

The exact sum divides by each window's norm. The screen levels the data instead: a sample is
multiplied by the mean of 1 / norm over the live windows that hold it. How far a levelled window
then lies from the unit window is known without any template, and is kept as its misfit.
A stretch's first cell only gives the next one its neighbour.
"""

import math
from typing import NamedTuple

import numpy as np

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.kernels import fft
from mpiapp.kernels.blocks import aligned_zeros
from mpiapp.kernels.compile import inner, kernel
from mpiapp.kernels.fft import POINT, RealPlan
from mpiapp.kernels.screen import CELL, STRIP
from mpiapp.kernels.simd import LANES, load, maximum, splat, store, transpose

BINS_AT_ONCE = 4
"""A band that reaches Nyquist is padded to a multiple of this, with bins that are never used."""
UNBROKEN, BROKEN, OUT_OF_RANGE = range(3)
SCRATCH_ROWS = 6
_TINY, _WEAKEST = np.float32(1e-30), np.float32(1e-20)
_ZERO, _ONE = np.float32(0), np.float32(1)


class Block(NamedTuple):
    """What all templates share about a block. The first index is the channel, but in `spectra`."""

    lines: Floats
    """The samples in time order, scaled by a power of two."""
    inverse_norms: Floats
    """Of the window that starts at each sample of `lines`; -1 for a dead window."""
    spectra: Floats
    """[bin, channel, point]: the conjugate spectra of the levelled stretches."""
    first_bin: int
    power: Floats
    """[channel, strip, lane]: the share of the stretch's power."""
    cells: Floats
    """[channel, 3, cell, lane]: over this cell and the next, the largest squared misfit, whether
    any window is dead, and whether any is live."""
    states: Ints

    @classmethod
    def empty(cls, channels: int, length: int, hop: int, bins: range) -> "Block":
        """Return room for stretches of `length` samples, `hop` apart."""
        return cls(
            aligned_zeros(channels, LANES * hop + length),
            aligned_zeros(channels, LANES * hop + length),
            aligned_zeros(len(bins), channels, POINT),
            bins.start,
            aligned_zeros(channels, length // 2 // STRIP, LANES),
            aligned_zeros(channels, 3, length // CELL, LANES),
            np.zeros(channels, np.int64),
        )


def prepare_channel(
    samples: Floats,
    live: Bools,
    start: int,
    width: int,
    channel: int,
    block: Block,
    scratch: Floats,
    plan: RealPlan,
) -> None:
    """Fill one channel of the block that begins at `start`, which may lie before the record."""
    line, flags = block.lines[channel], block.inverse_norms[channel]
    skipped, inside = max(0, -start), slice(max(0, start), start + line.size)
    samples, live = samples[inside], live[inside]
    peak = max(samples.max(initial=0), -samples.min(initial=0))
    factor = np.float32(2.0 ** -min(max(math.frexp(peak)[1], -126), 126))
    stop = skipped + samples.size
    line[:skipped] = line[stop:] = flags[:skipped] = flags[stop:] = 0
    np.multiply(samples, factor, out=line[skipped:stop])
    flags[skipped:stop] = live
    in_range = _level(line, flags, width, block.cells[channel], scratch)
    unbroken = live.size == line.size and live.all()
    block.states[channel] = OUT_OF_RANGE if not in_range else UNBROKEN if unbroken else BROKEN
    spectrum, power = scratch[2:4].reshape(-1, POINT), block.power[channel]
    transform(scratch, plan, 0.5 / plan.order.size, spectrum, power)
    block.spectra[:, channel] = spectrum[block.first_bin :][: len(block.spectra)]
    power /= np.maximum(power.sum(axis=0), _TINY)


def transform(
    scratch: Floats, plan: RealPlan, gain: float, spectrum: Floats, power: Floats
) -> None:
    """Fill `spectrum` [bin, point] and `power` [strip, lane] from the lanes of `scratch[0]`."""
    fft.real_spectrum(scratch[0], scratch[1], plan, gain, spectrum)
    _strip_power(spectrum, power)


@kernel
def _strip_power(spectrum: Floats, power: Floats) -> None:
    for strip in range(len(power)):
        energy = splat(0)
        for k in range(strip * STRIP, (strip + 1) * STRIP + (strip + 1 == len(power))):
            real, imaginary = load(spectrum, k * POINT), load(spectrum, k * POINT + LANES)
            energy = energy + (real * real + imaginary * imaginary)
        store(power, strip * LANES, energy)


@inner
def _window_sums(values: Floats, first: int, step: int, width: int, sums: Floats) -> None:
    """Sum `width` rows from each row on, going by `step` from `first`, as far as there are any.

    A window is the tail of one piece plus the head of the next. Nothing is subtracted, so a quiet
    window after an earthquake keeps its digits.
    """
    rows = values.size // LANES
    for piece in range(0, rows, width):
        tail = head = splat(0)
        stop = min(piece + width, rows)
        for j in range(stop - 1, piece - 1, -1):
            tail = tail + load(values, first + j * step)
            store(sums, first + j * step, tail)
        for j in range(piece + 1, stop):
            if j + width <= rows:
                head = head + load(values, first + (j + width - 1) * step)
            store(sums, first + j * step, load(sums, first + j * step) + head)


@kernel
def _level(line: Floats, flags: Floats, width: int, cells: Floats, scratch: Floats) -> bool:
    """Put the levelled stretches in `scratch[0]`, fill `cells`, and turn `flags` into 1 / norm.

    Return False if a live window is too weak beside the block's peak for float32.
    """
    x, live, inverse = scratch[0], scratch[1], scratch[2]
    a, b, c = scratch[3], scratch[4], scratch[5]
    size, length = x.size, x.size // LANES
    hop, whole = (line.size - length) // LANES, (length - width + 1) * LANES
    # Not literals, for which Numba would compile the sums twice.
    first, last, forward = size - size, size - LANES, size // length
    for j in range(0, length, LANES):
        transpose(line, j, hop, x, j * LANES, LANES)
        transpose(flags, j, hop, live, j * LANES, LANES)
    for i in range(size):
        a[i] = max(x[i] * x[i], _TINY) if x[i] != 0 else _ZERO
    _window_sums(a, first, forward, width, b)
    weak = 0
    for i in range(size):
        used = (live[i] > 0) & (b[i] > 0) & (i < whole)
        weak += used & (b[i] < _WEAKEST)
        inverse[i] = _ONE / np.sqrt(b[i]) if used else _ZERO
        a[i] = _ONE if used else _ZERO
    _window_sums(a, last, -forward, width, b)
    _window_sums(inverse, last, -forward, width, c)
    for i in range(size):
        levelled = x[i] * c[i] / max(b[i], _ONE)
        a[i], x[i] = levelled * x[i], levelled
    _window_sums(a, first, forward, width, b)
    for i in range(size):
        a[i] = x[i] * x[i]
    _window_sums(a, first, forward, width, c)
    for i in range(size):
        c[i] += _ONE - (b[i] + b[i]) * inverse[i] if inverse[i] > 0 else _ZERO
        inverse[i] += live[i] - _ONE
    part = cells[0].size
    for cell in range(length // CELL):
        misfit = dead = alive = splat(0)
        for at in range(cell * CELL * LANES, min((cell + 2) * CELL * LANES, whole), LANES):
            misfit = maximum(misfit, load(c, at))
            dead = maximum(dead, splat(1) - load(live, at))
            alive = maximum(alive, load(live, at))
        store(cells, cell * LANES, misfit)
        store(cells, part + cell * LANES, dead)
        store(cells, 2 * part + cell * LANES, alive)
    # Backwards, so that a stretch's own windows replace the cut ones at the end of the one before.
    for j in range(length - LANES, -1, -LANES):
        transpose(inverse, j * LANES, LANES, flags, j, hop)
    return weak == 0
