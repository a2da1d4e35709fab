"""The beam of mpiapp 0.1.1, timed once it is compiled and its tree is built."""

import sys
import time

import numpy as np

import mpiapp

question = np.load(sys.argv[1])
former, features = mpiapp.Beamformer(question["moveouts"]), question["features"]
former.scan(features[:, : former.latest + 1].copy(), 1)
started = time.process_time()
value, sample, node = former.scan(features, int(question["tile"]))
np.savez(sys.argv[2], value=value, sample=sample, node=node, seconds=time.process_time() - started)
