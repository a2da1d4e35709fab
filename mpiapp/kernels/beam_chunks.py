"""Sum the beam in a chunk (one vector of samples in one tile), and keep each tile's best."""

from typing import NamedTuple

import numpy as np

from mpiapp.base.arrays import Floats, Ints
from mpiapp.kernels.compile import inlined
from mpiapp.kernels.simd import (
    LANES,
    Vector,
    first_lane,
    lane,
    lanes_above,
    lanes_at_least,
    load,
    splat,
)


class Best(NamedTuple):
    """The best beam so far in each tile: float32 value, int64 sample and int64 node."""

    value: Floats
    sample: Ints
    node: Ints


@inlined
def beam(tables: Floats, offsets: Ints, terms: int, branch: int, start: int) -> Vector:
    """Return a branch's bound, or a leaf's beam, from sample `start` of the stretch on."""
    total = splat(0)
    for trace in range(terms):
        total = total + load(tables, offsets[np.uintp(branch), trace] + start)
    return total


@inlined
def four_beams(
    tables: Floats, offsets: Ints, terms: int, branch: int, a: int, b: int, c: int, d: int
) -> tuple[Vector, Vector, Vector, Vector]:
    """Return `beam` at four starts; one sum alone would wait for each addition."""
    first = second = third = fourth = splat(0)
    for trace in range(terms):
        at = offsets[np.uintp(branch), trace]
        first, second = first + load(tables, at + a), second + load(tables, at + b)
        third, fourth = third + load(tables, at + c), fourth + load(tables, at + d)
    return first, second, third, fourth


@inlined
def pack(start: int, tile: int, lanes: int) -> int:
    """Describe a chunk in one integer, so that lists of them need no look-up."""
    return start | lanes << 16 | tile << 32


@inlined
def start_of(chunk: int) -> int:
    """Return a chunk's first sample in the stretch."""
    return chunk & 0xFFFF


@inlined
def can_win(
    beams: Vector, chunk: int, origin: int, node: int, value: Floats, sample: Ints, nodes: Ints
) -> bool:
    """Return whether a lane beats its tile's best, or ties it earlier or with a lower node."""
    tile, lanes = np.uintp(chunk >> 32), chunk >> 16 & 0xFFFF
    above = lanes_above(beams, splat(value[tile])) & lanes
    level = lanes_at_least(beams, splat(value[tile])) & lanes
    if level != above and above == 0:
        at = origin + start_of(chunk) + first_lane(level)
        return at < sample[tile] or (at == sample[tile] and node < nodes[tile])
    return above != 0


@inlined
def take(
    beams: Vector, chunk: int, origin: int, node: int, value: Floats, sample: Ints, nodes: Ints
) -> None:
    """Make a leaf's best lane its tile's best, if it wins."""
    if can_win(beams, chunk, origin, node, value, sample, nodes):
        tile, lanes, top = chunk >> 32, chunk >> 16 & 0xFFFF, 0
        for i in range(1, LANES):
            if lanes >> i & 1 and lane(beams, i) > lane(beams, top):
                top = i
        value[tile], sample[tile], nodes[tile] = (
            lane(beams, top),
            origin + start_of(chunk) + top,
            node,
        )
