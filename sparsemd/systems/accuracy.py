"""The threshold that holds the forces to an error, which is measured against a tighter one."""

from __future__ import annotations

import math
from dataclasses import dataclass

TIGHTER = 6  # the threshold of the forces that are measured against
_OWN_SHARE = 1.1  # the whole error over that difference, since a part of it is common to both
_SCATTER = 1.4  # where rounding sets the error, the next density matrix can have 1.8 times as much
_ERROR_PER_THRESHOLD = 200  # eV/Å: a first guess, which leaves room in all but cold, gapless systems
_LOOSEST = 1e-3
_MOST_LOOSENING = 4  # of the first guess. Energies suffer too, also where no force shows it
# Shares of the goal: an error above the second is brought back to the first. Self-consistency can add 45 % to it.
_AIM, _HIGH = 0.5, 0.65
# The error of a reacting box comes and goes by a factor of two, so a threshold is loosened with care: back toward the
# first guess while the error is below the first share, and beyond that only below the second, to twice as much.
_RECOVERED, _LOW, _RECOVERY = 0.35, 0.15, 1.3
_LARGEST_CHANGE = 30


def _tidy(threshold: float) -> float:
    """With two digits, as it is shown, and no looser than any may be."""
    return min(float(f"{threshold:.2g}"), _LOOSEST)


@dataclass(frozen=True)
class Accuracy:
    """Without a `goal`, in eV/Å, the threshold stays as it is at the `start`."""

    start: float
    goal: float | None = None
    loosest: float = 0.0

    @classmethod
    def chosen(cls, threshold: float | None, force_error: float | None, default_error: float) -> Accuracy:
        """By default the threshold is never loosened, since the conservation of energy is known only there."""
        if threshold is not None:
            return cls(threshold)
        goal = force_error or default_error
        start = _tidy(goal / _ERROR_PER_THRESHOLD)
        return cls(start, goal, start if force_error is None else _tidy(_MOST_LOOSENING * start))

    def for_coulomb(self, sparse: bool) -> float:
        """The force error of the Coulomb sums. It follows the first threshold alone, so that the mesh can stay."""
        matched = min(max(10 * self.start, 1e-9), 1e-3)
        if sparse and self.start:
            return matched
        return min(1e-5, matched) if self.goal else 1e-5

    def following(self, threshold: float, error: float, running: bool) -> float:
        """The threshold to go on with, after this error was measured. The error is about proportional to it."""
        share = error / self.goal if self.goal else _AIM
        if share > _HIGH:
            chosen = threshold * max(1 / _LARGEST_CHANGE, _AIM / share)
        elif share < _LOW:
            chosen = min(2 * threshold, self.loosest)
        elif share < _RECOVERED and running and threshold < self.start:
            chosen = min(threshold * min(_RECOVERY, _AIM / share), self.start)
        else:
            return threshold
        return threshold if math.isclose(chosen, threshold) else _tidy(chosen)


def error_from(difference: float, rounded: bool) -> float:
    """The largest error of the forces, from their largest difference to those at the tighter threshold."""
    return _OWN_SHARE * (_SCATTER if rounded else 1) * difference
