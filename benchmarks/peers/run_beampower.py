"""Time beampower's maximum over the grid, in its own environment."""

import sys
import time

import beampower
import numpy as np

given = np.load(sys.argv[1])
features, moveouts = given["features"][:, None], given["moveouts"][..., None]
weights = np.ones((len(features), 1, 1), "f4"), np.ones(moveouts.shape[:2], "f4")
times = []
for _ in range(2):
    started = time.perf_counter()
    beam, _ = beampower.beampower.beamform(features, moveouts, *weights, num_threads=1)
    times.append(time.perf_counter() - started)
np.savez(sys.argv[2], seconds=min(times), beam=beam)
