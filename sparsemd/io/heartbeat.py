"""A sign of life in a file, which goes on while a long call, such as a diagonalisation, holds the GIL.

No thread of the writer can give that, so a small process does: this file as a script, on the standard library alone.
"""

import contextlib
import os
import select
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable

DIGITS = 12


def _beat(descriptor: int, offset: int, ended: Callable[[], bool]) -> None:
    while not ended():
        with contextlib.suppress(OSError):
            os.pwrite(descriptor, b"%0*d" % (DIGITS, time.monotonic_ns() // 1000 % 10**DIGITS), offset)
            os.fsync(descriptor)  # other nodes must see it


class Heartbeat:
    """Changes the DIGITS digits at `offset` of an open file every so many seconds, until `stop` or this process's end.

    Where its process cannot be started, or is killed, a thread stands in.
    """

    def __init__(self, descriptor: int, offset: int, seconds: float) -> None:
        self._stopped = threading.Event()
        self._process: subprocess.Popen[bytes] | None = None
        if sys.executable and not getattr(sys, "frozen", False):
            with contextlib.suppress(OSError):
                self._process = subprocess.Popen(
                    [sys.executable, "-I", "-S", __file__, *map(str, (descriptor, offset, seconds, os.getpid()))],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    pass_fds=[descriptor],
                )
        self._thread = threading.Thread(target=self._stand_in, args=(descriptor, offset, seconds), daemon=True)
        self._thread.start()

    def _stand_in(self, descriptor: int, offset: int, seconds: float) -> None:
        with self._process or contextlib.nullcontext():
            if self._process is not None:
                self._process.wait()
        _beat(descriptor, offset, lambda: self._stopped.wait(seconds))

    def stop(self) -> None:
        self._stopped.set()
        if self._process is not None:
            self._process.kill()
        self._thread.join()


def _serve(descriptor: int, offset: int, seconds: float, writer: int) -> None:
    """The writer's death closes standard input, unless a fork of it lives on; and it gives this one another parent."""
    signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())  # a batch system signals all processes of a job
    _beat(descriptor, offset, lambda: bool(select.select([0], [], [], seconds)[0]) or os.getppid() != writer)


if __name__ == "__main__":
    _serve(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]), int(sys.argv[4]))
