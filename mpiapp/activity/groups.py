"""Groups of redundant families (Frank et al. 2014, 3.4.2), and their match to another grouping."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from mpiapp.base.arrays import Ints


def redundant_groups(redundancy: csr_array, threshold: float) -> Ints:
    """Return each family's group, from 1: a and b are linked if R[a, b] or R[b, a] is above."""
    return connected_components(redundancy > threshold, directed=False)[1] + 1


def pairs_together(*groupings: Any) -> int:
    """Return the number of pairs of items that share a group in every one of the groupings."""
    codes = [np.unique(labels, return_inverse=True)[1] for labels in groupings]
    sizes = np.unique(np.column_stack(codes), axis=0, return_counts=True)[1]
    return int(np.sum(sizes * (sizes - 1) // 2))
