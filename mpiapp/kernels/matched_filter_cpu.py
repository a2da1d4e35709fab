"""The matched filter on the CPU: block after block, with peaks and RMS taken on the fly."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.kernels import blocks, fft
from mpiapp.kernels.bank import Bank, Peaks
from mpiapp.kernels.blocks import Block, aligned_zeros
from mpiapp.kernels.compile import fast_inner, inner, kernel
from mpiapp.kernels.fft import POINT
from mpiapp.kernels.simd import LANES, lanes_above, load, splat
from mpiapp.kernels.threads import thread_map, thread_ranges

# Templates that take each channel's spectrum in turn while it is in the second-level cache.
_GROUP = 2
# The day's RMS is known only at its end, so peaks are held from this share of the floor that
# the RMS so far gives. A template for which that proves too high is scanned again.
_HELD_FROM = 0.75
_TOP = 1.0 + 1e-6
_SQUARES, _SAMPLES, _HIGHEST_FLOOR, _BEFORE_LAST, _LAST = range(5)


class _Task(NamedTuple):
    """One thread's templates for one block, with its own scratch space."""

    templates: Ints
    start: int
    data: Floats
    block: Block
    bank: Bank
    spectra: Floats
    table: Floats
    carried: Floats
    """[template, sample]: the partial sums that reach into the next block."""
    unbroken: Bools
    """[channel]: whether every window that this block's sums can use is live."""
    work: Floats
    lane_sums: Floats
    """A row for each template of a group, and two more for one line at a time."""


def fft_length(width: int) -> int:
    """Return the transform's length for templates of `width` samples."""
    length = 1024
    while width > 0.4 * length:
        length *= 4
    return length


def bytes_per_template(bank: Bank) -> int:
    """Return the memory that one template takes during a scan."""
    _, slots, width = bank.windows.shape
    return 8 * slots * fft_length(width) + 4 * int(bank.moveouts.max(initial=0))


def sums(data: Floats, live: Bools, bank: Bank, out: Floats) -> None:
    """Fill `out` [template, sample] with the sum of the correlations of the live windows."""

    _scan(data, live, bank, lambda task: _copy_sums(task, out))


def peaks(
    data: Floats,
    live: Bools,
    bank: Bank,
    floor: float,
    min_channels: int,
    scale: Floats | None = None,
) -> Peaks:
    """Return the peaks above `floor` x RMS, among the samples with `min_channels` live channels."""
    if scale is None:
        rows, rms = _peaks_and_rms(data, live, bank, floor, min_channels)
    else:
        # A scale of 0 would read as unknown.
        known = np.maximum(scale, 1e-300)
        rows, rms = _held_peaks(data, live, bank, known, floor * _HELD_FROM, min_channels)[0], scale
    return Peaks.above(rows, floor, rms)


def _peaks_and_rms(
    data: Floats, live: Bools, bank: Bank, floor: float, min_channels: int
) -> tuple[Floats, Floats]:
    count = len(bank.windows)
    rows, state = _held_peaks(data, live, bank, np.zeros(count), floor * _HELD_FROM, min_channels)
    rms = np.sqrt(state[:, _SQUARES] / np.maximum(state[:, _SAMPLES], 1))
    if (again := np.flatnonzero(state[:, _HIGHEST_FLOOR] > floor * rms)).size:
        more, _ = _held_peaks(
            data, live, bank.take(again), rms[again], floor * _HELD_FROM, min_channels
        )
        more[:, 0] = again[more[:, 0].astype(int)]
        rows = np.concatenate([rows[~np.isin(rows[:, 0], again)], more])
    return rows, rms


def _held_peaks(
    data: Floats, live: Bools, bank: Bank, known_rms: Floats, floor: float, min_channels: int
) -> tuple[Floats, Floats]:
    state = np.zeros((len(bank.windows), 5))
    found = [np.empty((0, 4))]

    def pick(task: _Task) -> None:
        found.append(_pick_peaks(task, live, min_channels, floor, known_rms, state))

    _scan(data, live, bank, pick)
    return np.concatenate(found), state


def _scan(data: Floats, live: Bools, bank: Bank, consume: Callable[[_Task], None]) -> None:
    """Prepare each block once, and hand it to `consume` with each thread's range of templates."""
    count, slots, width = bank.windows.shape
    length = fft_length(width)
    hop, reach = length - width + 1, int(bank.moveouts.max())
    table, order = fft.twiddles(length), fft.digit_reversed(length)
    used = np.unique(bank.channels[bank.channels >= 0])
    block = Block(
        aligned_zeros(len(data), length * POINT),
        aligned_zeros(len(data), length * POINT),
        np.empty((len(data), POINT * hop), np.int32),
        np.empty(len(data), np.int64),
    )
    spectra = aligned_zeros(count, slots, 2 * length)
    carried = np.zeros((count, reach + 1), np.float32)
    unbroken = np.zeros(len(data), bool)
    # Templates on the same channels become neighbours, and so share a group.
    sequence = np.lexsort(bank.channels.T[::-1])
    template_ranges, channel_ranges = thread_ranges(count), thread_ranges(used.size)
    threads = max(len(template_ranges), len(channel_ranges))
    scratch = aligned_zeros(threads, 2, length * POINT)
    lane_sums = aligned_zeros(threads, _GROUP + 2, (length + reach + LANES) * POINT)

    def transform_templates(thread: int) -> None:
        rows = slice(*template_ranges[thread])
        windows = bank.windows[rows].reshape(-1, width)
        blocks.template_spectra(
            windows, spectra[rows].reshape(-1, 2 * length), scratch[thread], table, order
        )

    def prepare(thread: int) -> None:
        for c in used[slice(*channel_ranges[thread])].tolist():
            span = live[c, max(0, start - reach) : start + POINT * hop]
            unbroken[c] = span.size == POINT * hop + reach and span.all()
            blocks.prepare_channel(
                data[c, start:], live[c, start:], width, c, block, scratch[thread], table, order
            )

    def correlate(thread: int) -> None:
        templates = sequence[slice(*template_ranges[thread])]
        consume(
            _Task(
                templates,
                start,
                data,
                block,
                bank,
                spectra,
                table,
                carried,
                unbroken,
                scratch[thread, 0],
                lane_sums[thread],
            )
        )

    thread_map(transform_templates, range(len(template_ranges)))
    for start in range(0, data.shape[1] + reach + 1, POINT * hop):  # noqa: B007
        thread_map(prepare, range(len(channel_ranges)))
        thread_map(correlate, range(len(template_ranges)))


@inner
def _sum_group(task: _Task, group: Ints) -> None:
    """Sum the channels of a group of templates, in lanes, each delayed to the latest window."""
    block, bank = task.block, task.bank
    for member in range(group.size):
        task.lane_sums[member].fill(0)
    for slot in range(bank.channels.shape[1]):
        for member in range(group.size):
            template = group[member]
            channel = bank.channels[template, slot]
            if channel >= 0 and block.weak_count[channel] >= 0:
                delay = _reach(bank.moveouts[template]) - bank.moveouts[template, slot]
                fft.begin_product(
                    block.spectra[channel], task.spectra[template, slot], task.work, task.table
                )
                fft.finish_into(
                    task.work, task.table, block.scales[channel], task.lane_sums[member], delay
                )


@inner
def _reach(moveouts: Ints) -> int:
    latest = 0
    for moveout in moveouts:
        latest = max(latest, moveout)
    return latest


@inner
def _finish_line(task: _Task, member: int, template: int) -> tuple[Floats, int]:
    """Return a template's finished sums for this block in time order, and their first sample."""
    block, bank, carried, lane_sums = task.block, task.bank, task.carried, task.lane_sums
    hop = task.spectra.shape[2] // 2 - bank.windows.shape[2] + 1
    reach = _reach(bank.moveouts[template])
    line = lane_sums[_GROUP]
    line.fill(0)
    for i in range(reach):
        line[i] = carried[template, i]
    blocks.lanes_to_line(lane_sums[member], hop, reach, line, lane_sums[_GROUP + 1])
    for slot in range(bank.channels.shape[1]):
        channel = bank.channels[template, slot]
        for i in range(block.weak_count[channel] if channel >= 0 else 0):
            at = block.weak[channel, i]
            value = blocks.direct_correlation(
                task.data[channel, task.start + at :], bank.windows[template, slot]
            )
            line[at + reach - bank.moveouts[template, slot]] += value
    for i in range(reach):
        carried[template, i] = line[POINT * hop + i]
    return line[: POINT * hop], task.start - reach


@kernel
def _copy_sums(task: _Task, out: Floats) -> None:
    for first in range(0, task.templates.size, _GROUP):
        group = task.templates[first : first + _GROUP]
        _sum_group(task, group)
        for member in range(group.size):
            template = group[member]
            line, origin = _finish_line(task, member, template)
            source, target = line[max(0, -origin) :], out[template, max(0, origin) :]
            for i in range(min(source.size, target.size)):
                target[i] = source[i]


@fast_inner
def _score(
    task: _Task,
    template: int,
    line: Floats,
    origin: int,
    live: Bools,
    min_channels: int,
    scores: Floats,
) -> tuple[float, int]:
    """Fill `scores` from a line of sums; return their sum of squares and how many count."""
    channels, moveouts = task.bank.channels[template], task.bank.moveouts[template]
    slots, unbroken = 0, True
    for channel in channels:
        if channel >= 0:
            slots, unbroken = slots + 1, unbroken and task.unbroken[channel]
    squares, samples = np.float32(0), np.int32(0)
    if unbroken and slots:
        weight, samples = np.float32(1) / np.sqrt(np.float32(slots)), np.int32(line.size)
        for i in range(line.size):
            scores[i] = line[i] * weight
    else:
        counts, skipped = np.zeros(line.size, np.int16), max(0, -origin)
        for slot in range(channels.size):
            if channels[slot] >= 0:
                flags = live[channels[slot], origin + skipped + moveouts[slot] :]
                target = counts[skipped:]
                for i in range(min(flags.size, target.size)):
                    target[i] += flags[i]
        needed = np.int16(max(1, min(min_channels, slots)))
        for i in range(line.size):
            # The same arithmetic as above: which way is taken depends on the other templates.
            weight = np.float32(1) / np.sqrt(np.float32(counts[i]))
            scores[i] = line[i] * weight if counts[i] >= needed else np.float32(0)
            samples = np.int32(samples + (counts[i] >= needed))
    for i in range(line.size):
        squares += scores[i] * scores[i]
    return float(squares), int(samples)


@kernel
def _pick_peaks(
    task: _Task,
    live: Bools,
    min_channels: int,
    floor: float,
    known_rms: Floats,
    states: Floats,
) -> Floats:
    """Return rows of (template, sample, fraction, score), and bring `states` up to date."""
    found = [0.0][:0]
    for first in range(0, task.templates.size, _GROUP):
        group = task.templates[first : first + _GROUP]
        _sum_group(task, group)
        for member in range(group.size):
            template = group[member]
            line, origin = _finish_line(task, member, template)
            state, scores = states[template], task.lane_sums[_GROUP + 1]
            # The last two scores of the block before come first: a peak needs both neighbours.
            scores[0], scores[1] = state[_BEFORE_LAST], state[_LAST]
            squares, samples = _score(task, template, line, origin, live, min_channels, scores[2:])
            state[_BEFORE_LAST], state[_LAST] = scores[line.size], scores[line.size + 1]
            state[_SQUARES] += squares
            state[_SAMPLES] += samples
            level = floor * (
                known_rms[template] or np.sqrt(state[_SQUARES] / max(state[_SAMPLES], 1))
            )
            state[_HIGHEST_FLOOR] = max(state[_HIGHEST_FLOOR], level * _TOP)
            for begin in range(1, line.size + 1, LANES):
                if lanes_above(load(scores, begin), splat(level)):
                    for i in range(begin, begin + LANES):
                        before, top, after = scores[i - 1], scores[i], scores[i + 1]
                        if top > level and top > before and top >= after:
                            rise, fall = float(top - before), float(top - after)
                            found.append(float(template))
                            found.append(float(origin + i - 2))
                            found.append(0.5 * (rise - fall) / (rise + fall))
                            found.append(float(top))
    return np.array(found).reshape(-1, 4)
