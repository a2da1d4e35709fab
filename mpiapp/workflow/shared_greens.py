"""Green's functions for the workflows: computed once, shared out over the ranks, and kept."""

from typing import Any

import numpy as np

from mpiapp.base.arrays import Arrays, Floats, join_rows
from mpiapp.earth.greens import FUNDAMENTALS, Greens, Sampling, compute_greens, require_buried
from mpiapp.earth.layers import Layers
from mpiapp.store.checkpoints import digest
from mpiapp.workflow.work import Work

# Distances at one depth share most of the work; beyond this many, little is left to save.
_DISTANCES_PER_BATCH = 48


def shared_greens(
    work: Work, layers: Layers, depths_km: Any, distances_km: Any, sampling: Sampling
) -> Greens:
    """Return, on every rank, one path for each pair of depth and distance. Collective.

    The two broadcast against each other and are flattened. Equal pairs are computed once, so
    round them as coarsely as the wavelengths allow.
    """
    pairs = np.stack(np.broadcast_arrays(depths_km, distances_km), -1).reshape(-1, 2)
    distinct, order = np.unique(pairs.astype(float), axis=0, return_inverse=True)
    if not distinct.size:
        traces = np.empty((0, len(FUNDAMENTALS), sampling.count), np.float32)
        return Greens(sampling.rate_hz, np.empty(0), traces)
    work.ranks.on_root(lambda: require_buried(layers, distinct[0, 0]))
    batches = []
    for depth_km in np.unique(distinct[:, 0]):
        distances = distinct[distinct[:, 0] == depth_km, 1]
        pieces = np.array_split(distances, -(-distances.size // _DISTANCES_PER_BATCH))
        batches += [(float(depth_km), piece) for piece in pieces]

    def compute(batch: tuple[float, Floats]) -> Arrays:
        greens = compute_greens(layers, *batch, sampling)
        return {"start_s": greens.start_s, "traces": greens.traces}

    parts = work.map(
        "greens",
        batches,
        compute,
        key=lambda batch: (layers, batch, sampling),
        name=lambda batch: f"{batch[0]:g}km-{digest(layers, batch, sampling)[:16]}",
    )
    return Greens(sampling.rate_hz, **work.ranks.broadcast(join_rows(parts)))[order.reshape(-1)]
