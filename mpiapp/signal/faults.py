"""Samples that the ground cannot have made: fills, drop-outs, spikes and steps.

A digitizer's anti-alias filter rounds off whatever it is given, and noise never rests. So a record
that stands still, or leaps and is calm again at once, was written by the telemetry or the archive.
Each is judged against the samples around it, so that units and gains do not matter.
"""

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.kernels.compile import fast_kernel, kernel

_AROUND = 48
"""The steps on each side that set the scale."""
_LEAP = 10.0
"""Times the upper quartile of those steps: 11.5 sigma of Gaussian noise."""
_SHARP = 6.0
"""Times the steps next to it. A pulse that is limited to 90% of Nyquist reaches 2."""
_LONGEST_BURST = 64
_CALM = 8
_CHANCE = 1e-13
"""A run of equal samples is a fault if noise gives it less often than this, for each sample."""
_SHORTEST_REST = 4
_CHUNK = 512
_LARGEST_COUNT = 2.0**31 - 1
_LARGEST_FLOAT = 9e18


@fast_kernel
def suspects(samples: Floats) -> tuple[Ints, Ints]:
    """Return, from a quick look, chunks [(first, any rest, any fill)] and samples that may leap."""
    chunks, leaping = np.empty((samples.size // _CHUNK + 1, 3), np.int64), [(0, 0)]
    values, steps = np.empty(_CHUNK + 9, np.float32), np.empty(_CHUNK + 8, np.float32)
    flags = np.empty(_CHUNK, np.uint8)
    eights = flags.view(np.uint64)
    count = 0
    for first in range(0, samples.size, _CHUNK):
        part = samples[max(0, first - 7) : first + _CHUNK + 2]
        if part.size == values.size:
            for i in range(_CHUNK + 9):
                values[i] = part[i]
        else:
            for i in range(_CHUNK + 9):
                values[i] = samples[min(max(0, first - 7 + i), samples.size - 1)]
        fills = rests = False
        for i in range(_CHUNK + 8):
            steps[i] = abs(values[i + 1] - values[i])
            fills |= not abs(values[i]) < np.float32(2.1e9)
        for i in range(_CHUNK):
            near = np.float32(3) * (steps[i + 5] + steps[i + 4])
            far = np.float32(1.5) * (steps[i + 3] + steps[i + 2] + steps[i + 1] + steps[i])
            flags[i] = (steps[i + 6] > near) & (steps[i + 6] > far)
            rests |= steps[i + 6] + steps[i + 7] + steps[i + 8] == 0
        for group in range(eights.size):
            if eights[group]:
                for i in range(8 * group, 8 * group + 8):
                    if flags[i]:
                        leaping.append((first + i, 0))
        chunks[count, 0], chunks[count, 1], chunks[count, 2] = first, rests, fills
        count += rests | fills
    return chunks[:count], _as_array(leaping)[:, 0].copy()


@kernel
def _steps(samples: Floats, first: int, stop: int) -> Floats:
    """Return the sizes of the steps between the samples first:stop, as far as there are any."""
    first, stop = max(first, 0), min(stop, samples.size)
    sizes = np.empty(max(0, stop - first - 1))
    for i in range(sizes.size):
        sizes[i] = abs(np.float64(samples[first + i + 1]) - np.float64(samples[first + i]))
    return sizes


@kernel
def _share_above(sizes: Floats, level: float) -> float:
    count = 0
    for size in sizes:
        count += size > level
    return count / max(sizes.size, 1)


@kernel
def _upper_quartile(sizes: Floats) -> float:
    found = np.inf
    for size in sizes:
        if size < found and _share_above(sizes, size) <= 0.25:
            found = size
    return found if sizes.size else 0.0


@kernel
def _least_step(sizes: Floats) -> float:
    least = np.inf
    for size in sizes:
        if 0 < size < least:
            least = size
    return least


@kernel
def _largest(sizes: Floats) -> float:
    most = 0.0
    for size in sizes:
        most = max(most, size)
    return most


@kernel
def _is_improbable_rest(samples: Floats, first: int, stop: int) -> bool:
    before, after = _steps(samples, first - _AROUND, first), _steps(samples, stop, stop + _AROUND)
    if min(before.size, after.size) < _CALM:
        return False
    # The chance of one step of zero: from the smallest step that the digitizer takes.
    least = min(_least_step(before), _least_step(after))
    chance = 1 - min(_share_above(before, 0.0), _share_above(after, 0.0))
    repeats = stop - first - (samples[first] != 0)
    if least == np.inf or chance**repeats > _CHANCE:
        return False
    scales = _upper_quartile(before), _upper_quartile(after)
    if (least / (2 * max(min(scales), least / 2))) ** repeats > _CHANCE:
        return False
    # A clipped peak is the ground, and is kept: the record runs into it and out of it.
    level, around = (
        abs(np.float64(samples[first])),
        samples[max(0, first - _AROUND) : stop + _AROUND],
    )
    for value in around:
        if abs(np.float64(value)) > 1.001 * level and value * np.float64(samples[first]) >= 0:
            return True
    edge = _largest(_steps(samples, first - 1, stop + 1))
    return edge > 3 * max(_largest(before), _largest(after))


@kernel
def filled_runs(samples: Floats, chunks: Ints, short_rests: bool) -> Ints:
    """Return [run, (first, stop)] of NaN, of fill values, and of rests that noise cannot give."""
    runs = [(0, 0)]
    done = 0
    for chunk in range(len(chunks)):
        if not (chunks[chunk, 2] or (chunks[chunk, 1] and short_rests)):
            continue
        first = max(done, chunks[chunk, 0] - 1)
        while first < min(chunks[chunk, 0] + _CHUNK, samples.size):
            stop, value = first + 1, samples[first]
            while stop < samples.size and (
                samples[stop] == value or (value != value and samples[stop] != samples[stop])
            ):
                stop += 1
            size = abs(np.float64(value))
            is_fill = not size < _LARGEST_FLOAT or _LARGEST_COUNT <= size <= _LARGEST_COUNT + 1
            is_rest = short_rests and stop - first >= _SHORTEST_REST
            if is_fill or (is_rest and _is_improbable_rest(samples, first, stop)):
                runs.append((first, stop))
            first = done = stop
    return _as_array(runs)


@kernel
def ruled_runs(samples: Floats, shortest: int, rounding: float, precision: float) -> Ints:
    """Return [run, (first, stop)] of straight lines amid noise: gaps that were interpolated.

    A line may bend by `rounding`, and by `precision` times its values.
    """
    runs = [(0, 0)]
    probe = 1
    while probe < samples.size - 1:
        allowed = rounding + precision * abs(np.float64(samples[probe]))
        first = stop = probe
        while stop < samples.size - 1 and _bend(samples, stop) <= allowed:
            stop += 1
            allowed = max(allowed, precision * abs(np.float64(samples[stop])))
        while first > 1 and stop > probe and _bend(samples, first - 1) <= allowed:
            first -= 1
        if stop - first >= shortest and first > _CALM and stop < samples.size - 1 - _CALM:
            rough_before = rough_after = 0
            for i in range(_CALM):
                rough_before += int(_bend(samples, first - 1 - i) > 4 * allowed)
                rough_after += int(_bend(samples, stop + i) > 4 * allowed)
            if min(rough_before, rough_after) > _CALM // 2:
                runs.append((first, stop))
        probe = stop + shortest - 1
    return _as_array(runs)


@kernel
def _bend(samples: Floats, at: int) -> float:
    return abs(np.float64(samples[at - 1]) - 2 * np.float64(samples[at]) + samples[at + 1])


@kernel
def _burst_end(samples: Floats, first: int) -> int:
    """Return the first sound sample after a leap into sample `first`; 0 if it dies away slowly."""
    leap = abs(np.float64(samples[first]) - np.float64(samples[first - 1]))
    before = _steps(samples, first - _AROUND, first)
    at_edge = before.size < _CALM
    if at_edge:
        before = _steps(samples, first + _CALM, first + _CALM + _AROUND)
    elif leap < _SHARP * _largest(before[-2:]):
        return 0
    if _share_above(before, leap / _LEAP) > 0.25:
        return 0
    floor = max(_upper_quartile(before), _least_step(before))
    sizes = _steps(samples, first - 1, first + _LONGEST_BURST + _AROUND)
    last = 0
    for i in range(sizes.size):
        if i - last > _CALM:
            break
        if sizes[i] > _LEAP * floor:
            last = i
    if leap <= _LEAP * floor or last >= _LONGEST_BURST:
        return 0
    after, back = sizes[last + 1 : last + 1 + _AROUND], sizes[last]
    if after.size >= _CALM and (
        _share_above(after, back / _LEAP) > 0.25 or back < _SHARP * _largest(after[:2])
    ):
        return 0
    return first + last


@kernel
def leaps(samples: Floats, leaping: Ints) -> Ints:
    """Return [run, (first, stop)] of spikes and bursts that start and end at once.

    A step is a run of no samples.
    """
    runs = [(0, 0)]
    done = 0
    for first in leaping:
        stop = _burst_end(samples, first) if first > done else 0
        if stop:
            runs.append((0 if first < _CALM else first, stop))
            done = stop
    return _as_array(runs)


@kernel
def _as_array(runs: list[tuple[int, int]]) -> Ints:
    """The first entry only gives the list its type."""
    found = np.empty((len(runs) - 1, 2), np.int64)
    for row in range(len(found)):
        found[row, 0], found[row, 1] = runs[row + 1]
    return found
