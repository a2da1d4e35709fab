"""The samples of a block, and which of them each arrival is picked on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.earthquakes.picker import count_true
from mpiapp.kernels.compile import kernel


@dataclass(frozen=True)
class Waveforms:
    """Band-passed samples [station, ZNE, sample], timed in seconds after the first."""

    data: Floats
    valid: Bools
    rate_hz: float
    in_m_s: bool

    @cached_property
    def traces(self) -> Floats:
        """The samples as [3 x station + component, sample]."""
        return np.ascontiguousarray(self.data).reshape(3 * len(self.data), -1)

    @cached_property
    def rows(self) -> Ints:
        """By arrival, the first and the stop row of `traces` to pick it on, and its own number.

        P takes the vertical and S the horizontals; a station that lacks one uses the other.
        """
        chosen = []
        for site, valid in enumerate(self.valid):
            counts = np.array([np.count_nonzero(component) for component in valid])
            _, north, east = counts > 0.5 * counts[1:].max()
            vertical, level = (0, 1), (1 if north else 2, 3 if east else 2)
            if 2 * counts[1:].max() <= counts[0]:
                level = vertical
            elif not counts[0]:
                vertical = level
            chosen += [(3 * site + first, 3 * site + stop) for first, stop in (vertical, level)]
        return np.column_stack([chosen, np.arange(len(chosen))])

    @cached_property
    def usable(self) -> Bools:
        """Where all the traces of an arrival are valid, [arrival, sample]."""
        valid = self.valid.reshape(self.traces.shape)
        return np.array([valid[first:stop].all(axis=0) for first, stop, _ in self.rows])

    def channels(self) -> list[tuple[Floats, Bools]]:
        """Return, by arrival, the traces to pick it on and where they are valid."""
        return [(self.traces[first:stop], self.usable[row]) for first, stop, row in self.rows]

    def samples(self, times_s: Floats) -> Ints:
        """Return the nearest samples, within the record or just after it."""
        nearest = np.rint(times_s * self.rate_hz).astype(np.int64)
        return np.minimum(np.maximum(nearest, 0), self.data.shape[-1])

    def count_usable(self, arrivals: Ints, firsts: Ints, stops: Ints) -> Ints:
        """Return how many samples each arrival has in its span."""
        return _count(self.usable, arrivals, firsts, stops)


@kernel
def _count(usable: Bools, arrivals: Ints, firsts: Ints, stops: Ints) -> Ints:
    counts = np.empty(arrivals.size, np.int64)
    for i in range(arrivals.size):
        counts[i] = count_true(usable[arrivals[i]][firsts[i] : stops[i]])
    return counts
