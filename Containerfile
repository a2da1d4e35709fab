# mpiapp with Open MPI (PMIx), parallel HDF5 and, if asked for, CuPy. See docs/clusters.md.
#
#   podman build -t mpiapp --build-arg CUDA=12 .
#   podman save --format oci-archive -o mpiapp.tar mpiapp
#   apptainer build mpiapp.sif oci-archive:mpiapp.tar

# Debian 13 or later, or an image made from it: its h5py has MPI-IO and accepts NumPy 2.
ARG BASE=docker.io/library/debian:13-slim
FROM ${BASE}

RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates libgomp1 openmpi-bin python3-h5py python3-h5py-mpi python3-mpi4py \
        python3-venv \
    && apt-get clean && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv --system-site-packages /opt/mpiapp

# Debian turns UCX and OFI off, which leaves TCP. A container cannot open its peers' /proc links.
RUN sed -i -E '/^[^#]*= *\^.*(ucx|ofi)/d' /etc/openmpi/openmpi-mca-params.conf
ENV UCX_POSIX_USE_PROC_LINK=n

# Apptainer mounts the user's home, whose Python packages must not replace the image's.
ENV PATH=/opt/mpiapp/bin:/usr/local/bin:/usr/bin:/bin \
    PYTHONNOUSERSITE=1 \
    H5PY_ALWAYS_USE_MPI=1

# The dependencies come before the source, so that a change to the source rebuilds in seconds.
# h5py and mpi4py stay Debian's, which are built against its Open MPI.
COPY pyproject.toml constraints.txt /src/
RUN grep -viE '^(h5py|mpi4py)==' /src/constraints.txt > /opt/mpiapp/constraints.txt \
    && python -c "import tomllib; \
print(*tomllib.load(open('/src/pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
        > /src/requirements.txt \
    && pip install --no-cache-dir -c /opt/mpiapp/constraints.txt -r /src/requirements.txt

# 12 (V100 and later) or 13 (Turing and later) adds CuPy with the CUDA libraries that it needs;
# `apptainer exec --nv` brings in the host's driver.
ARG CUDA=
RUN if [ -n "$CUDA" ]; then \
        pip install --no-cache-dir -c /opt/mpiapp/constraints.txt "cupy-cuda${CUDA}x[ctk]"; \
    fi

COPY README.md LICENSE /src/
COPY mpiapp /src/mpiapp
RUN pip install --no-cache-dir --no-deps /src \
    && rm -rf /src \
    && python -c "import h5py, mpiapp.pipeline; assert h5py.get_config().mpi"

# The demo leaves its compiled kernels beside the source, for the type of CPU that builds the image.
RUN mkdir /tmp/warm && cd /tmp/warm && export MPIAPP_MPI=0 HOME=/tmp/warm \
    && mpiapp demo --out demo \
    && mpiapp run demo/inputs/demo.toml --out demo --only lfe --set 'lfe.rules="frank2014"' \
    && cd / && rm -rf /tmp/warm

CMD ["python", "-m", "mpiapp", "--help"]
