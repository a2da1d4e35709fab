"""A radix-4 inverse FFT of LANES complex signals at once, with its first and last pass fused.

Each lane holds a different stretch of the record, so no butterfly needs a shuffle. A point is a
vector of real parts and then one of imaginary parts. The transform decimates in time: it takes
its input in `digit_reversed` order and gives its output in natural order, unscaled.

It is written by hand because a library FFT must write the spectral product to memory, and read
its result back to normalize and sum it; `benchmarks/matched_filter.py` times both.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.kernels.compile import inlined, inner, step
from mpiapp.kernels.simd import LANES, Vector, load, splat, spread, store

POINT = 2 * LANES
"""Floats in a point."""
_POINTS_IN_L1 = 256
_PIECE = 64

Complex = tuple[Vector, Vector]


@cache
def digit_reversed(length: int) -> Ints:
    """Return 0..length-1 with their base-4 digits reversed; `length` is a power of 4."""
    return np.arange(length).reshape([4] * (length.bit_length() // 2)).T.ravel()


@cache
def twiddles(length: int) -> Floats:
    """Return w, w^2, w^3 as six floats a butterfly; a pass over quarters of q starts at 6 q."""
    table = np.zeros((length // 2, 3), np.complex64)
    for quarter in 4 ** np.arange(1, length.bit_length() // 2):
        turns = np.outer(np.arange(quarter), [1, 2, 3]) / (4 * quarter)
        table[quarter : 2 * quarter] = np.exp(2j * np.pi * turns)
    return table.view(np.float32).ravel()


@inlined
def _get(points: Floats, at: int) -> Complex:
    return load(points, at), load(points, at + LANES)


@inlined
def put(points: Floats, at: int, value: Complex) -> None:
    """Write a point."""
    store(points, at, value[0])
    store(points, at + LANES, value[1])


@inlined
def _times(value: Complex, factors: Floats, at: int) -> Complex:
    real, imaginary = spread(factors, at), spread(factors, at + 1)
    return value[0] * real - value[1] * imaginary, value[0] * imaginary + value[1] * real


@inlined
def _butterfly(
    a: Complex, b: Complex, c: Complex, d: Complex
) -> tuple[Complex, Complex, Complex, Complex]:
    even_sum, even_difference = (a[0] + c[0], a[1] + c[1]), (a[0] - c[0], a[1] - c[1])
    odd_sum, odd_difference = (b[0] + d[0], b[1] + d[1]), (b[0] - d[0], b[1] - d[1])
    return (
        (even_sum[0] + odd_sum[0], even_sum[1] + odd_sum[1]),
        (even_difference[0] - odd_difference[1], even_difference[1] + odd_difference[0]),
        (even_sum[0] - odd_sum[0], even_sum[1] - odd_sum[1]),
        (even_difference[0] + odd_difference[1], even_difference[1] - odd_difference[0]),
    )


@inlined
def _twiddled_butterfly(
    work: Floats, at: int, apart: int, table: Floats, turn: int
) -> tuple[Complex, Complex, Complex, Complex]:
    return _butterfly(
        _get(work, at),
        _times(_get(work, at + apart), table, turn),
        _times(_get(work, at + 2 * apart), table, turn + 2),
        _times(_get(work, at + 3 * apart), table, turn + 4),
    )


@inlined
def _pass(work: Floats, first: int, stop: int, quarter: int, table: Floats) -> None:
    apart = quarter * POINT
    for group in range(first, stop, 4 * quarter):
        for k in range(quarter):
            at = (group + k) * POINT
            a, b, c, d = _twiddled_butterfly(work, at, apart, table, 6 * (quarter + k))
            put(work, at, a)
            put(work, at + apart, b)
            put(work, at + 2 * apart, c)
            put(work, at + 3 * apart, d)


@inner
def begin_product(spectrum: Floats, weights: Floats, work: Floats, table: Floats) -> None:
    """Do all but the last pass of the transform of `spectrum` x `weights` (one complex a point)."""
    length = weights.size // 2
    # Depth first: a piece goes through its four passes while it is in the first-level cache.
    for first in range(0, length, _POINTS_IN_L1):
        for k in range(first, first + _POINTS_IN_L1, 4):
            at = k * POINT
            a, b, c, d = _butterfly(
                _times(_get(spectrum, at), weights, 2 * k),
                _times(_get(spectrum, at + POINT), weights, 2 * k + 2),
                _times(_get(spectrum, at + 2 * POINT), weights, 2 * k + 4),
                _times(_get(spectrum, at + 3 * POINT), weights, 2 * k + 6),
            )
            put(work, at, a)
            put(work, at + POINT, b)
            put(work, at + 2 * POINT, c)
            put(work, at + 3 * POINT, d)
        _pass(work, first, first + _POINTS_IN_L1, 4, table)
        _pass(work, first, first + _POINTS_IN_L1, 16, table)
        _pass(work, first, first + _POINTS_IN_L1, 64, table)
    quarter = _POINTS_IN_L1
    while 4 * quarter < length:
        _pass(work, 0, length, quarter, table)
        quarter *= 4


@inlined
def _add_scaled(sums: Floats, to: int, value: Complex, scales: Floats, at: int) -> None:
    (real, imaginary), scale = _get(sums, to), _get(scales, at)
    put(sums, to, (real + value[0] * scale[0], imaginary + value[1] * scale[1]))


@inner
def finish_into(work: Floats, table: Floats, scales: Floats, sums: Floats, delay: int) -> None:
    """Do the last pass, and add its points times `scales` to `sums`, `delay` points later."""
    quarter = work.size // POINT // 4
    apart = quarter * POINT
    for k in range(quarter):
        at, to = k * POINT, (k + delay) * POINT
        a, b, c, d = _twiddled_butterfly(work, at, apart, table, 6 * (quarter + k))
        _add_scaled(sums, to, a, scales, at)
        _add_scaled(sums, to + apart, b, scales, at + apart)
        _add_scaled(sums, to + 2 * apart, c, scales, at + 2 * apart)
        _add_scaled(sums, to + 3 * apart, d, scales, at + 3 * apart)


@inner
def transform(points: Floats, work: Floats, table: Floats, order: Ints, mirror: bool) -> None:
    """Replace points in natural order by their inverse transform in digit-reversed order.

    `mirror` negates the frequencies, which makes it the forward transform.
    """
    length = order.size
    ones = np.zeros(2 * length, np.float32)
    for k in range(length):
        ones[2 * k] = 1
        put(work, k * POINT, _get(points, order[k] * POINT))
    begin_product(work, ones, work, table)
    _pass(work, 0, length, length // 4, table)
    for k in range(length):
        frequency = (length - order[k]) & (length - 1) if mirror else order[k]
        put(points, k * POINT, _get(work, frequency * POINT))


class RealPlan(NamedTuple):
    """Tables for real signals, [sample, lane]. Two samples make a point of half the length."""

    table: Floats
    order: Ints
    twists: Floats
    """1 + i w^k and 1 - i w^k, which part the even samples' spectrum from the odd ones'."""


@cache
def real_plan(length: int) -> RealPlan:
    """Return the tables for `length` real samples, which is twice a power of 4."""
    half = length // 2
    turned = 1j * np.exp(2j * np.pi * np.arange(half + 1) / length)
    twists = np.stack([1 + turned, 1 - turned], axis=1).astype(np.complex64)
    return RealPlan(twiddles(half), digit_reversed(half), twists.view(np.float32).ravel())


@inlined
def _first_butterfly(
    work: Floats, place: int, points: tuple[Complex, Complex, Complex, Complex]
) -> None:
    a, b, c, d = _butterfly(points[0], points[1], points[2], points[3])
    put(work, place * POINT, a)
    put(work, (place + 1) * POINT, b)
    put(work, (place + 2) * POINT, c)
    put(work, (place + 3) * POINT, d)


@step
def _later_passes(work: Floats, stop: int, table: Floats) -> None:
    """Do the passes that the piece before `stop` completes, while it is still cached."""
    size = 16
    while stop & (size - 1) == 0:
        _pass(work, stop - max(size, _PIECE), stop, size // 4, table)
        size *= 4


@step
def fold_samples(samples: Floats, work: Floats, plan: RealPlan) -> None:
    """Fill `work` with the half-length transform, from which `conjugate_bin` takes the spectrum."""
    apart = plan.order.size // 4 * POINT
    for place in range(0, plan.order.size, 4):
        at = plan.order[np.uint64(place)] * POINT
        a, b = _get(samples, at), _get(samples, at + apart)
        c, d = _get(samples, at + 2 * apart), _get(samples, at + 3 * apart)
        _first_butterfly(work, place, (a, b, c, d))
        if (place + 4) % _PIECE == 0:
            _later_passes(work, place + 4, plan.table)


@inlined
def conjugate_bin(work: Floats, plan: RealPlan, k: int) -> Complex:
    """Return twice the conjugate of bin k, from 0 to Nyquist."""
    half = plan.order.size
    real, imaginary = _get(work, ((half - k) & (half - 1)) * POINT)
    a = _times((real, splat(0) - imaginary), plan.twists, 4 * k)
    b = _times(_get(work, (k & (half - 1)) * POINT), plan.twists, 4 * k + 2)
    return a[0] + b[0], a[1] + b[1]


@inlined
def _folded(spectrum: Floats, first: int, stop: int, twists: Floats, k: int, half: int) -> Complex:
    """Return point k of the half-length transform, which takes the bins k and half - k."""
    real = imaginary = splat(0)
    if first <= k < stop:
        real, imaginary = _times(_get(spectrum, k * POINT), twists, 4 * k)
    if first <= half - k < stop:
        other = _times(_get(spectrum, (half - k) * POINT), twists, 4 * (half - k) + 2)
        real, imaginary = real + other[0], imaginary - other[1]
    return real, imaginary


@step
def real_signal(spectrum: Floats, first: int, stop: int, work: Floats, plan: RealPlan) -> None:
    """Fill `work` with the unscaled signal that has only the bins `first` to `stop`."""
    half, twists = plan.order.size, plan.twists
    for k in range(half // 4):
        a = _folded(spectrum, first, stop, twists, k, half)
        b = _folded(spectrum, first, stop, twists, k + half // 4, half)
        c = _folded(spectrum, first, stop, twists, k + half // 2, half)
        d = _folded(spectrum, first, stop, twists, k + half // 4 * 3, half)
        _first_butterfly(work, plan.order[np.uint64(k)], (a, b, c, d))
    for done in range(_PIECE, half + 1, _PIECE):
        _later_passes(work, done, plan.table)
