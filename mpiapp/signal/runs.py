"""Stretches of a trace: those that are valid, and those that are a filled gap."""

import numpy as np

from mpiapp.base.arrays import Bools, Floats, Ints
from mpiapp.kernels.compile import kernel


def true_runs(mask: Bools) -> Ints:
    """Return [run, (first, stop)] for the stretches where `mask` is true."""
    if mask.all():
        return np.array([[0, mask.size]] if mask.size else [], np.int64).reshape(-1, 2)
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


@kernel
def flat_runs(samples: Floats, shortest: int) -> Ints:
    """Return [run, (first, stop)] for the stretches of at least `shortest` equal samples."""
    runs = np.empty((samples.size // shortest + 1, 2), np.int64)
    count = probe = 0
    while probe < samples.size:
        first, stop = probe, probe + 1
        while first > 0 and samples[first - 1] == samples[probe]:
            first -= 1
        while stop < samples.size and samples[stop] == samples[probe]:
            stop += 1
        if stop - first >= shortest:
            runs[count, 0], runs[count, 1] = first, stop
            count += 1
        # No long run fits between two probes.
        probe = stop + shortest - 1
    return runs[:count]
