"""One block of the record, made ready for the screen. Each lane holds one stretch of it.

The exact sum divides by each window's norm. The screen levels the data instead: a sample is
multiplied by the mean of 1 / norm over the live windows that hold it. How far a levelled window
then lies from the unit window is known without any template, and is kept as its misfit.
A stretch's first cell only gives the next one its neighbour.
"""

from typing import NamedTuple

import numpy as np

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.kernels import fft
from mpiapp.kernels.blocks import aligned_zeros
from mpiapp.kernels.compile import kernel, step
from mpiapp.kernels.fft import RealPlan
from mpiapp.kernels.screen import CELL, STRIP
from mpiapp.kernels.simd import (
    LANES,
    largest,
    load,
    maximum,
    paired,
    root,
    splat,
    store,
    transpose,
    where_positive,
)

QUAD = 4
"""Bins that lie together in spectra. Those after Nyquist stay 0."""
PAIRING_MISFIT = 3e-5
"""Spectra hold real and imaginary parts `paired`, to fit the cache. That acts as a small misfit."""
UNBROKEN, BROKEN, OUT_OF_RANGE = range(3)
SCRATCH_ROWS = 6
_TINY, _WEAKEST = 1e-30, 1e-20


class Block(NamedTuple):
    """What all templates share about a block. The first index is the channel, but in `spectra`."""

    lines: Floats
    """The samples in time order, scaled by a power of two."""
    inverse_norms: Floats
    """Of the window that starts at each sample of `lines`; -1 for a dead window."""
    spectra: Floats
    """[quad, channel, bin x lane]: the conjugate spectra of the levelled stretches."""
    power: Floats
    """[channel, strip, lane]: the share of the stretch's power."""
    cells: Floats
    """[channel, 3, cell, lane]: over this cell and the next, the largest squared misfit, whether
    any window is dead, and whether any is live."""
    states: Ints

    @classmethod
    def empty(cls, channels: int, length: int, hop: int) -> "Block":
        """Return room for stretches of `length` samples, `hop` apart."""
        return cls(
            aligned_zeros(channels, LANES * hop + length),
            aligned_zeros(channels, LANES * hop + length),
            aligned_zeros(length // 2 // QUAD + 1, channels, QUAD * LANES),
            aligned_zeros(channels, length // 2 // STRIP, LANES),
            aligned_zeros(channels, 3, length // CELL, LANES),
            np.zeros(channels, np.int64),
        )


@kernel
def prepare(
    data: Floats,
    live: Bools,
    rows: Ints,
    channels: tuple[int, int],
    start: int,
    width: int,
    quads: tuple[int, int],
    block: Block,
    scratch: Floats,
    plan: RealPlan,
) -> None:
    """Fill some channels of the block that begins at `start`, which may lie before the record.

    `rows` [channel] are rows of `data` and `live`.
    """
    for channel in range(*channels):
        line, flags = block.lines[channel], block.inverse_norms[channel]
        inside, skipped = slice(max(0, start), start + line.size), max(0, -start)
        samples, alive = data[rows[channel]][inside], live[rows[channel]][inside]
        unbroken = _copy_scaled(samples, alive, skipped, line, flags)
        in_range = _level(line, flags, width, block.cells[channel], scratch)
        block.states[channel] = OUT_OF_RANGE if not in_range else UNBROKEN if unbroken else BROKEN
        power, whole = block.power[channel], splat(_TINY)
        gain = 0.5 / plan.order.size
        transform(scratch, plan, gain, quads[0], quads[1], channel, block.spectra, power)
        for at in range(0, power.size, LANES):
            whole = whole + load(power, at)
        for at in range(0, power.size, LANES):
            store(power, at, load(power, at) / whole)


@kernel
def transform(
    scratch: Floats,
    plan: RealPlan,
    gain: float,
    first: int,
    stop: int,
    column: int,
    spectra: Floats,
    power: Floats,
) -> None:
    """Transform the lanes of `scratch[0]`, and fill `power` [strip, lane].

    A column of `spectra` gets `gain` times the conjugate bins, in the quads `first` to `stop`.
    """
    work, factor = scratch[1], splat(0.5 * gain)
    fft.fold_samples(scratch[0], work, plan)
    for strip in range(len(power)):
        energy = splat(0)
        for k in range(strip * STRIP, (strip + 1) * STRIP + (strip + 1 == len(power))):
            real, imaginary = fft.conjugate_bin(work, plan, k)
            real, imaginary = real * factor, imaginary * factor
            energy = energy + (real * real + imaginary * imaginary)
            if first <= k // QUAD < stop:
                at = (k // QUAD * spectra.shape[1] + column) * QUAD + k % QUAD
                store(spectra, at * LANES, paired(real, imaginary))
        store(power, strip * LANES, energy)


@step
def _copy_scaled(samples: Floats, live: Bools, skipped: int, line: Floats, flags: Floats) -> bool:
    """Copy a piece of the record after `skipped` zeros. Return whether all windows are live."""
    magnitudes, peak, dead = samples.view(np.int32), np.int32(0), np.int32(line.size - live.size)
    for i in range(samples.size):
        peak = max(peak, np.int32(magnitudes[i] & 0x7FFFFFFF))
    factor = np.float32(2.0 ** float(126 - min(int(peak) >> 23, 252)))
    for at in range(0, line.size if dead else 0, LANES):
        store(line, at, splat(0))
        store(flags, at, splat(0))
    scaled, marks = line[skipped:], flags[skipped:]
    for i in range(samples.size):
        scaled[i], marks[i] = samples[i] * factor, live[i]
        dead = np.int32(dead + (not live[i]))
    return bool(dead == 0)


@step
def _window_sums(values: Floats, first: int, apart: int, width: int, sums: Floats) -> None:
    """Sum `width` rows from each row on, going by `apart` from `first`, as far as there are any.

    A window is the tail of one piece plus the head of the next. Nothing is subtracted, so a quiet
    window after an earthquake keeps its digits.
    """
    rows, half = values.size // LANES, width // 2
    for piece in range(0, rows, width):
        tail = head = splat(0)
        if width % 2 == 0 and piece + 2 * width <= rows:
            # Both sums at once, from the two ends: each alone would wait for its last addition.
            up, down = first + piece * apart, first + (piece + width - 1) * apart
            for j in range(width):
                tail = tail + load(values, down)
                if j < half:
                    store(sums, down, tail)
                    store(sums, up, head)
                else:
                    store(sums, down, load(sums, down) + tail)
                    store(sums, up, load(sums, up) + head)
                head = head + load(values, up + width * apart)
                up, down = up + apart, down - apart
            continue
        stop = min(piece + width, rows)
        for j in range(stop - 1, piece - 1, -1):
            tail = tail + load(values, first + j * apart)
            store(sums, first + j * apart, tail)
        for j in range(piece + 1, stop):
            if j + width <= rows:
                head = head + load(values, first + (j + width - 1) * apart)
            store(sums, first + j * apart, load(sums, first + j * apart) + head)


@step
def _level(line: Floats, flags: Floats, width: int, cells: Floats, scratch: Floats) -> bool:
    """Put the levelled stretches in `scratch[0]`, fill `cells`, and turn `flags` into 1 / norm.

    Return False if a live window is too weak beside the block's peak for float32.
    """
    x, live, inverse = scratch[0], scratch[1], scratch[2]
    a, b, c = scratch[3], scratch[4], scratch[5]
    size, length, one = x.size, x.size // LANES, splat(1)
    hop, whole = (line.size - length) // LANES, (length - width + 1) * LANES
    # Not literals, for which Numba would compile the sums twice.
    first, last, forward = size - size, size - LANES, size // length
    for j in range(0, length, LANES):
        transpose(line, j, hop, x, j * LANES, LANES)
        transpose(flags, j, hop, live, j * LANES, LANES)
        for at in range(j * LANES, (j + LANES) * LANES, LANES):
            value = load(x, at)
            magnitude = maximum(value, splat(0) - value)
            store(a, at, where_positive(magnitude, maximum(value * value, splat(_TINY))))
    _window_sums(a, first, forward, width, b)
    highest = splat(0)
    for at in range(0, size, LANES):
        used = where_positive(load(b, at), load(live, at)) if at < whole else splat(0)
        value = where_positive(used, one / root(load(b, at)))
        highest = maximum(highest, value)
        store(inverse, at, value)
        store(a, at, used)
    _window_sums(a, last, -forward, width, b)
    _window_sums(inverse, last, -forward, width, c)
    for at in range(0, size, LANES):
        levelled = load(x, at) * load(c, at) / maximum(load(b, at), one)
        store(a, at, levelled * load(x, at))
        store(c, at, levelled * levelled)
        store(x, at, levelled)
    _window_sums(a, first, forward, width, b)
    _window_sums(c, first, forward, width, a)
    part = cells.shape[1] * LANES
    later = splat(0), splat(0), splat(0)
    for cell in range(length // CELL - 1, -1, -1):
        misfit = dead = alive = splat(0)
        for at in range(cell * CELL * LANES, min((cell + 1) * CELL * LANES, whole), LANES):
            value, flag = load(inverse, at), load(live, at)
            cross = where_positive(value, one - splat(2) * load(b, at) * value)
            misfit = maximum(misfit, load(a, at) + cross)
            dead, alive = maximum(dead, one - flag), maximum(alive, flag)
            store(inverse, at, value + (flag - one))
        store(cells, cell * LANES, maximum(misfit, later[0]))
        store(cells, part + cell * LANES, maximum(dead, later[1]))
        store(cells, 2 * part + cell * LANES, maximum(alive, later[2]))
        later = misfit, dead, alive
    # Backwards, so that a stretch's own windows replace the cut ones at the end of the one before.
    for j in range(length - LANES, -1, -LANES):
        transpose(inverse, j * LANES, LANES, flags, j, hop)
    return bool(largest(highest) ** 2 * _WEAKEST <= 1)
