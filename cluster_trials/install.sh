#!/usr/bin/env bash
# Make a fresh environment against the system's Open MPI, with the commands that docs/clusters.md gives.
. "$(dirname "$0")/common.sh"
require "$mpi_packages" "${mpi_programs[@]}"

# The page's first block of commands. `module` belongs to a site, and slurm.sh runs the line with `srun`.
commands=$(awk '/^```/ { if (inside++) exit; next } inside && !/^(module|srun) /' "$root/docs/clusters.md")
commands=${commands//'~/sparsemd-env'/'"$SPARSEMD_ENV"'}

# A copy, since pip leaves a folder `build` whose old files would get into the next install.
rm -rf "$SPARSEMD_ENV" "$NUMBA_CACHE_DIR" "$work/checkout"
mkdir "$work/checkout"
cp -r "$root"/{sparsemd,ellpack,setup.cfg,pyproject.toml,README.md,LICENSE} "$work/checkout"
(cd "$work/checkout" && bash -exc "$commands") &>"$work/install.log" || fail "install: see $work/install.log"
rm -rf "$work/checkout"

use_environment
library=$(python -c 'import mpi4py; mpi4py.rc(initialize=False)
from mpi4py import MPI; print(MPI.Get_library_version().split(",")[0], "through mpi4py", mpi4py.__version__)')
[[ $library == "Open MPI"* ]] || fail "install: the library is $library. Put Open MPI's mpicc first on the PATH."
echo "ok  install: $(python --version) loads $library ($SECONDS s)"
