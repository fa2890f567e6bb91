#!/usr/bin/env bash
# Run the tests over ranks with the system's Open MPI, in the environment of install.sh. Arguments go to pytest.
. "$(dirname "$0")/common.sh"
require "$mpi_packages" "${mpi_programs[@]}"
use_environment
[[ $(mpirun --version) == *"Open MPI"* ]] || fail "tests over ranks: $(command -v mpirun) is not Open MPI's."

# bound "TEXT" "FLAGS OF MPIRUN" FLAG...: a run's log must hold the text.
bound() {
    local log=$work/binding.log
    env -u OMP_NUM_THREADS mpirun -n 1 $2 sparsemd run "$root/examples/water-32.xyz" --steps 0 "${@:3}" \
        --output "$work/binding.h5" --overwrite &>"$log" && grep -q "$1" "$log" || fail "binding: no '$1' in $log"
}
bound "2 threads but only 1 core" --use-hwthread-cpus --threads 2
bound "1 rank of 2 threads;" "--use-hwthread-cpus --map-by slot:PE=2"
echo "ok  binding: a rank on one core warns of two threads, and --map-by slot:PE=2 gives it two"

export OMPI_MCA_rmaps_base_oversubscribe=1                   # Open MPI 4
export PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe  # Open MPI 5
export OMPI_MCA_orte_execute_quiet=1  # tests count the lines of an error, and mpirun would add its own

# These send SIGTERM to mpirun and expect 75. Open MPI's then sets its own status, as docs/run-file.md says.
left_out=(
    --deselect "tests/cli/test_failures.py::test_a_signal_gives_a_checkpoint_and_status_75[2-15]"
    --deselect "tests/cli/test_resume.py::test_a_signal_ends_the_set_up_at_once_and_a_resume_makes_it_again[2]"
)

cd "$root"
log=$work/rank_tests.log
extras=$(python -c 'import configparser; setup = configparser.ConfigParser(); setup.read("setup.cfg")
print(*(setup["options.extras_require"][name] for name in ("test", "hartree-fock")))')
pip install $extras &>"$log" || fail "tests over ranks: see $log"
python -m pytest -q -m ranks "${left_out[@]}" "$@" &>"$log" || fail "tests over ranks: $(tail -n 1 "$log"); see $log"
echo "ok  tests over ranks: $(tail -n 1 "$log")"
