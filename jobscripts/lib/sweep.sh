# shellcheck shell=bash
# Submit a job for each node count, and a last one that makes the table and the plot.

submit_sweep() {
    local kind=$1 config=${2-} count job ranks='' jobs=''
    if [[ ! -f $config ]]; then
        echo "usage: $0 CONFIG [--set KEY=VALUE]..." >&2
        exit 2
    fi
    shift 2
    for count in $NODES; do
        ranks+=${ranks:+,}$((count * RANKS_PER_NODE))
    done
    mkdir -p "$OUT"
    # A run that is stopped and resumed has no one time.
    export JOBSCRIPTS MAX_REQUEUES=0
    local submit=(sbatch --parsable --no-requeue) options=()
    read -ra options <<<"$SBATCH_OPTIONS"
    for count in $NODES; do
        job=$("${submit[@]}" "${options[@]}" --nodes="$count" --ntasks-per-node="$RANKS_PER_NODE" \
            --job-name="mpiapp-$kind-$count" --output="$OUT/nodes-$count.log" "$JOB" \
            scaling "$config" --measure --kind "$kind" --ranks "$ranks" --out "$OUT" "$@")
        jobs+=:${job%%;*}
        echo "Job ${job%%;*}: $count node(s)"
    done
    job=$("${submit[@]}" --dependency="afterany$jobs" --nodes=1 --ntasks-per-node=1 --time=30 \
        --job-name="mpiapp-$kind-table" --output="$OUT/table.log" "$JOB" \
        scaling --tabulate --out "$OUT")
    echo "Job ${job%%;*}: $OUT/scaling.csv and $OUT/scaling.png"
}
