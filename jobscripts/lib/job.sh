# shellcheck shell=bash
# The part of a job that is the same on every site: start the ranks, pass on a warning, requeue.

STOPPED=75
warned=0
step=

# Until this is set, the warning ends the job script.
trap pass_on_warning USR1 TERM

pass_on_warning() {
    warned=1
    # srun passes USR1 on to the ranks, and answers TERM by killing them.
    [[ -z $step ]] || kill -USR1 "$step" 2>/dev/null
}

run_job() {
    load_modules
    local status=$STOPPED
    if ((!warned)); then
        run_step "$@"
        status=$?
    fi
    if was_stopped "$status"; then
        requeue
        status=$STOPPED
    fi
    exit "$status"
}

run_step() {
    local python=("$PYTHON") options=() folder
    if [[ -n $IMAGE ]]; then
        if [[ ! -e $IMAGE ]]; then
            echo "error: IMAGE $IMAGE does not exist; build it, or set IMAGE= and PYTHON" >&2
            return 2
        fi
        read -ra options <<<"$APPTAINER_OPTIONS"
        while read -r folder; do
            [[ $folder == /tmp || ! -d $folder ]] || options+=(--bind "$folder")
        done < <(session_folders)
        # -I keeps the host's PYTHONPATH, and a clone in the current folder, out of the image.
        python=(apptainer exec "${options[@]}" "$IMAGE" python -I)
    fi
    # Some versions of srun do not inherit --cpus-per-task. --wait ends ranks that the others have
    # left behind; --kill-on-bad-exit would also kill those that are leaving with status 75.
    srun --mpi="$MPI_PLUGIN" --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
        --kill-on-bad-exit=0 --wait=60 "${python[@]}" -m mpiapp "$@" &
    step=$!
    # A signal ends `wait` early; the last one returns the status that the shell has kept.
    while kill -0 "$step" 2>/dev/null; do
        wait "$step"
    done
    wait "$step"
}

# Where PMIx may keep MPI's session. Open MPI crashes if it cannot see it. Of a name that differs
# between nodes (%n, %h), this gives the folder above.
session_folders() {
    {
        echo "${SLURM_PMIX_TMPDIR-}"
        scontrol show config | sed -nE 's/^(TmpFS|PMIxCliTmpDirBase|SlurmdSpoolDir) *= *//p'
    } | sed 's|/[^/]*%.*||; s|/*$||' | sort -u
}

# A signal that comes before Python has its handler kills the ranks instead of stopping them.
was_stopped() {
    case $1 in
        0 | 2) false ;;
        "$STOPPED" | $((128 + $(kill -l USR1))) | $((128 + $(kill -l TERM)))) true ;;
        *) ((warned)) ;;
    esac
}

is_running() {
    [[ $(squeue --noheader --jobs="$SLURM_JOB_ID" --format=%T) == RUNNING ]]
}

# Through its grace time, a preempted job is still RUNNING.
is_preempted() {
    [[ $(scontrol show job "$SLURM_JOB_ID") =~ [[:space:]]PreemptTime=[0-9] ]]
}

requeue() {
    local count=${SLURM_RESTART_COUNT:-0}
    if is_preempted; then
        echo "Preempted, so the job does not requeue itself: the site's rule decides."
        # A job that ends within its grace time counts as finished, and escapes that rule.
        while is_running; do
            sleep 10 &
            wait $!
        done
    elif ! is_running; then
        echo "Slurm is ending this job, so it does not requeue itself. The same sbatch resumes."
    elif ((count >= MAX_REQUEUES)); then
        echo "Stopped after $count requeue(s), the limit of MAX_REQUEUES. The same sbatch resumes." \
            "If the run gets no further, make --time longer than the warning of --signal."
    else
        echo "Stopped: requeue $((count + 1)) of at most $MAX_REQUEUES."
        scontrol requeue "$SLURM_JOB_ID"
    fi
}
