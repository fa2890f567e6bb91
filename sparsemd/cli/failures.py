"""Ends all ranks together, with one message and one exit status, however a command ends."""

from __future__ import annotations

import contextlib
import logging
import math
import os
import sys
import time
import traceback
import warnings
from collections.abc import Callable

from ellpack import Communicator, world

from ..errors import CalculationError, InputError
from ..io.outputs import change_count
from ..machine import LauncherError, all_arrive, launcher_rank, new_world, started_ranks, stay_alone
from ..stopping import STOPPED, StoppedAlone
from .terminal import logging_to_terminal, telling_of_compilation

_PATIENCE = 4.0  # seconds that a failed rank waits for the others to fail too


def supervise(command: Callable[[], int], together: bool) -> int:
    """Call `command`, and return the exit status that all ranks agree on. Only rank 0 prints.

    Unless the ranks work `together`, MPI is not started, and only the launcher's first copy calls the command.
    """
    if not together:
        if launcher_rank():
            return 0
        stay_alone()
    warnings.filterwarnings("ignore", "suspicious MPI")  # mpi4py's word on a foreign launcher, from every copy
    try:
        started_ranks("funneled")
        comm = world()
    except LauncherError as error:
        if launcher_rank() == 0:
            _print(f"sparsemd: error: {error}")
        else:
            time.sleep(_PATIENCE)  # the launcher kills rank 0 when another exits, perhaps before it has spoken
        return 2
    spare = new_world()  # other ranks may be stuck in a call on the first communicator
    with contextlib.ExitStack() as stack:
        if comm.rank:
            stack.enter_context(contextlib.redirect_stdout(stack.enter_context(open(os.devnull, "w"))))
        stack.enter_context(logging_to_terminal(logging.INFO if comm.rank == 0 else logging.CRITICAL))
        stack.enter_context(telling_of_compilation())
        status, message = _attempt(command, comm.rank)
    return _agree(spare, status, message)


def _attempt(command: Callable[[], int], rank: int) -> tuple[int, str]:
    """The exit status on this rank, and the message of its failure, if any."""
    changes = change_count()
    try:
        status = command()
        sys.stdout.flush()
        return status, ""
    except SystemExit as request:  # --help and --version
        return int(request.code or 0), ""
    except InputError as error:  # status 2 promises that no file has changed
        return 2 if change_count() == changes else 1, f"sparsemd: error: {error}"
    except CalculationError as error:
        return 1, f"sparsemd: error: {error}"
    except MemoryError:
        return 1, "sparsemd: error: Out of memory. Raise the threshold, or use more nodes or a smaller system."
    except StoppedAlone as stop:
        return STOPPED, str(stop)
    except KeyboardInterrupt:
        return 130, "sparsemd: interrupted."
    except BrokenPipeError:  # as in `sparsemd energy ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        return 1, "sparsemd: error: The output was closed before everything was written."
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        return 1, f"sparsemd: error: {error.strerror or error}{where}. Check the paths and the free disk space."
    except Exception:
        return 1, f"{traceback.format_exc()}sparsemd: error: An unexpected failure on rank {rank}. This is a bug."


def _agree(comm: Communicator, status: int, message: str) -> int:
    """Meet the other ranks. A failed rank that waits in vain speaks for itself and aborts them; low ranks go first."""
    patience = _PATIENCE + 0.5 * math.log2(1 + comm.rank) if message else math.inf
    if comm.size > 1 and not all_arrive(patience):
        _print(message)
        time.sleep(0.1)  # lets the launcher pass the message on
        comm.abort(status)
    outcomes = comm.allgather((status, message))
    status, message = next((outcome for outcome in outcomes if outcome[1]), max(outcomes))
    if message and comm.rank == 0:
        _print(message)
    comm.barrier()
    return status


def _print(message: str) -> None:
    with contextlib.suppress(OSError):
        print(message, file=sys.stderr, flush=True)
