"""Reasons to end a run early: a signal, or the time limit."""

from __future__ import annotations

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Self

if TYPE_CHECKING:
    from ellpack import Communicator

STOPPED = 75  # the exit status of a run that can be resumed
_SIGNALS = ("SIGTERM", "SIGINT", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGHUP")
_interruptible: list[Communicator] = []


class Stopped(Exception):
    """A signal has ended a calculation that has nothing to save yet. All ranks raise it together."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"Stopped by {reason} in the set-up.")
        self.reason = reason


class StopRequest:
    """Within its `with` block, the signals that ask for a stop are noted and do not end the process.

    An inner block shares the outer one's clock and signals, so a request during start-up is not lost.
    A second Ctrl-C, a second or more after the first, ends the process at once. `final` is for a process that exits
    after the block: the signals are then ignored, so that a late one cannot spoil the exit status.
    """

    _outermost: ClassVar[StopRequest | None] = None

    def __init__(self, final: bool = False) -> None:
        self._final = final
        self._started = time.monotonic()
        self._received: dict[int, float] = {}
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if (outer := StopRequest._outermost) is not None:
            self._started, self._received = outer._started, outer._received
        elif threading.current_thread() is threading.main_thread():
            StopRequest._outermost = self
            numbers = [signal.Signals[name] for name in _SIGNALS]
            if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:  # under nohup
                numbers.remove(signal.SIGHUP)
            self._handlers = {number: signal.signal(number, self._note) for number in numbers}
        return self

    def __exit__(self, *_: object) -> None:
        if StopRequest._outermost is self:
            StopRequest._outermost = None
            for number, handler in self._handlers.items():
                signal.signal(number, signal.SIG_IGN if self._final else handler or signal.SIG_DFL)

    def reason(self, time_limit: float | None = None) -> str:
        """Why this process should stop; empty if it should not."""
        if self._received:
            return signal.Signals(next(iter(self._received))).name
        if time_limit is not None and time.monotonic() - self._started >= time_limit:
            return f"the time limit of {time_limit:g} s"
        return ""

    def _note(self, number: int, _: object) -> None:
        first = self._received.setdefault(number, time.monotonic())
        if number == signal.SIGINT and time.monotonic() - first > 1:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)


@contextlib.contextmanager
def interruptible(comm: Communicator) -> Iterator[None]:
    """Within this block, `stop_if_asked` acts on the signals that a StopRequest has noted."""
    _interruptible.append(comm)
    try:
        yield
    finally:
        _interruptible.pop()


def stop_if_asked() -> None:
    """A place where a long calculation can be left. Collective within `interruptible`, and otherwise free."""
    if _interruptible:
        comm, request = _interruptible[-1], StopRequest._outermost
        reason = request.reason() if request else ""
        if comm.max(int(bool(reason))):
            raise Stopped(max(comm.allgather(reason)))
