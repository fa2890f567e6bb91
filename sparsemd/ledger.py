"""Where the time goes, and how often the costly things happen."""

from __future__ import annotations

import contextlib
import time
from collections import defaultdict
from collections.abc import Iterator


class Ledger:
    """Sums by name. Time is booked as `seconds_<phase>` to the innermost phase, and to "other" outside any."""

    def __init__(self) -> None:
        self._sums: dict[str, float] = defaultdict(float)
        self._phase, self._since = "other", time.perf_counter()

    def count(self, name: str, amount: float = 1) -> None:
        self._sums[name] += amount

    def _switch(self, phase: str) -> str:
        now, previous = time.perf_counter(), self._phase
        self._sums[f"seconds_{previous}"] += now - self._since
        self._phase, self._since = phase, now
        return previous

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        outer = self._switch(name)
        try:
            yield
        finally:
            self._switch(outer)

    def take(self) -> dict[str, float]:
        """The sums since the last call, with the total time as `seconds`."""
        self._switch(self._phase)
        sums, self._sums = self._sums, defaultdict(float)
        sums["seconds"] = sum(value for name, value in sums.items() if name.startswith("seconds_"))
        return sums
