"""What the launcher has started, and the start of MPI. This is the only module that imports mpi4py."""

from __future__ import annotations

import os
import sys
from typing import Any

# Where launchers say how many copies they started. Slurm's is per step, so a plain batch script does not set it.
_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_LAUNCHER_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "SLURM_PROCID")


class LauncherError(RuntimeError):
    """The launcher started several copies that cannot talk to each other."""


def allowed_cores() -> set[int]:
    """The cores that this process may run on."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def _first_number(names: tuple[str, ...]) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def launcher_rank() -> int:
    """This copy's number according to the launcher, known even when MPI does not work."""
    return _first_number(_LAUNCHER_RANKS) or 0


def mpi_module() -> Any:
    """mpi4py's `MPI`, for one who holds a communicator of it."""
    from mpi4py import MPI

    return MPI


def started_ranks() -> Any:
    """MPI's communicator of all ranks that the launcher started. Without a launcher None, and MPI is never loaded."""
    size = _first_number(_LAUNCHER_SIZES)
    unsized_launcher = size is None and ("PMIX_RANK" in os.environ or "PALS_RANKID" in os.environ)
    if (size or 1) == 1 and not unsized_launcher and "mpi4py.MPI" not in sys.modules:
        return None
    cure = (
        "Use the mpirun of the MPI library that mpi4py loads: install the 'mpich' extra and use the mpirun it puts "
        "beside python, or remove the mpich package to use the system's MPI."
    )
    try:
        import mpi4py

        mpi4py.rc(initialize=False, finalize=True)  # a mismatch can abort inside MPI_Init, so look first
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise LauncherError(f"Started by an MPI launcher, but no MPI library could be loaded. {cure}") from error
    build = MPI.Get_library_version()
    library = " ".join(build.splitlines()[0].split())
    if not MPI.Is_initialized():
        if "PMIX_NAMESPACE" in os.environ and build.startswith("MPICH") and "pmix" not in build.lower():
            raise LauncherError(
                f"The launcher uses PMIx, as Open MPI's mpirun does, and the MPI library ({library}) cannot: "
                f"launcher and library do not match. {cure}"
            )
        MPI.Init_thread()
    found = MPI.COMM_WORLD.Get_size()
    if found == 1 and ((size or 1) > 1 or launcher_rank() > 0):
        raise LauncherError(
            f"The launcher started {size or 'several'} copies, but the MPI library ({library}) sees only one: "
            f"launcher and library do not match. {cure}"
        )
    return MPI.COMM_WORLD
