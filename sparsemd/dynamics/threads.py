"""How many threads a calculation takes, and how a program that hosts it gets its own counts back."""

from __future__ import annotations

import contextlib
import functools
import logging
import os
import threading
from collections.abc import Callable, Generator
from typing import Any, ClassVar, ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

from ellpack import Communicator, set_threads

from ..machine import core_share, default_threads, requested_threads, swap_threads

P = ParamSpec("P")
T = TypeVar("T")


@functools.cache
def _warn_once(message: str) -> None:
    logging.getLogger("sparsemd").warning(message)


def take_threads(given: int | None, comm: Communicator) -> int:
    """Set and return this rank's count of threads. Collective: rank 0 warns if any rank lacks the cores."""
    threads, variable = given or default_threads(comm), os.environ.get("OMP_NUM_THREADS", "").strip()
    set_threads(threads)
    most, cores = most_crowded(threads, comm)
    if comm.rank == 0 and variable and not given and not requested_threads():
        _warn_once(f"OMP_NUM_THREADS={variable} is no count of threads, and is ignored. Set it to 1 or more.")
    if comm.rank == 0 and most > cores:
        _warn_once(
            f"A rank has {most} threads but only {cores} core{'s' * (cores > 1)}, so they take turns. "
            f"Lower {'threads' if given else 'OMP_NUM_THREADS'}, or give each rank {most} cores: "
            f"`--map-by slot:PE={most}` for Open MPI's mpirun, `-bind-to core:{most}` for MPICH's, "
            f"`--cpus-per-task={most}` for Slurm's srun."
        )
    return threads


def most_crowded(threads: int, comm: Communicator) -> tuple[int, int]:
    """The threads and the cores of the rank with the most threads for each core."""
    return max(comm.allgather((threads, core_share(comm))), key=lambda pair: pair[0] / pair[1])


def limit_libraries(count: int) -> None:
    """Give `count` threads to each BLAS and OpenMP library that is loaded."""
    libraries = ThreadpoolController().lib_controllers
    if OwnThreads.current is not None:
        OwnThreads.current.limit(libraries, count)
    else:
        for library in libraries:
            library.set_num_threads(count)


class OwnThreads:
    """The thread counts of one calculation. They hold within its `with` blocks, and the host's hold outside.

    The counts belong to the whole process, so the blocks of different threads take turns.
    """

    current: ClassVar[OwnThreads | None] = None
    _turn: ClassVar[Any] = threading.RLock()

    def __init__(self) -> None:
        self._undo = contextlib.ExitStack()
        self._libraries: list[Any] = []
        self._library_threads = self._threads = 0

    def __enter__(self) -> None:
        self._undo.enter_context(self._turn)
        self._undo.callback(self._leave, OwnThreads.current, swap_threads(self._threads))
        OwnThreads.current = self
        self.limit(self._libraries, self._library_threads)

    def __exit__(self, *_: object) -> None:
        self._undo.pop_all().close()

    def _leave(self, outer: OwnThreads | None, threads: int) -> None:
        OwnThreads.current, self._threads = outer, swap_threads(threads)

    def limit(self, libraries: list[Any], count: int) -> None:
        self._libraries, self._library_threads = libraries, count
        for library in libraries:
            if (before := library.num_threads) != count:
                self._undo.callback(library.set_num_threads, before)
                library.set_num_threads(count)


def with_own_threads(function: Callable[P, Generator[T, None, None]]) -> Callable[P, Generator[T, None, None]]:
    """Make a generator function leave the host's thread counts in force between its items."""

    @functools.wraps(function)
    def wrapped(*arguments: P.args, **keywords: P.kwargs) -> Generator[T, None, None]:
        own = OwnThreads()
        with contextlib.closing(function(*arguments, **keywords)) as items:
            while True:
                with own:
                    try:
                        item = next(items)
                    except StopIteration:
                        return
                yield item

    return wrapped
