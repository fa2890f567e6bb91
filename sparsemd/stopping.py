"""Signals and the time limit: a calculation stops where it can go on from, and other work ends without a trace."""

from __future__ import annotations

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Self

if TYPE_CHECKING:
    from ellpack import Communicator

STOPPED = 75  # the exit status of a run that can be resumed
_SIGNALS = ("SIGTERM", "SIGINT", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGHUP")
_interruptible: list[Communicator] = []
_clean_ups: list[Callable[[], object]] = []


class Stopped(BaseException):
    """A signal has ended a calculation that has nothing to save yet. All ranks raise it together.

    Like KeyboardInterrupt it is no Exception, so it gets out of the compiler too.
    """

    def __init__(self, reason: str) -> None:
        super().__init__(f"Stopped by {reason} in the set-up.")
        self.reason = reason


class StoppedAlone(BaseException):
    """The same on the first of several ranks, while it compiled. No collective call may follow."""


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
            _end_process(number)


def _end_process(number: int, _: object = None) -> None:
    for clean_up in _clean_ups[::-1]:
        clean_up()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


@contextlib.contextmanager
def _handling(numbers: Iterable[int], handler: Callable[[int, Any], object]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                stack.callback(signal.signal, number, signal.signal(number, handler) or signal.SIG_DFL)
        yield


@contextlib.contextmanager
def cleaning_up(clean_up: Callable[[], object]) -> Iterator[None]:
    """Call `clean_up` at the end of the block, or before a signal ends the process within it.

    The handler calls it and raises nothing, since h5py and numba may swallow an exception from a handler.
    """
    numbers = [signal.Signals[name] for name in _SIGNALS]
    with _handling([number for number in numbers if signal.getsignal(number) == signal.SIG_DFL], _end_process):
        _clean_ups.append(clean_up)
        try:
            yield
        finally:
            clean_up()
            _clean_ups.remove(clean_up)


@contextlib.contextmanager
def undisturbed() -> Iterator[None]:
    """Signals wait for the end of this block."""
    waiting: list[int] = []
    try:
        with _handling([signal.Signals[name] for name in _SIGNALS], lambda number, _: waiting.append(number)):
            yield
    finally:
        for number in waiting:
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


def stop_compiling_if_asked() -> None:
    """The same within the compiler, where the ranks cannot meet. The first decides, since it has files to close."""
    request = StopRequest._outermost
    if _interruptible and _interruptible[-1].rank == 0 and request and (reason := request.reason()):
        raise Stopped(reason) if _interruptible[-1].size == 1 else StoppedAlone(f"Stopped by {reason} in the set-up.")
