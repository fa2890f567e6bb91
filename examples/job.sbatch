#!/bin/bash
# A run that goes on from one Slurm job to the next: sbatch job.sbatch water.toml run.h5
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=8
#SBATCH --cpus-per-task=4
#SBATCH --time=24:00:00
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

input=${1:?give the input and the run file} run=${2:?give the input and the run file}
. "${SPARSEMD_ENV:-$HOME/sparsemd-env}/bin/activate" || exit

if [ -e "$run" ]; then
    task=(resume "$run")
else
    task=(run "$input" --output "$run")
fi
threads=${SLURM_CPUS_PER_TASK:-1}
summary=$(srun --mpi="${SLURM_MPI_TYPE:-pmix}" --kill-on-bad-exit=1 --cpus-per-task="$threads" \
    sparsemd "${task[@]}" --threads "$threads" --json)
status=$?
echo "$summary"
echo "srun has ended with status $status."
[ "$status" -eq 75 ] || exit "$status"

# A job that is too short for the set-up would go round for ever.
if grep -q '"seconds_per_step": null' <<<"$summary"; then
    echo "Not requeued, since this job has made no step. Give it more time." >&2
    exit 1
fi
scontrol requeue "$SLURM_JOB_ID"
exit 75
