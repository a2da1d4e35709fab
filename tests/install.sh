#!/usr/bin/env bash
# Install the last commit as a wheel with no MPI, and from git with MPI, and run the demo with each.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH

"${PYTHON:-python3}" -m venv wheel
wheel/bin/pip wheel --quiet --no-deps --wheel-dir dist "git+file://$checkout"
wheel/bin/pip install --quiet dist/mpiapp-*.whl
wheel/bin/mpiapp demo --out from-wheel

"${PYTHON:-python3}" -m venv git
git/bin/pip install --quiet "git+file://$checkout" mpich
git/bin/mpiexec -n 2 git/bin/mpiapp demo --out from-git

diff -r from-wheel/catalogs from-git/catalogs
echo "Both installs ran the demo, with the same catalogs on one process and on two ranks."
