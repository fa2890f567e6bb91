"""Compilation, memory, threads and the launcher: the inner tools of ellpack that sparsemd shares.

Every other module takes only ellpack's public names.
"""

from ellpack import arena, pages
from ellpack.arena import empty
from ellpack.comm import Later, new_world
from ellpack.jit import compiled
from ellpack.launcher import LauncherError, allowed_cores, launcher_rank
from ellpack.route import Numbering, Route, sent
from ellpack.simd import TILE
from ellpack.threads import core_share, map_ranges, thread_count

__all__ = [
    "TILE",
    "Later",
    "LauncherError",
    "Numbering",
    "Route",
    "allowed_cores",
    "compiled",
    "core_share",
    "empty",
    "launcher_rank",
    "map_ranges",
    "new_world",
    "release_memory",
    "sent",
    "thread_count",
]


def release_memory() -> None:
    """Give back what an earlier calculation has left for reuse. Within one it stays, even while no matrix is alive."""
    arena.release()
    pages.release()
