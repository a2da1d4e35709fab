"""The screen's compiled steps for a group of templates in one block: sum, margin, exact check."""

from typing import NamedTuple

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.kernels import fft
from mpiapp.kernels.compile import inlined, inner, kernel
from mpiapp.kernels.fft import POINT, Complex, RealPlan
from mpiapp.kernels.screen import CELL, SIGMAS, STRIP
from mpiapp.kernels.screen_block import BINS_AT_ONCE, UNBROKEN, Block
from mpiapp.kernels.screen_rms import PROBE_SAMPLES
from mpiapp.kernels.simd import (
    LANES,
    Vector,
    first_lane,
    lanes_above,
    load,
    maximum,
    root,
    splat,
    spread,
    store,
    total,
)

SCALE, SQUARES, SAMPLES, HIGHEST_LEVEL, CHECKS = range(5)
"""The columns of a group's tallies. SCALE is NaN while unknown; SQUARES are the screen's."""
# Without a scale, peaks are held from this share of the floor that the screen's RMS so far gives.
_HELD_FROM = 0.92
_NEVER = 1e30


class Group(NamedTuple):
    """Up to LANES templates that go through a block together. Channels are rows of the block."""

    windows: Floats
    """[member, slot, sample], padded with zeros to whole vectors."""
    channels: Ints
    moveouts: Ints
    """[member, slot], from the member's earliest window."""
    earliest: Ints
    """[member]: that window's moveout."""
    needed: Ints
    """[member]: the fewest live windows that give a score."""
    spectra: Floats
    """[bin, slot, point] from `first_bin` on, moveouts included. A lane is a member."""
    first_bin: int
    power: Floats
    """[member, slot, strip]: the variance of the slot's correlation with data in this strip."""
    strips: Ints
    """[member, 2]: the first strip of the band, and the one after its last."""
    kept: Floats
    """[member]: the share of its energy that lies in the band."""
    tallies: Floats


class Scratch(NamedTuple):
    """One thread's room."""

    sums: Floats
    screen: Floats
    cells: Floats
    found: Floats
    """Rows of (member, sample, fraction, score)."""


@kernel
def lay_out(windows: Floats, moveouts: Ints, slot: int, width: int, lanes: Floats) -> None:
    """Fill `lanes` [sample, member] with the members' windows of one slot, at their moveouts."""
    for at in range(0, lanes.size, LANES):
        store(lanes, at, splat(0))
    for member in range(len(windows)):
        for j in range(width):
            lanes[(moveouts[member, slot] + j) * LANES + member] = windows[member, slot, j]


@inlined
def _add_product(sums: Complex, data: Floats, at: int, spectra: Floats, weight: int) -> Complex:
    x, y = load(data, at), load(data, at + LANES)
    real, imaginary = spread(spectra, weight), spread(spectra, weight + LANES)
    return (sums[0] + x * real) + y * imaginary, (sums[1] + x * imaginary) - y * real


@inner
def _sum_channels(
    data: Floats, spectra: Floats, channels: Ints, skipped: int, sums: Floats
) -> None:
    """Fill `sums` [member, bin x point] with the spectrum of each member's screen."""
    down, along = data.shape[1] * POINT, spectra.shape[1] * POINT
    for k in range(0, len(spectra), BINS_AT_ONCE):
        for member in range(len(channels)):
            a = b = c = d = (splat(0), splat(0))
            for slot in range(channels.shape[1]):
                if channels[member, slot] >= 0:
                    at = (skipped + k) * down + channels[member, slot] * POINT
                    weight = k * along + slot * POINT + member
                    a = _add_product(a, data, at, spectra, weight)
                    b = _add_product(b, data, at + down, spectra, weight + along)
                    c = _add_product(c, data, at + 2 * down, spectra, weight + 2 * along)
                    d = _add_product(d, data, at + 3 * down, spectra, weight + 3 * along)
            to = member * sums.shape[1] + k * POINT
            fft.put(sums, to, a)
            fft.put(sums, to + POINT, b)
            fft.put(sums, to + 2 * POINT, c)
            fft.put(sums, to + 3 * POINT, d)


@inner
def _gather_cells(block: Block, channels: Ints, moveouts: Ints, needed: int, cells: Floats) -> None:
    """Fill `cells` [3, cell, lane] for one template.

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
    for at in range(size, 2 * size, LANES):
        store(cells, at, maximum(splat(slots) - load(cells, at), splat(needed)))
        short = maximum(splat(needed - unbroken) - load(cells, at + size), splat(0))
        store(cells, at + size, maximum(splat(1) - short, splat(0)))


@inlined
def _scores(
    lines: Floats, inverse_norms: Floats, group: Group, member: int, at: int
) -> tuple[float, float, float, float]:
    """Return the exact scores at four samples of the block in a row."""
    windows = group.windows
    slots, width = windows.shape[1], windows.shape[2]
    zero = splat(0)
    a = b = c = d = zero
    live_a = live_b = live_c = live_d = 0
    for slot in range(slots):
        channel = group.channels[member, slot]
        if channel < 0:
            continue
        sample = at + group.moveouts[member, slot]
        i, window = channel * lines.shape[1] + sample, (member * slots + slot) * width
        p = q = r = s = zero
        for j in range(0, width, LANES):
            weights = load(windows, window + j)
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
    needed = group.needed[member]
    return (
        total(a) / np.sqrt(live_a) if live_a >= needed else 0.0,
        total(b) / np.sqrt(live_b) if live_b >= needed else 0.0,
        total(c) / np.sqrt(live_c) if live_c >= needed else 0.0,
        total(d) / np.sqrt(live_d) if live_d >= needed else 0.0,
    )


@inner
def _tally_squares(screen: Floats, cells: Floats, tally: Floats) -> None:
    """Add up the squares of the screen's score, which follow those of the exact one."""
    size = cells.shape[1] * LANES
    for at in range(0, size, LANES):
        squares = splat(0)
        for row in range(CELL):
            value = load(screen, (at + LANES) * CELL + row * LANES)
            squares = squares + value * value
        scored = load(cells, 2 * size + at)
        tally[SQUARES] += total(squares * scored / load(cells, size + at))
        tally[SAMPLES] += CELL * total(scored)


@inner
def _place_cuts(
    power: Floats, group: Group, member: int, scale: float, level: float, cells: Floats
) -> None:
    """Replace the misfits in `cells` by the screen's lowest value at a score of `level`.

    A misfit e can take `level` x e from a match, and adds noise of e times the score's RMS. These
    lie at right angles. What the band leaves out adds noise too.
    """
    inside = outside = splat(0)
    low, high, slots = group.strips[member, 0], group.strips[member, 1], 0
    for slot in range(group.channels.shape[1]):
        channel = group.channels[member, slot]
        slots, own = slots + (channel >= 0), (member * group.power.shape[1] + slot) * power.shape[1]
        for strip in range(power.shape[1] if channel >= 0 else 0):
            share = load(power, (channel * power.shape[1] + strip) * LANES)
            variance = share * spread(group.power, own + strip)
            if low <= strip < high:
                inside = inside + variance
            else:
                outside = outside + variance
    noise = maximum((inside + outside) / splat(slots), splat(scale * scale))
    per_misfit = splat(level * level) + splat(SIGMAS**2) * noise
    outside = splat(SIGMAS**2) * outside
    size, in_band = cells.shape[1] * LANES, splat(level * group.kept[member])
    for at in range(0, size, LANES):
        margin = root(per_misfit * load(cells, at) + outside)
        barred = (splat(1) - load(cells, 2 * size + at)) * splat(_NEVER)
        store(cells, at, in_band * root(load(cells, size + at)) - margin + barred)


@inner
def _check_candidates(
    block: Block,
    group: Group,
    member: int,
    start: int,
    level: float,
    allowed: float,
    scratch: Scratch,
    count: int,
) -> int:
    """Compute the exact score wherever the screen passes its cut; add the peaks to `found`."""
    screen, cuts, found = scratch.screen, scratch.cells, scratch.found
    hop, origin = cuts.shape[1] * CELL, start - group.earliest[member]
    checks, settled = 0, 0
    for row in range(CELL, hop + CELL):
        cut = load(cuts, (row // CELL - 1) * LANES)
        # One check settles two rows.
        settled = lanes = lanes_above(load(screen, row * LANES), cut) & ~settled
        while lanes:
            at = first_lane(lanes) * hop + row
            lanes, checks = lanes & (lanes - 1), checks + 1
            scores = _scores(block.lines, block.inverse_norms, group, member, at - 1)
            for i in range(2 if row + 1 < hop + CELL else 1):
                sample = origin + at + i
                before, top, after = scores[i] if sample > 0 else 0.0, scores[i + 1], scores[i + 2]
                if top > level and top > before and top >= after and sample >= 0:
                    rise, fall = top - before, top - after
                    found[count, 0], found[count, 1] = member, sample
                    found[count, 2], found[count, 3] = 0.5 * (rise - fall) / (rise + fall), top
                    count += 1
        if checks > allowed:
            checks = 1 << 60
            break
    group.tallies[member, CHECKS] += checks
    return count


@kernel
def scan_group(
    block: Block,
    group: Group,
    plan: RealPlan,
    start: int,
    floor: float,
    allowances: Floats,
    probes: Ints,
    probed: Floats,
    scratch: Scratch,
) -> int:
    """Fill `scratch.found` with a group's peaks in one block, and return their number.

    A member stops for good when its checks pass its allowance. `probes` start at samples of
    the block, and `probed` [member, probe] gets the screen's squared scores there, summed.
    """
    members, count, first = len(group.windows), np.int64(0), group.first_bin
    screen, cells, hop = scratch.screen, scratch.cells, scratch.cells.shape[1] * CELL
    skipped = first - block.first_bin
    _sum_channels(block.spectra, group.spectra, group.channels, skipped, scratch.sums)
    for member in range(members):
        tally = group.tallies[member]
        if tally[CHECKS] > allowances[member]:
            continue
        low, high = group.strips[member, 0] * STRIP, group.strips[member, 1] * STRIP
        spectrum = scratch.sums[member, (low - first) * POINT :]
        fft.real_signal(spectrum, low, high + (high == plan.order.size), screen, plan)
        _gather_cells(
            block, group.channels[member], group.moveouts[member], group.needed[member], cells
        )
        scale = tally[SCALE]
        if np.isnan(scale):
            _tally_squares(screen, cells, tally)
            scale = _HELD_FROM * np.sqrt(tally[SQUARES] / max(tally[SAMPLES], 1.0))
            for probe in range(len(probes)):
                for at in range(probes[probe], probes[probe] + PROBE_SAMPLES * LANES, LANES):
                    lane, row = (at - CELL) // hop, (at - CELL) % hop
                    weight = cells[2, row // CELL, lane] / cells[1, row // CELL, lane]
                    probed[member, probe] += weight * screen[(row + CELL) * LANES + lane] ** 2
        level = floor * scale
        tally[HIGHEST_LEVEL] = max(tally[HIGHEST_LEVEL], level)
        _place_cuts(block.power, group, member, scale, level, cells)
        allowed = allowances[member] - tally[CHECKS]
        count = _check_candidates(block, group, member, start, level, allowed, scratch, count)
    return count


@inlined
def _add_term(sums: Floats, k: int, products: Vector, inverse_norms: Floats, at: int) -> None:
    term = products * maximum(spread(inverse_norms, at + k * LANES), splat(0))
    store(sums, k * LANES, load(sums, k * LANES) + term)


@kernel
def probe_group(
    block: Block, group: Group, start: int, probes: Ints, probed: Floats, sums: Floats
) -> None:
    """Fill `probed` [member, probe] with the sum of the exact squared scores of each probe."""
    lines, norms, windows = block.lines, block.inverse_norms, group.windows
    slots, width = windows.shape[1], windows.shape[2]
    counts = PROBE_SAMPLES * LANES
    for probe in range(probes.size):
        for member in range(len(windows)):
            for at in range(0, counts + LANES * 2, LANES):
                store(sums, at, splat(0))
            unbroken = 0
            for slot in range(slots):
                channel = group.channels[member, slot]
                if channel < 0:
                    continue
                sample = probes[probe] + group.moveouts[member, slot]
                at, window = channel * lines.shape[1] + sample, (member * slots + slot) * width
                a = b = c = d = e = f = g = h = splat(0)
                p, q, r = load(lines, at), load(lines, at + LANES), load(lines, at + 2 * LANES)
                s, t = load(lines, at + 3 * LANES), load(lines, at + 4 * LANES)
                u, v = load(lines, at + 5 * LANES), load(lines, at + 6 * LANES)
                for j in range(0, width, LANES):
                    x, w = load(windows, window + j), load(lines, at + j + 7 * LANES)
                    a, b, c, d = a + x * p, b + x * q, c + x * r, d + x * s
                    e, f, g, h = e + x * t, f + x * u, g + x * v, h + x * w
                    p, q, r, s, t, u, v = q, r, s, t, u, v, w
                _add_term(sums, 0, a, norms, at)
                _add_term(sums, 1, b, norms, at)
                _add_term(sums, 2, c, norms, at)
                _add_term(sums, 3, d, norms, at)
                _add_term(sums, 4, e, norms, at)
                _add_term(sums, 5, f, norms, at)
                _add_term(sums, 6, g, norms, at)
                _add_term(sums, 7, h, norms, at)
                unbroken += block.states[channel] == UNBROKEN
                for k in range(0 if block.states[channel] == UNBROKEN else PROBE_SAMPLES):
                    sums[counts + k] += norms[channel, sample + k * LANES] >= 0
            for k in range(PROBE_SAMPLES):
                live, sample = unbroken + sums[counts + k], start + probes[probe] + k * LANES
                if live >= group.needed[member] and sample >= group.earliest[member]:
                    probed[member, probe] += total(load(sums, k * LANES)) ** 2 / live
