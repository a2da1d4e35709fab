"""The screen's templates, and their exact scores at single samples of a block."""

from typing import NamedTuple

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.kernels.compile import inlined, kernel, step
from mpiapp.kernels.screen_block import UNBROKEN, Block
from mpiapp.kernels.screen_rms import PROBE_SAMPLES
from mpiapp.kernels.simd import LANES, Vector, load, maximum, prefetch, splat, spread, store, total


class Windows(NamedTuple):
    """Templates in time. Channels are rows of the block."""

    samples: Floats
    """[template, slot, sample], padded with zeros to whole vectors."""
    channels: Ints
    moveouts: Ints
    """[template, slot], from the template's earliest window."""
    earliest: Ints
    """[template]: that window's moveout."""
    needed: Ints
    """[template]: the fewest live windows that give a score."""


@step
def scores(
    lines: Floats, inverse_norms: Floats, windows: Windows, template: int, at: int
) -> tuple[float, float, float, float]:
    """Return the exact scores at four samples of the block in a row."""
    _, slots, width = windows.samples.shape
    zero = splat(0)
    a = b = c = d = zero
    live_a = live_b = live_c = live_d = 0
    for slot in range(slots):
        channel = windows.channels[template, slot]
        if channel < 0:
            continue
        sample = at + windows.moveouts[template, slot]
        i, window = channel * lines.shape[1] + sample, (template * slots + slot) * width
        p = q = r = s = zero
        for j in range(0, width, LANES):
            weights = load(windows.samples, window + j)
            p = p + weights * load(lines, i + j)
            q = q + weights * load(lines, i + j + 1)
            r = r + weights * load(lines, i + j + 2)
            s = s + weights * load(lines, i + j + 3)
        a = a + p * maximum(spread(inverse_norms, i), zero)
        b = b + q * maximum(spread(inverse_norms, i + 1), zero)
        c = c + r * maximum(spread(inverse_norms, i + 2), zero)
        d = d + s * maximum(spread(inverse_norms, i + 3), zero)
        live_a += inverse_norms[channel, np.uint64(sample)] >= 0
        live_b += inverse_norms[channel, np.uint64(sample + 1)] >= 0
        live_c += inverse_norms[channel, np.uint64(sample + 2)] >= 0
        live_d += inverse_norms[channel, np.uint64(sample + 3)] >= 0
    needed = windows.needed[template]
    return (
        total(a) / np.sqrt(live_a) if live_a >= needed else 0.0,
        total(b) / np.sqrt(live_b) if live_b >= needed else 0.0,
        total(c) / np.sqrt(live_c) if live_c >= needed else 0.0,
        total(d) / np.sqrt(live_d) if live_d >= needed else 0.0,
    )


@inlined
def _add_term(sums: Floats, k: int, products: Vector, inverse_norms: Floats, at: int) -> None:
    term = products * maximum(spread(inverse_norms, at + k * LANES), splat(0))
    store(sums, k * LANES, load(sums, k * LANES) + term)


@inlined
def _add_window(
    lines: Floats, norms: Floats, at: int, samples: Floats, window: int, sums: Floats
) -> None:
    """Add one window's correlation at each sample of a probe to a vector of `sums`."""
    a = b = c = d = e = f = g = h = splat(0)
    width, next_group = samples.shape[2], LANES * samples.shape[1] * samples.shape[2]
    # Two vectors of the window at a time, so that each load of the data serves two products.
    for j in range(0, width, 2 * LANES):
        i, x, y = at + j, load(samples, window + j), splat(0)
        prefetch(samples, window + j + next_group)
        p = last = load(lines, i + 7 * LANES)
        if j + LANES < width:
            y, last = load(samples, window + j + LANES), load(lines, i + 8 * LANES)
        h, q = (h + x * p) + y * last, load(lines, i + 6 * LANES)
        g, p = (g + x * q) + y * p, load(lines, i + 5 * LANES)
        f, q = (f + x * p) + y * q, load(lines, i + 4 * LANES)
        e, p = (e + x * q) + y * p, load(lines, i + 3 * LANES)
        d, q = (d + x * p) + y * q, load(lines, i + 2 * LANES)
        c, p = (c + x * q) + y * p, load(lines, i + LANES)
        b, q = (b + x * p) + y * q, load(lines, i)
        a = (a + x * q) + y * p
    _add_term(sums, 0, a, norms, at)
    _add_term(sums, 1, b, norms, at)
    _add_term(sums, 2, c, norms, at)
    _add_term(sums, 3, d, norms, at)
    _add_term(sums, 4, e, norms, at)
    _add_term(sums, 5, f, norms, at)
    _add_term(sums, 6, g, norms, at)
    _add_term(sums, 7, h, norms, at)


@kernel
def probe(
    block: Block,
    windows: Windows,
    groups: tuple[int, int],
    start: int,
    probes: Ints,
    weights: Floats,
    squares: Floats,
    sums: Floats,
) -> None:
    """Fill `squares` [template, probe] with the sum of each probe's exact squared scores.

    Probes whose `weights` are 0 are left out.
    """
    lines, norms, (count, slots, width) = block.lines, block.inverse_norms, windows.samples.shape
    counts = PROBE_SAMPLES * LANES
    for group in range(*groups):
        for place in range(probes.size):
            for template in range(group * LANES, min((group + 1) * LANES, count)):
                if weights[template, place] == 0:
                    continue
                for at in range(0, counts + LANES * 2, LANES):
                    store(sums, at, splat(0))
                unbroken = 0
                for slot in range(slots):
                    channel = windows.channels[template, slot]
                    if channel < 0:
                        continue
                    sample = probes[place] + windows.moveouts[template, slot]
                    at, window = channel * lines.shape[1] + sample, template * slots + slot
                    _add_window(lines, norms, at, windows.samples, window * width, sums)
                    unbroken += block.states[channel] == UNBROKEN
                    for k in range(0 if block.states[channel] == UNBROKEN else PROBE_SAMPLES):
                        sums[counts + k] += norms[channel, sample + k * LANES] >= 0
                for k in range(PROBE_SAMPLES):
                    live, sample = unbroken + sums[counts + k], start + probes[place] + k * LANES
                    if live >= windows.needed[template] and sample >= windows.earliest[template]:
                        squares[template, place] += total(load(sums, k * LANES)) ** 2 / live
