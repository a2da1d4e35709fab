"""The matched filter's screen on the CPU: one inverse FFT a template, not one a channel.

The data are levelled first, so that the sum over channels is linear and can be made on spectra,
within the band. The exact sum is then computed only where the screen, plus a margin for its error
at that place, passes the floor. A template for which that saves nothing is left to the exact scan.
"""

from typing import NamedTuple

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.kernels import fft, screen_block, screen_rms, screen_scan
from mpiapp.kernels.bank import Bank, Search
from mpiapp.kernels.blocks import aligned_zeros
from mpiapp.kernels.fft import POINT
from mpiapp.kernels.screen_block import BINS_AT_ONCE, CELL, OUT_OF_RANGE, SCRATCH_ROWS, STRIP, Block
from mpiapp.kernels.screen_scan import CHECKS, HIGHEST_LEVEL, SCALE, SQUARES, Group, Scratch
from mpiapp.kernels.simd import LANES
from mpiapp.kernels.threads import thread_map, thread_ranges

LOWEST_FLOOR = 3.0
"""Below this many times the RMS, most of the screen's peaks would need the exact sum."""
_BEYOND_CORNERS = np.array([0.7, 1.3])
_LEFT_OUT_AT_EACH_END = 0.006
_LONGEST_OVERLAP = 1 << 14


class _Scan(NamedTuple):
    """What the screen found for some templates."""

    rows: Floats
    """(template, sample, fraction, score), also some under the floor."""
    rms: Floats
    highest_level: Floats
    """[template]: no peak above this was passed over; infinite if the screen gave up."""


def peaks(search: Search, bank: Bank, scale: Floats | None) -> tuple[Floats, Floats, Ints]:
    """Return rows of peaks, each template's RMS, and the templates left to the exact scan."""
    count, samples = len(bank.windows), search.data.shape[1]
    long_enough = samples > 0 if scale is not None else screen_rms.pays(samples)
    if search.floor < LOWEST_FLOOR or not long_enough:
        return np.empty((0, 4)), np.zeros(count), np.arange(count)
    rows, rms, highest = _scan_bank(search, bank, np.arange(count), scale)
    if (again := np.flatnonzero(np.isfinite(highest) & (highest > search.floor * rms))).size:
        more, _, higher = _scan_bank(search, bank, again, rms)
        rows, highest[again] = np.r_[rows[~np.isin(rows[:, 0], again)], more], higher[again]
    left = np.flatnonzero(~np.isfinite(highest))
    return rows[~np.isin(rows[:, 0], left)], rms, left


def earliest_moveouts(bank: Bank) -> Ints:
    """Return each template's smallest moveout among its used slots."""
    latest = bank.moveouts.max(axis=1, keepdims=True, initial=0)
    return np.where(bank.channels >= 0, bank.moveouts, latest).min(axis=1)


def overlaps(bank: Bank) -> Ints:
    """Return by how much each template's stretches overlap: a power of two, whatever the others."""
    reach = bank.moveouts.max(axis=1) - earliest_moveouts(bank) + bank.windows.shape[2]
    return 2 ** np.ceil(np.log2(np.maximum(reach + 2 * CELL, 512))).astype(int)


def _scan_bank(search: Search, bank: Bank, chosen: Ints, scale: Floats | None) -> _Scan:
    count, found = len(bank.windows), [np.empty((0, 4))]
    rms, highest = np.zeros(count) if scale is None else scale.copy(), np.full(count, np.inf)
    # Templates on the same channels become neighbours, and so share the cache.
    chosen = chosen[np.lexsort(bank.channels[chosen].T[::-1])]
    chosen, overlap = chosen[(bank.channels[chosen] >= 0).any(axis=1)], overlaps(bank)
    for shared in np.unique(overlap[chosen][overlap[chosen] <= _LONGEST_OVERLAP]).tolist():
        alike, length = chosen[overlap[chosen] == shared], 2048
        while length < 2 * shared:
            length *= 4
        # As many groups as fit at full bandwidth.
        size = LANES * max(1, search.memory_bytes // (4 * LANES * length * bank.channels.shape[1]))
        for batch in np.split(alike, range(size, alike.size, size)):
            known = np.full(batch.size, np.nan) if scale is None else scale[batch]
            rows, rms[batch], highest[batch] = _scan(
                search, bank.take(batch), known, length, length - shared
            )
            rows[:, 0] = batch[rows[:, 0].astype(int)]
            found.append(rows)
    return _Scan(np.concatenate(found), rms, highest)


def _scan(search: Search, bank: Bank, scale: Floats, length: int, hop: int) -> _Scan:
    """Prepare each block once, and take every group of templates through it."""
    (count, slots, width), samples = bank.windows.shape, search.data.shape[1]
    used = np.unique(bank.channels[bank.channels >= 0])
    local = bank._replace(
        channels=np.where(bank.channels >= 0, used.searchsorted(bank.channels), -1)
    )
    members = [slice(first, first + LANES) for first in range(0, count, LANES)]
    group_ranges, channel_ranges = thread_ranges(len(members)), thread_ranges(used.size)
    plan = fft.real_plan(length)
    rooms = aligned_zeros(max(len(group_ranges), len(channel_ranges)), SCRATCH_ROWS, length * LANES)
    scratch = [_scratch(room[0], hop) for room in rooms]
    estimating = bool(np.isnan(scale).any())
    probes = screen_rms.probes(samples, hop) if estimating else np.empty(0, np.int64)
    found, screened, exact = [np.empty((0, 4))], [], []
    # So many checks for each sample take as long as the exact scan.
    allowance = np.full(LANES, 2 / (width / 4 + 40))

    def make_groups(thread: int) -> list[Group]:
        room = aligned_zeros(slots, length // 2 + BINS_AT_ONCE, POINT)
        return [
            _group(search, local.take(rows), scale[rows], plan, rooms[thread], room)
            for rows in members[slice(*group_ranges[thread])]
        ]

    def prepare(thread: int) -> None:
        for c in range(*channel_ranges[thread]):
            data, live = search.data[used[c]], search.live[used[c]]
            screen_block.prepare_channel(data, live, start, width, c, block, rooms[thread], plan)

    def scan(thread: int) -> None:
        room = scratch[thread]
        for index in range(*group_ranges[thread]):
            group, rows = groups[index], members[index]
            if (group.tallies[:, CHECKS] > allowed[0]).all():
                continue
            hits = screen_scan.scan_group(
                block, group, plan, start, search.floor, allowed, here, screened[-1][rows], room
            )
            found.append(room.found[:hits] + np.array([rows.start, 0, 0, 0]))
            if here.size:
                screen_scan.probe_group(block, group, start, here, exact[-1][rows], room.screen)

    groups = [g for part in thread_map(make_groups, range(len(group_ranges))) for g in part]
    bins = range(
        min(g.first_bin for g in groups), max(g.first_bin + len(g.spectra) for g in groups)
    )
    block, failed = Block.empty(used.size, length, hop, bins), np.zeros(count, bool)
    for start in range(-CELL, samples - CELL, LANES * hop):
        thread_map(prepare, range(len(channel_ranges)))
        failed |= np.r_[block.states == OUT_OF_RANGE, False][local.channels].any(axis=1)
        here = probes[(probes - start - CELL) // (LANES * hop) == 0] - start
        allowed = allowance * (0.5 * (start + LANES * hop) + 0.25 * samples)
        screened.append(np.zeros((count, len(here)), np.float32))
        exact.append(np.zeros((count, len(here)), np.float32))
        thread_map(scan, range(len(group_ranges)))
    tallies = np.concatenate([group.tallies for group in groups])
    failed |= tallies[:, CHECKS] > allowed[0]
    if estimating:
        scale = screen_rms.estimate(
            search, bank, tallies[:, SQUARES], np.hstack(screened), np.hstack(exact)
        )
        failed |= np.isnan(scale)
    return _Scan(np.concatenate(found), scale, np.where(failed, np.inf, tallies[:, HIGHEST_LEVEL]))


def _scratch(screen: Floats, hop: int) -> Scratch:
    return Scratch(
        aligned_zeros(LANES, screen.size + BINS_AT_ONCE * POINT + LANES),
        screen,
        aligned_zeros(3, hop // CELL, LANES),
        # Peaks are at least two samples apart. Pages that stay empty cost nothing.
        aligned_zeros(LANES * LANES * (hop // 2 + 1), 8).view(np.float64),
    )


def _group(
    search: Search, bank: Bank, scale: Floats, plan: fft.RealPlan, scratch: Floats, room: Floats
) -> Group:
    """Return up to LANES templates as a group. Their whole spectra pass through `room`."""
    (count, slots, width), nyquist = bank.windows.shape, plan.order.size
    used, earliest = bank.channels >= 0, earliest_moveouts(bank)
    moveouts = np.where(used, bank.moveouts - earliest[:, None], 0)
    windows = aligned_zeros(count, slots, -(-width // LANES) * LANES)
    np.multiply(bank.windows, used[..., None], out=windows[..., :width])
    power = np.zeros((slots, nyquist // STRIP, LANES), np.float32)
    for slot in np.flatnonzero(used.any(axis=0)).tolist():
        screen_scan.lay_out(windows, moveouts, slot, width, scratch[0])
        screen_block.transform(scratch, plan, 1.0, room[slot], power[slot])
    strips, kept = _bands(power.sum(axis=0, dtype=float).T[:count], search.band)
    first, stop = strips[:, 0].min() * STRIP, strips[:, 1].max() * STRIP
    cropped = aligned_zeros(stop + BINS_AT_ONCE * (stop == nyquist) - first, slots, POINT)
    cropped[:] = room[:, first : first + len(cropped)].transpose(1, 0, 2)
    tallies = np.zeros((count, 5))
    tallies[:, SCALE] = scale
    return Group(
        windows,
        bank.channels,
        moveouts,
        earliest,
        screen_rms.needed_channels(bank, search.min_channels),
        cropped,
        int(first),
        np.ascontiguousarray(power.transpose(2, 0, 1)[:count] / np.float32(STRIP * width)),
        strips,
        kept,
        tallies,
    )


def _bands(power: Floats, band: tuple[float, float] | None) -> tuple[Ints, Floats]:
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
