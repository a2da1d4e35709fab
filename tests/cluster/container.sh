#!/bin/bash
# `make test-container`: build the Containerfile, convert it to a SIF, and run the demo in it under
# a real Slurm. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/../.."
source tests/cluster/install.sh
source tests/cluster/image.sh

install_slurm_and buildah ca-certificates libseccomp2 libsqlite3-0 mmdebstrap patchelf squashfs-tools
make_base_image
unpack_apptainer
export PATH=$CACHE/apptainer/usr/bin:$PATH IMAGE=$CACHE/mpiapp.sif
build_sif "$IMAGE"
bash tests/cluster/with_slurm.sh "$PYTHON" -m pytest -v tests/cluster/test_container.py "$@"
