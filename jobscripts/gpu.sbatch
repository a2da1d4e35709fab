#!/bin/bash
# mpiapp on GPU nodes, one rank a GPU. What follows the script's name goes to mpiapp:
#
#   sbatch jobscripts/gpu.sbatch doctor
#   sbatch jobscripts/gpu.sbatch run study.toml --device gpu

# ---- Site settings ------------------------------------------------------------------------------
##SBATCH --account=
##SBATCH --partition=
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-task=1
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=2G
#SBATCH --time=12:00:00
# The warning comes this many seconds before the limit: allow for one day of data on one rank.
#SBATCH --signal=B:USR1@600
#SBATCH --job-name=mpiapp
#SBATCH --requeue
#SBATCH --open-mode=append

IMAGE=${IMAGE-mpiapp.sif}                # empty: no container
APPTAINER_OPTIONS=${APPTAINER_OPTIONS-}  # such as --bind /scratch; never --cleanenv
PYTHON=${PYTHON:-python}                 # used without a container
MPI_PLUGIN=${MPI_PLUGIN:-pmix}           # pmix for the image and Open MPI, pmi2 for MPICH
MAX_REQUEUES=${MAX_REQUEUES:-5}
JOBSCRIPTS=${JOBSCRIPTS:-jobscripts}     # this folder, seen from where sbatch is called

load_modules() {
    : # module load apptainer
}
# -------------------------------------------------------------------------------------------------

# shellcheck source=jobscripts/lib/job.sh
source "$JOBSCRIPTS/lib/job.sh" || exit 2
APPTAINER_OPTIONS+=" --nv"
run_job "$@"
