"""The limits that a batch system or a container sets through Linux's control groups, of version 1 or 2."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _folders(controller: str) -> Iterator[Path]:
    """Of this process's group and all above it. A container may see only the top one, which is then its own."""
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                top, group = _MOUNT / controller if controllers else _MOUNT, Path(name.lstrip("/"))
                yield from (top / each for each in (group, *group.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """Those in the files `names`; none if a file is missing, or says "max" or -1 for no limit."""
    with contextlib.suppress(OSError, ValueError):
        numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
        if min(numbers) > 0:
            return numbers
    return []


def memory_limit() -> float:
    """Bytes; infinite without a limit."""
    names = ("memory.max", "memory.limit_in_bytes")
    limits = [limit for folder in _folders("memory") for name in names for limit in _numbers(folder, name)]
    return min(limits, default=math.inf)


def core_quota() -> float:
    """How many cores' time the group may use; infinite without a limit."""
    pairs = [
        _numbers(folder, "cpu.max") or _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        for folder in _folders("cpu")
    ]
    return min((pair[0] / pair[1] for pair in pairs if len(pair) == 2), default=math.inf)
