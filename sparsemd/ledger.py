"""Where the time goes, and how often the costly things happen."""

from __future__ import annotations

import time
from collections import defaultdict


class Ledger:
    """Sums by name. Time is booked as `seconds_<phase>` to the innermost phase, and to "other" outside any."""

    def __init__(self) -> None:
        self._sums: dict[str, float] = defaultdict(float)
        self._phases, self._since = ["seconds_other"], time.perf_counter()

    def count(self, name: str, amount: float = 1) -> None:
        self._sums[name] += amount

    def _book(self) -> None:
        now = time.perf_counter()
        self._sums[self._phases[-1]] += now - self._since
        self._since = now

    def phase(self, name: str) -> Ledger:
        """For a `with` statement, whose end ends the phase."""
        self._book()
        self._phases.append(f"seconds_{name}")
        return self

    def __enter__(self) -> None:
        return None

    def __exit__(self, *_: object) -> None:
        self._book()
        self._phases.pop()

    def take(self) -> dict[str, float]:
        """The sums since the last call, with the total time as `seconds`."""
        self._book()
        sums, self._sums = self._sums, defaultdict(float)
        sums["seconds"] = sum(value for name, value in sums.items() if name.startswith("seconds_"))
        return sums
