#!/bin/bash
# Strong scaling: the whole study on each number of nodes. Run it on the login node:
#
#   jobscripts/strong_scaling.sh study.toml
set -euo pipefail
JOBSCRIPTS=$(dirname "$0")

# ---- Site settings; the account, partition, time and image are those of JOB ---------------------
JOB=${JOB:-$JOBSCRIPTS/cpu.sbatch}
NODES=${NODES:-1 2 4 8}
RANKS_PER_NODE=${RANKS_PER_NODE:-8}
SBATCH_OPTIONS=${SBATCH_OPTIONS---exclusive}
OUT=${OUT:-runs/strong-$(date +%Y%m%d-%H%M%S)}
# -------------------------------------------------------------------------------------------------

# shellcheck source=jobscripts/lib/sweep.sh
source "$JOBSCRIPTS/lib/sweep.sh"
submit_sweep strong "$@"
