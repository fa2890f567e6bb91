"""The peak memory of one piece of work, in a process that does several."""

from __future__ import annotations

import contextlib
import ctypes
import gc
import threading
from typing import Self

import psutil

_INTERVAL = 0.02  # seconds


class PeakMemory:
    """The largest resident size within a `with` block. The system's own peak never falls, so it is sampled."""

    def __init__(self) -> None:
        self.bytes = 0
        self._process = psutil.Process()
        self._finished = threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)

    def __enter__(self) -> Self:
        gc.collect()
        with contextlib.suppress(OSError, AttributeError):  # glibc keeps what earlier work has freed, unless asked
            ctypes.CDLL(None).malloc_trim(0)
        self._watcher.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._finished.set()
        self._watcher.join()

    def _watch(self) -> None:
        while True:
            finished = self._finished.wait(_INTERVAL)
            self.bytes = max(self.bytes, self._process.memory_info().rss)
            if finished:
                return
