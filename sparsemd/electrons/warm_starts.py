"""What the Newton-Schulz iterations of one geometry leave for the next."""

from __future__ import annotations

import ellpack
from ellpack import Matrix


def _extrapolated(newer: Matrix, older: Matrix | None = None) -> Matrix:
    return newer if older is None else ellpack.combine([(2, newer), (-1, older)])


class WarmStarts:
    """Starts are extrapolated from two geometries.

    The last one's alone would lag. Truncation drops small corrections, so the lag would survive and act as friction.
    """

    def __init__(self, channels: int) -> None:
        self.factors: list[Matrix] = []  # Z of the last two geometries, the newer first
        self.levels = 0  # m of the expansions that the inverses belong to
        self.inverses: list[list[Matrix]] = [[] for _ in range(channels)]  # T by channel and level
        self._older_inverses: list[list[Matrix]] = [[] for _ in range(channels)]

    def change_levels(self, levels: int) -> None:
        self.levels = levels
        self.inverses, self._older_inverses = [[] for _ in self.inverses], [[] for _ in self.inverses]

    def advance(self) -> Matrix | None:
        """Move the inverses on to the next geometry, and return the start for its Z."""
        for channel, (newer, older) in enumerate(zip(self.inverses, self._older_inverses, strict=True)):
            self.inverses[channel] = [*map(_extrapolated, newer, older), *newer[len(older) :]]
            self._older_inverses[channel] = newer
        start = _extrapolated(*self.factors) if self.factors else None
        del self.factors[1:]
        return start
