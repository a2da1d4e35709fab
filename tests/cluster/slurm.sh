#!/bin/bash
# `make test-cluster`: mpiapp and its job scripts under a real Slurm. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/../.."
source tests/cluster/install.sh

install_slurm_and gcc libhdf5-openmpi-dev openmpi-bin pkg-config shellcheck
shellcheck -x jobscripts/*.{sbatch,sh} jobscripts/lib/*.sh tests/cluster/*.sh
build_parallel_h5py
trap wait EXIT
bash tests/cluster/with_slurm.sh "$PYTHON" -m pytest -v \
    tests/cluster/test_{jobscripts,lost_nodes,srun}.py "$@"
