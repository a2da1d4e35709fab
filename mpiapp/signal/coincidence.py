"""How often two families of events fire together."""

import numpy as np
from scipy.sparse import csr_array

from mpiapp.base.arrays import Ints
from mpiapp.kernels.compile import kernel


def redundancy(times_ns: Ints, family: Ints, n_families: int, within_s: float) -> csr_array:
    """Return R[a, b], the share of a's detections that have one of b at most `within_s` away.

    Frank et al. 2014, eqs. 6 and 7. `family` counts from 0, and the times need no order. R is not
    symmetric, and its diagonal is left empty. A family looks once at each detection that lies
    near any of its own, and never at the others.
    """
    times_ns, family = np.asarray(times_ns, np.int64), np.asarray(family, np.int64)
    if times_ns.shape != family.shape or times_ns.ndim != 1:
        raise ValueError("times_ns and family must be equally long")
    if family.size and not 0 <= family.min() <= family.max() < n_families:
        raise ValueError(f"family indices must lie from 0 to {n_families - 1}")
    if within_s < 0:
        raise ValueError("within_s must not be negative")
    in_time = np.argsort(times_ns)
    times_ns, family = times_ns[in_time], family[in_time]
    slack_ns = round(within_s * 1e9)
    by_family = grouped_order(family)
    first = np.searchsorted(times_ns, times_ns - slack_ns, "left")[by_family]
    stop = np.searchsorted(times_ns, times_ns + slack_ns, "right")[by_family]
    sizes = np.bincount(family, minlength=n_families)
    near = np.bincount(family[by_family], stop - first - 1, minlength=n_families)
    room = int(np.minimum(near, n_families).sum())
    rows = np.zeros(n_families + 1, np.int64)
    columns, shares = np.empty(room, np.int32), np.empty(room)
    _sweep(family, first, stop, sizes, rows, columns, shares)
    pairs = rows[-1]
    rows = rows.astype(np.int32 if pairs < 2**31 else np.int64)
    matrix = csr_array((shares[:pairs], columns[:pairs], rows), shape=(n_families, n_families))
    matrix.sort_indices()
    return matrix


def grouped_order(group: Ints) -> Ints:
    """Return the stable order of small integers. NumPy sorts 16-bit ones in linear time."""
    small = np.abs(group).max(initial=0) < 2**15
    return np.argsort(group.astype(np.int16) if small else group, kind="stable")


@kernel
def _sweep(
    family: Ints, first: Ints, stop: Ints, sizes: Ints, rows: Ints, columns: Ints, shares: Ints
) -> None:
    """Fill a CSR matrix. Detection i, in order of family, is near `family[first[i]:stop[i]]`."""
    matched = np.zeros(sizes.size, np.int64)
    counted_to = np.zeros(sizes.size, np.int64)
    end = pairs = 0
    for a in range(sizes.size):
        low = high = end
        end += sizes[a]
        other = 0
        while low < end:
            other = max(other, first[low])
            while high < end and first[high] <= other:
                high += 1
            # Exactly a's detections low to high are near `other`.
            b = family[other]
            if b != a:
                if matched[b] == 0:
                    columns[pairs] = b
                    pairs += 1
                matched[b] += high - max(low, counted_to[b])
                counted_to[b] = high
            other += 1
            while low < end and stop[low] <= other:
                low += 1
        for pair in range(rows[a], pairs):
            shares[pair] = matched[columns[pair]] / sizes[a]
            matched[columns[pair]] = 0
        rows[a + 1] = pairs
