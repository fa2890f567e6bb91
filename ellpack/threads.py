"""Threads that share a rank's rows. Compiled functions release the GIL, so a plain pool runs them side by side."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from .comm import Communicator, world
from .launcher import allowed_cores

T = TypeVar("T")

_count = 0
_pool: ThreadPoolExecutor | None = None


def core_share(comm: Communicator) -> int:
    """This rank's share of its node's cores, whether or not the launcher has bound it to some of them."""
    cores = allowed_cores()
    return max(1, len(cores) // max(1, sum(bool(cores & other) for other in comm.cores_on_node)))


def set_threads(count: int) -> None:
    """Use `count` threads in this process from now on."""
    global _count, _pool
    if count < 1:
        raise ValueError(f"The thread count must be at least 1, not {count}.")
    if count != _count:
        _count, _pool = count, None


def thread_count() -> int:
    """The threads in use: by default the rank's share of the cores."""
    if not _count:
        set_threads(core_share(world()))
    return _count


def map_ranges(work: Callable[[int, int], T], size: int, grain: int, pieces_per_thread: int = 1) -> list[T]:
    """Call `work(start, stop)` on ranges that tile `range(size)`, in parallel, and return the results in order.

    No range is shorter than `grain`, so small jobs stay on the calling thread. The ranges depend only on the
    arguments and the thread count, which keeps sums reproducible. Uneven work wants several pieces per thread.
    """
    global _pool
    threads = _count or thread_count()
    pieces = min(threads * pieces_per_thread, size // grain) if threads > 1 else 1
    if pieces <= 1:
        return [work(0, size)]
    if _pool is None:
        _pool = ThreadPoolExecutor(threads, "ellpack")
    bounds = [size * piece // pieces for piece in range(pieces + 1)]
    return list(_pool.map(work, bounds[:-1], bounds[1:]))


def _forget_pool() -> None:
    global _pool
    _pool = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_pool)  # a forked child has the pool but none of its threads
