"""The resident memory of this process: now, at its peak, and at the peak of one piece of work."""

from __future__ import annotations

import contextlib
import gc
import resource
import sys
import threading
from pathlib import Path
from typing import Self

from ..machine import release_memory

_INTERVAL = 0.02  # seconds


def resident_bytes() -> int:
    import psutil  # a run needs only the peak, and starts sooner without

    return psutil.Process().memory_info().rss


def peak_bytes() -> int:
    """Since the process began. On Linux getrusage would also count the program that started this one."""
    with contextlib.suppress(OSError, IndexError):
        return 1024 * int(Path("/proc/self/status").read_bytes().partition(b"VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


class PeakMemory:
    """The largest resident size within a `with` block. The system's own peak never falls, so it is sampled."""

    def __init__(self) -> None:
        self.bytes = 0
        self._finished = threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)

    def __enter__(self) -> Self:
        gc.collect()
        release_memory()
        self._watcher.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._finished.set()
        self._watcher.join()

    def _watch(self) -> None:
        while True:
            finished = self._finished.wait(_INTERVAL)
            self.bytes = max(self.bytes, resident_bytes())
            if finished:
                return
