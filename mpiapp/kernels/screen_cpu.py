"""The screen on the CPU: block after block, and in each, one group of templates after another."""

import numpy as np

from mpiapp.base.arrays import Floats
from mpiapp.kernels import fft, screen_block, screen_rms, screen_scan
from mpiapp.kernels.bank import Bank, Search
from mpiapp.kernels.blocks import aligned_zeros
from mpiapp.kernels.fft import POINT
from mpiapp.kernels.screen import CELL, STRIP, Scan, bands
from mpiapp.kernels.screen_block import BINS_AT_ONCE, OUT_OF_RANGE, SCRATCH_ROWS, Block
from mpiapp.kernels.screen_scan import CHECKS, HIGHEST_LEVEL, SCALE, SQUARES, Group, Scratch
from mpiapp.kernels.simd import LANES
from mpiapp.kernels.threads import thread_map, thread_ranges

# Each has two memory maps, of which a process may have 65,530.
_MOST_GROUPS = 4096


def batch_size(bank: Bank, length: int, memory_bytes: int) -> int:
    """Return how many templates to scan at once: the groups that would fit at full bandwidth."""
    group_bytes = 4 * LANES * length * bank.channels.shape[1]
    return LANES * min(max(1, memory_bytes // group_bytes), _MOST_GROUPS)


def scan(search: Search, bank: Bank, scale: Floats, length: int, hop: int) -> Scan:
    """Prepare each block once, and take every group of templates through it.

    `scale` is NaN where the RMS is to be estimated.
    """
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

    def correlate(thread: int) -> None:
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
        thread_map(correlate, range(len(group_ranges)))
    tallies = np.concatenate([group.tallies for group in groups])
    failed |= tallies[:, CHECKS] > allowed[0]
    if estimating:
        scored = screen_rms.scored_samples(search, bank)
        scale = screen_rms.estimate(
            scored, tallies[:, SQUARES], np.hstack(screened), np.hstack(exact)
        )
        failed |= np.isnan(scale)
    return Scan(np.concatenate(found), scale, np.where(failed, np.inf, tallies[:, HIGHEST_LEVEL]))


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
    used, earliest = bank.channels >= 0, bank.earliest()
    moveouts = np.where(used, bank.moveouts - earliest[:, None], 0)
    windows = aligned_zeros(count, slots, -(-width // LANES) * LANES)
    np.multiply(bank.windows, used[..., None], out=windows[..., :width])
    power = np.zeros((slots, nyquist // STRIP, LANES), np.float32)
    for slot in np.flatnonzero(used.any(axis=0)).tolist():
        screen_scan.lay_out(windows, moveouts, slot, width, scratch[0])
        screen_block.transform(scratch, plan, 1.0, room[slot], power[slot])
    strips, kept = bands(power.sum(axis=0, dtype=float).T[:count], search.band)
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
        bank.needed(search.min_channels),
        cropped,
        int(first),
        np.ascontiguousarray(power.transpose(2, 0, 1)[:count] / np.float32(STRIP * width)),
        strips,
        kept,
        tallies,
    )
