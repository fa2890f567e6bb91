#!/usr/bin/env bash
# All trials, from a fresh install on.
. "$(dirname "$0")/common.sh"
require "$mpi_packages $slurm_packages" "${mpi_programs[@]}" "${slurm_programs[@]}"
bash "$root/cluster_trials/install.sh"
status=0
bash "$root/cluster_trials/rank_tests.sh" || status=1
bash "$root/cluster_trials/slurm.sh" || status=1
exit "$status"
