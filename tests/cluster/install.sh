# shellcheck shell=bash
# What the cluster and container tests install, on Debian 12 or 13. Sourced from the top folder.

PYTHON=${PYTHON:-$PWD/.venv/bin/python}
# What takes minutes to build is kept here; it is safe to delete.
CACHE=${MPIAPP_TEST_CACHE:-/var/cache/mpiapp-tests}

if ((EUID != 0)); then
    echo "$0: must run as root, to install packages and to start Slurm" >&2
    exit 1
fi
mkdir -p "$CACHE"

install_slurm_and() {
    local installed
    set -- slurmctld slurmd slurm-client munge libpmix-dev iproute2 "$@"
    installed=$(dpkg-query -W -f '${db:Status-Status}\n' "$@" 2>/dev/null | grep -cx installed || true)
    ((installed == $#)) && return
    echo "Installing $*"
    local apt=(apt-get -qq -o DPkg::Lock::Timeout=300 -o Acquire::Retries=3)
    "${apt[@]}" update
    DEBIAN_FRONTEND=noninteractive "${apt[@]}" install -y --no-install-recommends "$@" >/dev/null
}

# Build the environment's version of h5py against Open MPI, into a folder of its own that
# PARALLEL_H5PY then names. The environment keeps its own MPI and its own h5py.
build_parallel_h5py() {
    local target version tag
    version=$("$PYTHON" -c 'import h5py; print(h5py.__version__)')
    tag=$("$PYTHON" -c 'import sys; print(sys.implementation.cache_tag)')
    target=$CACHE/h5py-$version-$tag
    export PARALLEL_H5PY=$target
    # In the background, beside the tests that do without it.
    [[ -d $target ]] || compile_h5py "$version" "$target" &
}

compile_h5py() {
    local version=$1 target=$2
    echo "Building h5py $version with MPI-IO"
    rm -rf "$target.tools" "$target.partial"
    "$PYTHON" -m pip install -q --target "$target.tools" cython pkgconfig 'setuptools>=77' wheel
    PYTHONPATH=$target.tools MPI4PY_LIBMPI=libmpi.so.40 CC=mpicc.openmpi CFLAGS="-O0 -g0" \
        HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi \
        "$PYTHON" -m pip install -q --no-deps --no-build-isolation --no-cache-dir \
        --no-binary h5py --target "$target.partial" "h5py==$version"
    rm -rf "$target.tools"
    mv "$target.partial" "$target"
}
