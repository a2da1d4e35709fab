"""Runs of raw samples with their own clock, and how they are put in order."""

from dataclasses import dataclass, replace

import numpy as np

from mpiapp.base.arrays import Floats

_SAME_CLOCK_SAMPLES = 0.05


@dataclass(frozen=True)
class Piece:
    """Evenly spaced samples of one channel."""

    start_ns: int
    rate_hz: float
    samples: Floats
    after_fault: bool = False
    """The samples just before it were cut out, so no filter may reach across to them."""

    @property
    def end_ns(self) -> int:
        """The time of the sample that would follow the last."""
        return self.time_ns(self.samples.size)

    def time_ns(self, sample: int) -> int:
        """Return the time of a sample."""
        return self.start_ns + round(sample * 1e9 / self.rate_hz)

    def cut(self, first: int, stop: int) -> "Piece":
        """Return the samples first:stop."""
        return replace(self, start_ns=self.time_ns(first), samples=self.samples[first:stop])

    def between(self, start_ns: int, end_ns: int) -> "Piece":
        """Return the samples from `start_ns` to before `end_ns`."""
        first, stop = (
            np.ceil((t - self.start_ns) * 1e-9 * self.rate_hz - 1e-3) for t in (start_ns, end_ns)
        )
        return self.cut(max(0, int(first)), max(0, int(stop)))


def join_pieces(pieces: list[Piece]) -> list[Piece]:
    """Return the pieces in order, without overlaps, and joined where one continues another."""
    chains: list[list[Piece]] = []
    count = 0
    for piece in sorted(pieces, key=lambda piece: (piece.start_ns, -piece.end_ns)):
        if chains:
            head, last = chains[-1][0], chains[-1][-1]
            piece = piece.between(last.end_ns - round(0.5e9 / last.rate_hz), piece.end_ns)
            if not piece.samples.size:
                continue
            slips_ns = (
                piece.start_ns - head.time_ns(count),
                piece.end_ns - head.time_ns(count + piece.samples.size),
            )
            if max(map(abs, slips_ns)) * 1e-9 * head.rate_hz < _SAME_CLOCK_SAMPLES:
                chains[-1].append(piece)
                count += piece.samples.size
                continue
        chains.append([piece])
        count = piece.samples.size
    return [
        replace(chain[0], samples=np.concatenate([link.samples for link in chain]))
        if len(chain) > 1
        else chain[0]
        for chain in chains
    ]
