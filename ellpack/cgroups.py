"""The limits that a batch system or a container sets through Linux's control groups, of version 1 or 2."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# The limit, the usage, and the prefix of the statistics that include the groups below: in version 2, and in version 1.
_MEMORY_FILES = (("memory.max", "memory.current", ""), ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"))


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


def _page_cache(folder: Path, prefix: str) -> int:
    """Bytes of files that the group has read or written. The kernel drops them when the memory is needed."""
    with contextlib.suppress(OSError, ValueError):
        statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        return sum(int(statistics.get(prefix + name, 0)) for name in ("active_file", "inactive_file"))
    return 0


def memory_left() -> float:
    """Bytes that the tightest limit still allows; infinite without one."""
    left = math.inf
    for folder in _folders("memory"):
        for limit_file, usage_file, prefix in _MEMORY_FILES:
            for limit in _numbers(folder, limit_file):
                used = sum(_numbers(folder, usage_file)) - _page_cache(folder, prefix)
                left = min(left, limit - max(used, 0))
    return max(left, 0)


def core_quota() -> float:
    """How many cores' time the group may use; infinite without a limit."""
    pairs = [
        _numbers(folder, "cpu.max") or _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        for folder in _folders("cpu")
    ]
    return min((pair[0] / pair[1] for pair in pairs if len(pair) == 2), default=math.inf)
