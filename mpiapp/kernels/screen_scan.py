"""The screen's compiled steps for the templates in one block: sum, margin, exact check."""

from typing import NamedTuple

import numpy as np

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.kernels import fft, screen_block, screen_exact
from mpiapp.kernels.compile import inlined, int64, kernel, step
from mpiapp.kernels.fft import POINT, Complex, RealPlan
from mpiapp.kernels.screen import CELL, SIGMAS, STRIP
from mpiapp.kernels.screen_block import PAIRING_MISFIT, QUAD, UNBROKEN, Block
from mpiapp.kernels.screen_exact import Windows
from mpiapp.kernels.screen_rms import PROBE_SAMPLES
from mpiapp.kernels.simd import (
    LANES,
    first_lane,
    lanes_above,
    load,
    maximum,
    prefetch,
    root,
    second_of,
    splat,
    spread,
    store,
    total,
)

SCALE, KEPT, SQUARES, SAMPLES, LEVEL, CHECKS = range(6)
"""The columns of the tallies. SCALE is NaN while unknown. KEPT is the share of the template's
energy that lies in its band. SQUARES are the screen's. LEVEL is the last block's threshold."""
CELL_ROWS = 4
_MISFIT, _FEWEST, _SCORED, _HIGHEST = range(CELL_ROWS)
# Without a scale, peaks are held from this share of the floor that the screen's RMS so far gives.
_HELD_FROM = 0.92
_NEVER = 1e30
_FLOATS_IN_A_LINE = 16


class Spectra(NamedTuple):
    """Templates in frequency. LANES of them make a group, which goes through a block together."""

    weights: Floats
    """[group, quad, slot, bin x lane], moveouts included. A lane is a template."""
    quads: Ints
    """[group, 2]: the first quad that is filled, and the one after the last."""
    power: Floats
    """[template, slot, strip]: the variance of the slot's correlation with data in this strip."""
    strips: Ints
    """[template, 2]: the first strip of the band, and the one after its last."""


class Scratch(NamedTuple):
    """One thread's room."""

    sums: Floats
    screen: Floats
    cells: Floats
    found: Floats
    """Rows of (template, sample, fraction, score): twice as many as a group can have."""


@kernel
def transform_group(
    windows: Windows, first: int, scratch: Floats, plan: RealPlan, spectra: Floats, power: Floats
) -> None:
    """Fill one group's weights and its `power` [slot, strip, lane], from template `first` on."""
    lanes, (count, slots, width) = scratch[0], windows.samples.shape
    for slot in range(slots):
        for at in range(0, lanes.size, LANES):
            store(lanes, at, splat(0))
        for member in range(min(LANES, count - first)):
            at = windows.moveouts[first + member, slot] * LANES + member
            for j in range(width):
                lanes[np.uint64(at + j * LANES)] = windows.samples[first + member, slot, j]
        stop = len(spectra)
        screen_block.transform(scratch, plan, 1.0, int64(0), stop, slot, spectra, power[slot])


@inlined
def _add_product(sums: Complex, data: Floats, at: int, weights: Floats, weight: int) -> Complex:
    x, real = load(data, at), spread(weights, weight)
    y, imaginary = second_of(x), second_of(real)
    return (sums[0] + x * real) + y * imaginary, (sums[1] + x * imaginary) - y * real


@step
def _sum_channels(
    data: Floats, weights: Floats, channels: Ints, quads: Ints, strips: Ints, sums: Floats
) -> None:
    """Fill `sums` [member, bin x point] with the spectrum of each member's screen."""
    size, slots = QUAD * LANES, channels.shape[1]
    for quad in range(quads[0], quads[1]):
        strip = min(quad, len(data) - 2) // (STRIP // QUAD)
        for member in range(len(channels)):
            if not strips[member, 0] <= strip < strips[member, 1]:
                continue
            a = b = c = d = (splat(0), splat(0))
            # Each member fetches a share of the next quad.
            share = member * _FLOATS_IN_A_LINE % size
            for slot in range(slots):
                if channels[member, slot] >= 0:
                    at = (quad * data.shape[1] + channels[member, slot]) * size
                    weight = (quad * slots + slot) * size
                    prefetch(data, at + data.shape[1] * size + share)
                    prefetch(weights, weight + slots * size + share)
                    weight += member
                    a = _add_product(a, data, at, weights, weight)
                    b = _add_product(b, data, at + LANES, weights, weight + LANES)
                    c = _add_product(c, data, at + 2 * LANES, weights, weight + 2 * LANES)
                    d = _add_product(d, data, at + 3 * LANES, weights, weight + 3 * LANES)
            to = member * sums.shape[1] + quad * QUAD * POINT
            fft.put(sums, to, a)
            fft.put(sums, to + POINT, b)
            fft.put(sums, to + 2 * POINT, c)
            fft.put(sums, to + 3 * POINT, d)


@step
def _gather_cells(block: Block, channels: Ints, moveouts: Ints, needed: int, cells: Floats) -> None:
    """Fill three rows of `cells` [row, cell, lane] for one template.

    They get the sum of its windows' squared misfits, the fewest live windows that a score there
    may have, and 1 where there may be a score at all.
    """
    source, size = block.cells, cells.shape[1] * LANES
    part, slots = source.shape[2] * LANES, 0
    for at in range(0, 3 * size, LANES):
        store(cells, at, splat(0))
    unbroken = 0
    for slot in range(channels.size):
        channel = channels[slot]
        if channel >= 0:
            whole = block.states[channel] == UNBROKEN
            slots, unbroken = slots + 1, unbroken + whole
            for kind in range(1 if whole else 3):
                first = (3 * channel + kind) * part + (1 + moveouts[slot] // CELL) * LANES
                for at in range(0, size, LANES):
                    to = kind * size + at
                    store(cells, to, load(cells, to) + load(source, first + at))
    for at in range(_FEWEST * size, _SCORED * size, LANES):
        store(cells, at, maximum(splat(slots) - load(cells, at), splat(needed)))
        short = maximum(splat(needed - unbroken) - load(cells, at + size), splat(0))
        store(cells, at + size, maximum(splat(1) - short, splat(0)))


@step
def _summarize(screen: Floats, cells: Floats, tally: Floats) -> None:
    """Note each cell's highest screen, and add up the squares, which follow the exact score's."""
    size = cells.shape[1] * LANES
    all_squares = samples = splat(0)
    for at in range(0, size, LANES):
        squares, highest = splat(0), splat(-_NEVER)
        for row in range(0, CELL, 2):
            first = (at + LANES) * CELL + row * LANES
            a, b = load(screen, first), load(screen, first + LANES)
            squares, highest = squares + (a * a + b * b), maximum(highest, maximum(a, b))
        store(cells, _HIGHEST * size + at, highest)
        scored = load(cells, _SCORED * size + at)
        all_squares = all_squares + squares * scored / load(cells, _FEWEST * size + at)
        samples = samples + scored
    tally[SQUARES] += total(all_squares)
    tally[SAMPLES] += CELL * total(samples)


@step
def _place_cuts(
    shares: Floats,
    power: Floats,
    channels: Ints,
    strips: Ints,
    scale: float,
    tally: Floats,
    cells: Floats,
) -> None:
    """Replace the misfits in `cells` by the screen's lowest value at a score of the level.

    A misfit e can take level x e from a match, and adds noise of e times the score's RMS. These
    lie at right angles. What the band leaves out adds noise too.
    """
    inside = outside = splat(0)
    low, high, slots, count = strips[0], strips[1], 0, shares.shape[1]
    for slot in range(channels.size):
        if channels[slot] < 0:
            continue
        slots, own, first = slots + 1, slot * count, channels[slot] * count
        # Three short sums, which the processor overlaps.
        below = within = above = splat(0)
        for strip in range(low):
            below = below + load(shares, (first + strip) * LANES) * spread(power, own + strip)
        for strip in range(low, high):
            within = within + load(shares, (first + strip) * LANES) * spread(power, own + strip)
        for strip in range(high, count):
            above = above + load(shares, (first + strip) * LANES) * spread(power, own + strip)
        inside, outside = inside + within, outside + (below + above)
    noise, level = maximum((inside + outside) / splat(slots), splat(scale * scale)), tally[LEVEL]
    per_misfit = splat(level * level) + splat(SIGMAS**2) * noise
    outside = splat(SIGMAS**2) * outside + per_misfit * splat(slots * PAIRING_MISFIT)
    size, in_band = cells.shape[1] * LANES, splat(level * tally[KEPT])
    for at in range(0, size, LANES):
        margin = root(per_misfit * load(cells, at) + outside)
        barred = (splat(1) - load(cells, _SCORED * size + at)) * splat(_NEVER)
        store(cells, at, in_band * root(load(cells, _FEWEST * size + at)) - margin + barred)


@step
def _check_candidates(
    block: Block,
    windows: Windows,
    template: int,
    start: int,
    allowed: float,
    tally: Floats,
    scratch: Scratch,
    count: int,
) -> int:
    """Compute the exact score wherever the screen passes its cut; add the peaks to `found`."""
    screen, cells, found, level = scratch.screen, scratch.cells, scratch.found, tally[LEVEL]
    hop, origin = cells.shape[1] * CELL, start - windows.earliest[template]
    settled = 0
    for cell in range(cells.shape[1]):
        cut = load(cells, cell * LANES)
        if not lanes_above(load(cells, (_HIGHEST * cells.shape[1] + cell) * LANES), cut):
            settled = 0
            continue
        for row in range((cell + 1) * CELL, (cell + 2) * CELL):
            # One check settles two rows.
            settled = lanes = lanes_above(load(screen, row * LANES), cut) & ~settled
            while lanes:
                at, lanes = first_lane(lanes) * hop + row, lanes & (lanes - 1)
                four = screen_exact.scores(
                    block.lines, block.inverse_norms, windows, template, at - 1
                )
                tally[CHECKS] += 1
                for i in range(2 if row + 1 < hop + CELL else 1):
                    sample = origin + at + i
                    before, top, after = four[i] if sample > 0 else 0.0, four[i + 1], four[i + 2]
                    if top > level and top > before and top >= after and sample >= 0:
                        rise, fall = top - before, top - after
                        found[count, 0], found[count, 1] = template, sample
                        found[count, 2], found[count, 3] = 0.5 * (rise - fall) / (rise + fall), top
                        count += 1
        if tally[CHECKS] > allowed:
            tally[CHECKS] = np.inf
            break
    return count


@step
def _probe_screen(screen: Floats, cells: Floats, probes: Ints, squares: Floats) -> None:
    hop = cells.shape[1] * CELL
    for probe in range(len(probes)):
        lane, first = divmod(probes[probe] - CELL, hop)
        for row in range(first, first + PROBE_SAMPLES * LANES, LANES):
            weight = cells[_SCORED, row // CELL, lane] / cells[_FEWEST, row // CELL, lane]
            squares[probe] += weight * screen[(row + CELL) * LANES + lane] ** 2


@kernel
def scan_groups(
    block: Block,
    windows: Windows,
    spectra: Spectra,
    plan: RealPlan,
    groups: tuple[int, int],
    wanted: Bools,
    start: int,
    floor: float,
    allowed: float,
    tallies: Floats,
    probes: Ints,
    probed: Floats,
    scratch: Scratch,
) -> tuple[int, int]:
    """Fill `scratch.found` with peaks in one block; return their number and the next group to do.

    A template whose checks pass `allowed` gets infinitely many. `probes` start at samples of the
    block, and `probed` [template, probe] gets the screen's squared scores there, summed.
    """
    screen, cells, count = scratch.screen, scratch.cells, int64(0)
    for group in range(*groups):
        if 2 * count > len(scratch.found):
            return count, group
        first, summed = group * LANES, False
        for template in range(first, min(first + LANES, wanted.size)):
            if not wanted[template]:
                continue
            if not summed:
                members, summed = slice(first, first + LANES), True
                factors = block.spectra, spectra.weights[group], windows.channels[members]
                _sum_channels(*factors, spectra.quads[group], spectra.strips[members], scratch.sums)
            tally, strips = tallies[template], spectra.strips[template]
            channels, needed = windows.channels[template], windows.needed[template]
            low, high = strips[0] * STRIP, strips[1] * STRIP
            high += high == plan.order.size
            fft.real_signal(scratch.sums[template - first], low, high, screen, plan)
            _gather_cells(block, channels, windows.moveouts[template], needed, cells)
            _summarize(screen, cells, tally)
            scale = tally[SCALE]
            if np.isnan(scale):
                scale = _HELD_FROM * np.sqrt(tally[SQUARES] / max(tally[SAMPLES], 1.0))
                _probe_screen(screen, cells, probes, probed[template])
            tally[LEVEL] = floor * scale
            _place_cuts(block.power, spectra.power[template], channels, strips, scale, tally, cells)
            count = _check_candidates(
                block, windows, template, start, allowed, tally, scratch, count
            )
    return count, groups[1]
