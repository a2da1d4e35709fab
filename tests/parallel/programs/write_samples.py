"""Write datasets of every awkward shape and type to the file named first, in small blocks."""

import logging
import sys
from pathlib import Path

import numpy as np

from mpiapp.parallel.failure import abort_on_error
from mpiapp.parallel.ranks import world
from mpiapp.store import hdf5

SPREAD = ["owned/numbers", "owned/names", "owned/nothing"]


def own_rows(values, ranks):
    """Uneven parts, with none for the first of several ranks, and text only as wide as it needs."""
    edges = [
        len(values) * max(0, 2 * rank - ranks.size + 1) ** 2 // (ranks.size + 1) ** 2
        for rank in range(1, ranks.size)
    ]
    rows = np.split(values, edges)[ranks.rank]
    return np.array(rows.tolist(), "S") if rows.dtype.kind == "S" else rows


def samples():
    rng = np.random.default_rng(0)
    return {
        "scalar": (np.array(2.5), "s"),
        "empty": (np.zeros(0), "1"),
        "no/columns": (np.zeros((5, 0)), "1"),
        "no/text": (np.zeros(0, "S1"), "text"),
        "fewer rows than ranks": (np.array([b"a", "Zihuatanejo ñ".encode()]), "text"),
        "owned/numbers": (rng.random(90_001), "1"),
        "owned/names": (np.array([b"F1"] * 50 + [b"F10000"] * 2), "text"),
        "owned/nothing": (np.zeros(0, np.float32), "m"),
        "flags": (rng.random(11) > 0.5, "1"),
        "times": (rng.integers(2**62, size=100_003), "ns"),
        "a/b/stacks": (rng.standard_normal((37, 3, 401)).astype(np.float32), "m/s"),
        "transposed": (rng.standard_normal((9, 20)).T, "m"),
        "spectrum": (np.array([1j, np.nan, -0.0, np.inf] * 5), "m s"),
    }


if __name__ == "__main__":
    ranks, path = world(), Path(sys.argv[1])
    logging.basicConfig(level=logging.DEBUG if ranks.is_root else logging.WARNING)
    hdf5._BLOCK_BYTES = 200_000
    with abort_on_error(ranks, path.parent):
        mine = {name: (own_rows(samples()[name][0], ranks), samples()[name][1]) for name in SPREAD}
        hdf5.write_results(ranks, path, (samples() if ranks.is_root else {}) | mine, SPREAD)
