"""Threads that share a rank's rows. Compiled functions release the GIL, so a plain pool runs them side by side."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from .cgroups import core_quota
from .comm import Communicator, world
from .launcher import allowed_cores

T = TypeVar("T")

_MOST_THREADS = 4096

_count = _pool_size = 0
_pool: ThreadPoolExecutor | None = None


def core_share(comm: Communicator) -> int:
    """This rank's share of its node's cores, whether or not the launcher has bound it to some of them."""
    cores = allowed_cores()
    share = len(cores) // max(1, sum(bool(cores & other) for other in comm.cores_on_node))
    return max(1, int(min(share, core_quota() / len(comm.cores_on_node))))


def requested_threads() -> int:
    """The count in OMP_NUM_THREADS, which may list one for each level of nesting; 0 if it holds none."""
    with contextlib.suppress(ValueError):
        return min(max(0, int(os.environ.get("OMP_NUM_THREADS", "").partition(",")[0])), _MOST_THREADS)
    return 0


def default_threads(comm: Communicator) -> int:
    return requested_threads() or core_share(comm)


def swap_threads(count: int) -> int:
    """Set the count, with 0 for the default, and return the one before."""
    global _count
    before, _count = _count, count
    return before


def set_threads(count: int) -> None:
    """Use `count` threads in this process from now on."""
    if count < 1:
        raise ValueError(f"The thread count must be at least 1, not {count}.")
    swap_threads(count)


def thread_count() -> int:
    """The threads in use: by default OMP_NUM_THREADS, or else the rank's share of the cores."""
    if not _count:
        set_threads(default_threads(world()))
    return _count


def map_ranges(work: Callable[[int, int], T], size: int, grain: int, pieces_per_thread: int = 1) -> list[T]:
    """Call `work(start, stop)` on ranges that tile `range(size)`, in parallel, and return the results in order.

    No range is shorter than `grain`, so small jobs stay on the calling thread. The ranges depend only on the
    arguments and the thread count, which keeps sums reproducible. Uneven work wants several pieces per thread.
    """
    global _pool, _pool_size
    threads = _count or thread_count()
    pieces = min(threads * pieces_per_thread, size // grain) if threads > 1 else 1
    if pieces <= 1:
        return [work(0, size)]
    if _pool is None or _pool_size != threads:
        _pool, _pool_size = ThreadPoolExecutor(threads, "ellpack"), threads
    bounds = [size * piece // pieces for piece in range(pieces + 1)]
    return list(_pool.map(work, bounds[:-1], bounds[1:]))


def _forget_pool() -> None:
    global _pool
    _pool = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_pool)  # a forked child has the pool but none of its threads
