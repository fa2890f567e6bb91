"""Standard error: notes, warnings, and a run's progress."""

from __future__ import annotations

import contextlib
import datetime
import logging
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from ..machine import watching_compilation
from ..stopping import stop_compiling_if_asked

_LOG = logging.getLogger("sparsemd")
COMPILING = "Compiling the inner loops for this computer. That can take a minute, and is kept for later runs."
_LONGEST_SILENCE = 60.0  # seconds between progress lines in a batch log


class _Handler(logging.Handler):
    """Writes above the progress bar. A log that cannot be written does not end the run."""

    def emit(self, record: logging.LogRecord) -> None:
        text = ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()
        with contextlib.suppress(OSError):
            if "tqdm" in sys.modules:
                sys.modules["tqdm"].tqdm.write(text, sys.stderr)
            else:
                print(text, file=sys.stderr, flush=True)


@contextlib.contextmanager
def logging_to_terminal(level: int) -> Iterator[None]:
    """Show the program's log from `level` up."""
    handler, previous = _Handler(), _LOG.level
    _LOG.addHandler(handler)
    _LOG.setLevel(level)
    try:
        yield
    finally:
        _LOG.removeHandler(handler)
        _LOG.setLevel(previous)


@contextlib.contextmanager
def hushed() -> Iterator[None]:
    """For a rehearsal of work that will speak for itself later."""

    def drop(_: logging.LogRecord) -> bool:
        return False

    _LOG.addFilter(drop)
    try:
        yield
    finally:
        _LOG.removeFilter(drop)


@contextlib.contextmanager
def telling_of_compilation() -> Iterator[None]:
    """Say once that code is being compiled, if any is, and let a signal stop that."""
    told = threading.Lock()  # is never released

    def watch() -> None:
        if told.acquire(blocking=False):
            _LOG.getChild("compiler").info(COMPILING)  # past `hushed`
        stop_compiling_if_asked()

    with watching_compilation(watch):
        yield


class Progress:
    """A bar on a terminal; in a batch log, plain lines that come less and less often, down to one a minute."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._first: tuple[float, int] | None = None  # wall time and step
        self._due = 0.0

    def __call__(self, row: dict[str, float], total: int) -> None:
        """Show a step that has just been computed. After the guard has gone back, steps come again."""
        now, step = time.monotonic(), int(row["step"])
        if self._first is None:
            self._first = (now, step)
            if sys.stderr.isatty():
                from tqdm import tqdm

                self._bar = tqdm(total=total, initial=step, unit="step", dynamic_ncols=True, leave=False, miniters=0)
        if now < self._due and step < total:
            return
        state = f"{row['temperature']:.0f} K, {row['conserved_energy']:.4f} eV, residual {row['residual']:.1e}"
        if self._bar is not None:
            self._bar.set_postfix_str(state, refresh=False)
            self._bar.update(step - self._bar.n)
            self._due = now + 0.1
            return
        elapsed, done = now - self._first[0], step - self._first[1]
        line = f"step {step}/{total}, {row['time']:.2f} fs: {state}, kernel rank {row['kernel_rank']:.0f}"
        if done > 0 and step < total:
            left = datetime.timedelta(seconds=round(elapsed / done * (total - step)))
            line += f", {elapsed / done:.3g} s/step, {left} left"
        _LOG.info(line)
        self._due = now + min(max(2.0, elapsed / 2), _LONGEST_SILENCE)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
