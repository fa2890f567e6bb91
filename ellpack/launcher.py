"""What the launcher has started, and the start of MPI. This is the only module that imports mpi4py."""

from __future__ import annotations

import os
import sys
import time
from typing import Any

# Where launchers say how many copies they started. Slurm's is per step, so a plain batch script does not set it.
_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_LAUNCHER_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "SLURM_PROCID")
_MPIRUN_MARKS = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_SIZE", "PALS_RANKID")  # never from Slurm
_THREAD_LEVELS = ("single", "funneled", "serialized", "multiple")

_alone = False


class LauncherError(RuntimeError):
    """The launcher started several copies that cannot talk to each other."""


def allowed_cores() -> set[int]:
    """The cores that this process may run on."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def _first_number(names: tuple[str, ...]) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def _typed_in_a_slurm_shell() -> bool:
    """Whether Slurm's variables are those of a shell, as of `srun -n 4 --pty bash`, whose other tasks start nothing.

    A launcher that is typed there passes the variables on. An mpirun adds its own; a task of another srun is in the
    process group of SLURM_TASK_PID, which an interactive shell's commands are not.
    """
    if "SLURM_PTY_PORT" not in os.environ or _first_number(_LAUNCHER_RANKS) or os.environ.keys() & _MPIRUN_MARKS:
        return False
    try:
        task = _first_number(("SLURM_TASK_PID",))
        return task is None or os.getpgid(task) != os.getpgrp()
    except OSError:  # a container hides the task
        return os.isatty(0)


def _launched() -> bool:
    """Whether a launcher may have started other copies of this program."""
    size = _first_number(_LAUNCHER_SIZES)
    several = size > 1 if size else "PMIX_RANK" in os.environ or "PALS_RANKID" in os.environ
    return several and not _typed_in_a_slurm_shell()


def launcher_rank() -> int:
    """This copy's number according to the launcher, known even when MPI does not work."""
    return (_first_number(_LAUNCHER_RANKS) or 0) if _launched() else 0


def stay_alone() -> None:
    """Make this process a single rank that never starts MPI, whatever the launcher says. Call it before `world`."""
    global _alone
    _alone = True


def mpi_module() -> Any:
    """mpi4py's `MPI`, for one who holds a communicator of it."""
    from mpi4py import MPI

    return MPI


def _thread_level(options: Any, needed: str) -> str:
    """What the user has asked of mpi4py, in the environment or in its `rc`; or else what is `needed`."""
    threads = os.environ.get("MPI4PY_RC_THREADS") or str(options.threads)
    if threads.lower() in ("0", "n", "no", "off", "false"):
        return "single"
    level = os.environ.get("MPI4PY_RC_THREAD_LEVEL") or vars(options).get("thread_level", needed)
    if str(level).lower() not in _THREAD_LEVELS:
        raise LauncherError(
            f"MPI has no thread level {level!r}. "
            f"Set MPI4PY_RC_THREAD_LEVEL, or mpi4py.rc.thread_level, to one of {', '.join(_THREAD_LEVELS)}."
        )
    return level


def started_ranks(thread_level: str = "serialized") -> Any:
    """MPI's communicator of all ranks that the launcher started. Without a launcher None, and MPI is never loaded.

    ellpack's own threads never call MPI, but a program may call ellpack from one thread and later from another.
    One that does not can start MPI here with the `thread_level` "funneled".
    """
    launched, size = _launched(), _first_number(_LAUNCHER_SIZES)
    if _alone or not (launched or "mpi4py.MPI" in sys.modules):
        return None
    cure = (
        "Use the mpirun of the MPI library that mpi4py loads: install the 'mpich' extra and use the mpirun it puts "
        "beside python, or remove the mpich package to use the system's MPI."
    )
    if "SLURM_STEP_NUM_TASKS" in os.environ and not os.environ.keys() & _MPIRUN_MARKS:
        cure += " With srun, try --mpi=pmix or --mpi=pmi2. For one process alone, unset SLURM_STEP_NUM_TASKS."
    os.environ.setdefault("UCX_DEBUG_SIGNO", "0")  # or this network layer takes SIGHUP for itself as it is loaded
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
        MPI.Init_thread(getattr(MPI, f"THREAD_{_thread_level(mpi4py.rc, thread_level).upper()}"))
    found = MPI.COMM_WORLD.Get_size()
    if found == 1 and launched and ((size or 1) > 1 or launcher_rank() > 0):
        raise LauncherError(
            f"The launcher started {size or 'several'} copies, but the MPI library ({library}) sees only one: "
            f"launcher and library do not match. {cure}"
        )
    return MPI.COMM_WORLD


def all_arrive(seconds: float) -> bool:
    """Whether every started rank calls this too, within `seconds`. If not, nothing is left but to abort."""
    meeting, deadline = started_ranks().Ibarrier(), time.monotonic() + seconds
    while not meeting.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(1e-3)
    return True
