#!/usr/bin/env bash
# Try examples/job.sbatch under a private Slurm, in the environment of install.sh. Arguments name single trials.
. "$(dirname "$0")/common.sh"
require "$slurm_packages" "${slurm_programs[@]}"
use_environment
exec python "$root/cluster_trials/slurm_trials.py" "$work/slurm" "$@"
