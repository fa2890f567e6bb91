# Sourced by the other scripts: the folders, and the checks of what must be installed.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
work=${TRIALS_FOLDER:-$root/cluster_trials/work}
mkdir -p "$work"
work=$(cd "$work" && pwd)
export SPARSEMD_ENV=$work/env NUMBA_CACHE_DIR=$work/compiled
export PATH=$PATH:/usr/sbin  # Debian's place for daemons

# The ranks outnumber the cores, so one that waits must let the others run.
export OMPI_MCA_mpi_yield_when_idle=1
export OMPI_MCA_btl=self,vader OMPI_MCA_oob_tcp_if_include=lo  # shared memory and loopback, no network
if [ "$(id -u)" -eq 0 ]; then
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
fi

fail() {
    echo "FAILED  $*" >&2
    exit 1
}

# require "PACKAGES" PROGRAM...
require() {
    local packages=$1 program missing=()
    for program in "${@:2}"; do
        command -v "$program" >/dev/null || missing+=("$program")
    done
    [ ${#missing[@]} -eq 0 ] || fail "Not found: ${missing[*]}. On Debian or Ubuntu: apt-get install $packages"
}

# Activate what install.sh has made, unless it holds other code than the checkout.
use_environment() {
    local package
    for package in sparsemd ellpack; do
        diff -rq -x __pycache__ "$root/$package" "$SPARSEMD_ENV"/lib/python*/site-packages/$package &>/dev/null ||
            fail "$SPARSEMD_ENV does not hold the code of this checkout. Run cluster_trials/install.sh."
    done
    . "$SPARSEMD_ENV/bin/activate"
}

mpi_packages="openmpi-bin libopenmpi-dev python3-dev python3-venv python-is-python3"
mpi_programs=(python mpicc mpirun ompi_info)
slurm_packages="slurmctld slurmd slurm-client munge"
slurm_programs=(munged mungekey slurmctld slurmd sbatch srun scontrol scancel squeue sinfo)
