"""Take fitted events out of a record, and stack each family on what the others leave.

Windows are summed as integers, so that a stack is the same however the days are shared out.
"""

from typing import NamedTuple, Self

import numpy as np

from mpiapp.base.arrays import Arrays, Floats, Ints
from mpiapp.kernels.compile import fast_kernel
from mpiapp.kernels.threads import thread_map, thread_ranges
from mpiapp.lfe.patterns import smoothed

# 8,000 windows of unit norm and weight still fit 32 bits.
_UNIT, _TALLY_UNIT = 2.0**18, 2.0**36
_LEAST_DATA = 0.75
_COUNT, _SIZES, _SQUARES = range(3)


class Fitted(NamedTuple):
    """Events in a record, in order of time, and the waves of their families."""

    waves: Floats
    """float32 [family, channel, sample]"""
    family: Ints
    start: Floats
    """The record's fractional sample at which the event's waves begin."""
    size: Floats

    @classmethod
    def of(cls, waves: Floats, events: Arrays, zero: int) -> Self:
        """Return events whose waves begin at the record's first sample if anchored at `zero`."""
        start = (events["sample"] - zero) + events["fraction"].astype(float)
        order = np.lexsort((events["family"], start))
        family, size = events["family"].astype(np.int64), events["size"].astype(float)
        return cls(waves, family[order], start[order], size[order])


class WeightedSums(NamedTuple):
    """Running sums by family and channel."""

    samples: Ints
    tallies: Ints

    @classmethod
    def empty(cls, families: int, channels: int, length: int) -> Self:
        """Return sums of nothing."""
        shape = families, channels
        return cls(np.zeros((*shape, length), np.int32), np.zeros((*shape, 3), np.int64))

    def result(self, smoothing: int) -> Arrays:
        """Return the waves of an event of size 1, their noise variances, and the windows summed."""
        sizes = self.tallies[..., _SIZES] / _TALLY_UNIT
        scales = (sizes > 0) / np.where(sizes > 0, sizes, 1)
        traces = np.multiply(self.samples, (scales / _UNIT)[..., None], dtype=np.float32)
        variances = self.tallies[..., _SQUARES] / _TALLY_UNIT * scales**2 / traces.shape[-1]
        # That takes the windows for all noise, which those of large events are not.
        for limit, stack in zip(variances, traces, strict=True):
            energy = smoothed(stack * stack, smoothing)[:, :: max(1, smoothing // 2)]
            np.minimum(limit, np.maximum(1.3 * np.median(energy, axis=1), 1e-6 * limit), out=limit)
        stacked = self.tallies[..., _COUNT].max(axis=1, initial=0)
        return {"traces": traces, "variances": variances.astype(np.float32), "stacked": stacked}


@fast_kernel
def _cubic(x: float) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    """Return the weights of samples -1 to 2 for the value at x."""
    return (
        np.float32(-x * (x - 1) * (x - 2) / 6),
        np.float32((x + 1) * (x - 1) * (x - 2) / 2),
        np.float32(-(x + 1) * x * (x - 2) / 2),
        np.float32((x + 1) * x * (x - 1) / 6),
    )


@fast_kernel
def add_event(data: Floats, waves: Floats, start: float, size: float) -> None:
    """Add `size` times waves [channel, sample] from a fractional sample on. Gaps stay zeros."""
    whole = int(np.ceil(start))
    w0, w1, w2, w3 = _cubic(whole - start)
    first, stop = max(1, -whole), min(waves.shape[1] - 2, data.shape[1] - whole)
    gain = np.float32(size)
    for channel in range(len(waves) if stop > first else 0):
        trace, wave = data[channel, whole + first : whole + stop], waves[channel, first - 1 :]
        for j in range(trace.size):
            value = w0 * wave[j] + w1 * wave[j + 1] + w2 * wave[j + 2] + w3 * wave[j + 3]
            trace[j] += gain * value * np.float32(trace[j] != 0)


def subtract(data: Floats, fitted: Fitted) -> None:
    """Take the events out of a record [channel, sample]."""
    for family, start, size in zip(*(part.tolist() for part in fitted[1:]), strict=True):
        add_event(data, fitted.waves[family], start, -size)


def add_members(
    rest: Floats, fitted: Fitted, members: Arrays, same_within: float, sums: WeightedSums
) -> None:
    """Add windows of a peeled record, each with the events within `same_within` of it put back.

    `members` has family (sorted), start, size, and a weight of at most 1.
    """
    family = members["family"].astype(np.int64)
    start, size, weight = (members[name].astype(float) for name in ("start", "size", "weight"))
    back = np.searchsorted(fitted.start, start[:, None] + [-same_within, same_within])
    bounds = np.append(np.flatnonzero(np.diff(family, prepend=-1)), family.size)

    def add(piece: tuple[int, int]) -> None:
        rows = slice(bounds[piece[0]], bounds[piece[1]])
        _add(rest, fitted, family[rows], start[rows], size[rows], weight[rows], back[rows], sums)

    thread_map(add, thread_ranges(bounds.size - 1, per_thread=4))


@fast_kernel
def cut_peeled(rest: Floats, fitted: Fitted, first: int, back: Ints, piece: Floats) -> None:
    """Fill `piece` from sample `first` on, with the events from back[0] to back[1] put back."""
    begin, stop = max(0, -first), min(piece.shape[1], rest.shape[1] - first)
    for channel in range(len(piece)):
        target = piece[channel]
        for j in range(target.size if begin or stop < target.size else 0):
            target[j] = 0
        target, source = target[begin:], rest[channel, first + begin :]
        for j in range(stop - begin):
            target[j] = source[j]
    for row in range(back[0], back[1]):
        waves = fitted.waves[fitted.family[row]]
        add_event(piece, waves, fitted.start[row] - first, fitted.size[row])


@fast_kernel
def _add(
    rest: Floats,
    fitted: Fitted,
    families: Ints,
    starts: Floats,
    sizes: Floats,
    weights: Floats,
    back: Ints,
    sums: WeightedSums,
) -> None:
    channels, length = sums.samples.shape[1:]
    piece, norms = np.empty((channels, length + 3), np.float32), np.empty(channels)
    for row in range(families.size):
        whole = int(np.floor(starts[row]))
        cut_peeled(rest, fitted, whole - 1, back[row], piece)
        log_norms, known = 0.0, 0
        for channel in range(channels):
            trace, present, energy = piece[channel], np.float32(0), np.float32(0)
            for j in range(length):
                present += np.float32(trace[j] != 0)
                energy += trace[j] * trace[j]
            norms[channel] = np.sqrt(energy) if present >= _LEAST_DATA * length else 0.0
            if norms[channel] > 1e-3:
                log_norms, known = log_norms + np.log(norms[channel]), known + 1
        w0, w1, w2, w3 = _cubic(starts[row] - whole)
        for channel in range(channels):
            if norms[channel] > 1e-3:
                # A truck or a glitch on one station counts for little.
                weight = weights[row] * min(1.0, 2 * np.exp(log_norms / known) / norms[channel])
                gain = np.float32(_UNIT * weight / norms[channel])
                total, x = sums.samples[families[row], channel], piece[channel]
                for j in range(length):
                    value = w0 * x[j] + w1 * x[j + 1] + w2 * x[j + 2] + w3 * x[j + 3]
                    total[j] += np.int32(np.rint(gain * value))
                tally = sums.tallies[families[row], channel]
                tally[_COUNT] += 1
                tally[_SIZES] += np.int64(_TALLY_UNIT * weight * sizes[row] / norms[channel])
                tally[_SQUARES] += np.int64(_TALLY_UNIT * weight**2)
