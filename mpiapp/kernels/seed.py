"""The headers and Steim frames of miniSEED 2 records (FDSN 2012, SEED manual, ch. 8 and app. B).

ObsPy gives a run of records one start time, and holds a process-wide lock while it decodes. These
loops keep each record's own time, and run on all threads.
"""

import sys
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.kernels.compile import inlined, int64, kernel

OFFSET, LENGTH, DATA, COUNT, ENCODING, BIG_ENDIAN, START_NS, FACTOR, MULTIPLIER, RATE_BITS = range(
    10
)
STEIM_1, STEIM_2 = 10, 11
_HEADER_BYTES = 48
_SHORTEST_RECORD = 64
_INT32 = ir.IntType(32)


@inlined
def _u16(raw: Ints, at: int, big: bool) -> int:
    first, second = int64(raw[at]), int64(raw[at + 1])
    return first << 8 | second if big else second << 8 | first


@inlined
def _i16(raw: Ints, at: int, big: bool) -> int:
    return (_u16(raw, at, big) ^ 0x8000) - 0x8000


@inlined
def _i32(raw: Ints, at: int, big: bool) -> int:
    high, low = (at, at + 2) if big else (at + 2, at)
    return _i16(raw, high, big) << 16 | _u16(raw, low, big)


@inlined
def _is_date(raw: Ints, at: int, big: bool) -> bool:
    return 1900 <= _u16(raw, at + 20, big) <= 2200 and 1 <= _u16(raw, at + 22, big) <= 366


@inlined
def _is_header(raw: Ints, at: int) -> bool:
    if at + _HEADER_BYTES > raw.size or raw[at + 6] not in (68, 77, 81, 82):  # D, M, Q or R
        return False
    for i in range(6):
        if not (48 <= raw[at + i] <= 57 or raw[at + i] in (0, 32)):
            return False
    is_clock = raw[at + 24] < 24 and raw[at + 25] < 60 and raw[at + 26] < 61
    return (
        raw[at + 7] in (0, 32)
        and is_clock
        and (_is_date(raw, at, True) or _is_date(raw, at, False))
    )


@inlined
def _read_header(raw: Ints, at: int, row: Ints) -> None:
    big = _is_date(raw, at, True)
    # Day 1 of 2056 reads alike in both orders; the first blockette follows the header closely.
    if big and _is_date(raw, at, False):
        big = _u16(raw, at + 46, True) <= _u16(raw, at + 46, False)
    years = _u16(raw, at + 20, big) - 1
    day = 365 * years + years // 4 - years // 100 + years // 400 - 719_163 + _u16(raw, at + 22, big)
    second = ((day * 24 + raw[at + 24]) * 60 + raw[at + 25]) * 60 + raw[at + 26]
    is_corrected = raw[at + 36] & 2
    ticks = _u16(raw, at + 28, big) + (0 if is_corrected else _i32(raw, at + 40, big))
    row[START_NS] = second * 1_000_000_000 + ticks * 100_000
    row[OFFSET], row[DATA], row[COUNT] = at, _u16(raw, at + 44, big), _u16(raw, at + 30, big)
    row[FACTOR], row[MULTIPLIER] = _i16(raw, at + 32, big), _i16(raw, at + 34, big)
    row[LENGTH] = row[RATE_BITS] = 0
    last, link = _HEADER_BYTES - 1, _u16(raw, at + 46, big)
    while link > last and at + link + 8 <= raw.size:
        kind = _u16(raw, at + link, big)
        if kind == 1000 and 6 <= raw[at + link + 6] <= 20:
            row[ENCODING], row[BIG_ENDIAN] = raw[at + link + 4], raw[at + link + 5] != 0
            row[LENGTH] = 1 << raw[at + link + 6]
        elif kind == 1001:
            row[START_NS] += 1000 * ((int64(raw[at + link + 5]) ^ 0x80) - 0x80)
        elif kind == 100:
            row[RATE_BITS] = _i32(raw, at + link + 4, big)
        last, link = link, _u16(raw, at + link + 2, big)


@kernel
def scan_records(raw: Ints) -> tuple[Ints, int]:
    """Return [record, field] for the whole records in a file's bytes, and the bytes lost.

    A record that does not state its length ends the scan, and has the length 0.
    """
    rows = np.empty((raw.size // _SHORTEST_RECORD + 1, RATE_BITS + 1), np.int64)
    count = at = lost = 0
    while at < raw.size:
        if _is_header(raw, at):
            _read_header(raw, at, rows[count])
            length = rows[count, LENGTH]
            if not length and at + 2 * _SHORTEST_RECORD <= raw.size:
                count += 1
                break
            if not length or at + length > raw.size:
                lost += raw.size - at
                break
            count, at = count + 1, at + length
            continue
        # The last record may have been cut short, and more appended to it.
        follows = count > 0 and rows[count - 1, OFFSET] + rows[count - 1, LENGTH] == at
        found = rows[count - 1, OFFSET] + _HEADER_BYTES if follows else at
        while found < raw.size and not _is_header(raw, found):
            found += 1
        if found < at:
            count -= 1
            lost += found - rows[count, OFFSET]
        for i in range(at + 8, found):
            # Blank records pad some files. They hold a sequence number at most.
            if raw[i] not in (0, 32) and not (48 <= raw[i] <= 57 and (i - at) % 64 < 6):
                lost += found - at
                break
        at = found
    return rows[:count].copy(), lost


@cache
def steim_layout(encoding: int, big_endian: bool) -> Ints:
    """Return [2-bit code * 4 + top 2 bits of the word, 8 left shifts, 8 right shifts, count]."""
    packings = {1: [(4, 8)] * 4, 2: [(2, 16)] * 4, 3: [(1, 32)] * 4}
    if encoding == STEIM_2:
        packings[2] = [(0, 32), (1, 30), (2, 15), (3, 10)]
        packings[3] = [(5, 6), (6, 5), (7, 4), (0, 32)]
    layout = np.zeros((16, 17), np.int32)
    for code, choices in packings.items():
        for top, (count, bits) in enumerate(choices):
            shifts = 32 - bits * np.arange(count, 0, -1)
            # Whole bytes and half-words keep their order in memory.
            turned = not big_endian and bits in (8, 16)
            layout[4 * code + top, :count] = shifts[::-1] if turned else shifts
            layout[4 * code + top, 8:] = *[32 - bits] * 8, count
    return layout


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, target: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), target.as_pointer())


@intrinsic
def _word(_: Any, raw: Any, at: Any, big: Any) -> Any:
    """Load an int32 from any byte, in either order."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = builder.load(_address(context, builder, raw, values[0], values[1], _INT32), align=1)
        orders = builder.bswap(word), word
        return builder.select(values[2], *(orders if sys.byteorder == "little" else orders[::-1]))

    return types.int32(raw, types.int64, types.boolean), generate


@intrinsic
def _unpack(_: Any, word: Any, layout: Any, row: Any, steps: Any, at: Any) -> Any:
    """Write a word's fields as one vector of eight, however many it holds: no branch is missed."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        eight = ir.VectorType(_INT32, 8)
        shifts = _address(context, builder, layout, values[1], values[2], eight)
        left, right = (builder.load(builder.gep(shifts, [_INT32(k)]), align=4) for k in (0, 1))
        one = builder.insert_element(eight(None), values[0], _INT32(0))
        fields = builder.ashr(
            builder.shl(builder.shuffle_vector(one, one, eight(None)), left), right
        )
        builder.store(
            fields, _address(context, builder, steps, values[3], values[4], eight), align=4
        )

    return types.void(types.int32, layout, types.int64, steps, types.int64), generate


@kernel
def decode_steim(raw: Ints, rows: Ints, layout: Ints, out: Floats) -> Bools:
    """Fill `out` from records of one encoding, and return which end on their stated last sample."""
    sound = np.zeros(len(rows), np.bool_)
    steps = np.empty(65_536 + 128, np.int32)
    done = 0
    for number in range(len(rows)):
        row = rows[number]
        big, count, held = row[BIG_ENDIAN] != 0, row[COUNT], 0
        begin, end = row[OFFSET] + row[DATA], row[OFFSET] + row[LENGTH]
        for at in range(begin, end - 63, 64):
            codes = _word(raw, at, big)
            for place in range(1, 16):
                word = _word(raw, at + 4 * place, big)
                kind = (codes >> (30 - 2 * place) & 3) * 4 + (word >> 30 & 3)
                _unpack(word, layout, 17 * kind, steps, held)
                held += layout[kind, 16]
            if held >= count:
                break
        samples = out[done : done + count]
        done += count
        if held < count or not count:
            samples[:] = 0
            continue
        samples[0] = _word(raw, begin + 4, big)
        total = int64(samples[0])
        for i in range(1, count):
            total += steps[np.uint64(i)]
            samples[np.uint64(i)] = total
        sound[number] = samples[-1] == _word(raw, begin + 8, big)
    return sound
