"""Compilation, memory, threads and the launcher: the inner tools of ellpack that sparsemd shares.

Every other module takes only ellpack's public names.
"""

import contextlib
import ctypes

from ellpack import arena, pages
from ellpack.arena import empty
from ellpack.cgroups import memory_left
from ellpack.comm import Later, new_world
from ellpack.jit import compiled, inlined, watching_compilation
from ellpack.launcher import LauncherError, all_arrive, allowed_cores, launcher_rank, started_ranks, stay_alone
from ellpack.route import Numbering, Route, sent
from ellpack.simd import TILE
from ellpack.threads import core_share, default_threads, map_ranges, requested_threads, swap_threads, thread_count

__all__ = [
    "TILE",
    "Later",
    "LauncherError",
    "Numbering",
    "Route",
    "all_arrive",
    "allowed_cores",
    "compiled",
    "core_share",
    "default_threads",
    "empty",
    "inlined",
    "launcher_rank",
    "map_ranges",
    "memory_left",
    "new_world",
    "release_memory",
    "requested_threads",
    "sent",
    "started_ranks",
    "stay_alone",
    "swap_threads",
    "thread_count",
    "watching_compilation",
]


def release_memory() -> None:
    """Give back what is kept for reuse, which otherwise stays even while no matrix is alive."""
    arena.release()
    pages.release()
    with contextlib.suppress(OSError, AttributeError):  # glibc keeps what was freed, unless asked
        ctypes.CDLL(None).malloc_trim(0)
