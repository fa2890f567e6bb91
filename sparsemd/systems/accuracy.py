"""The threshold that holds the forces to an error, which is measured against a tighter one."""

from __future__ import annotations

from dataclasses import dataclass

TIGHTER = 6  # the threshold of the forces that are measured against
_OWN_SHARE = 1.1  # the whole error over that difference, since a part of it is common to both
_ERROR_PER_THRESHOLD = 200  # eV/Å: a first guess, which leaves room in all but cold, gapless systems
_LOOSEST = 1e-3
_MOST_LOOSENING = 4  # of the first guess. Energies suffer too, also where no force shows it
_AIM, _HIGH = 0.55, 0.75  # shares of the goal: an error above the second is brought back to the first
# An error below this share loosens the threshold, by at most this factor. In a run that takes several measurements,
# since the error of a reacting box comes and goes by a factor of two.
_AT_THE_START, _IN_A_RUN = (0.15, 3.0), (0.45, 1.4)
_LARGEST_CHANGE = 30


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
        start = min(goal / _ERROR_PER_THRESHOLD, _LOOSEST)
        return cls(start, goal, start if force_error is None else min(_MOST_LOOSENING * start, _LOOSEST))

    def following(self, threshold: float, error: float, running: bool) -> float:
        """The threshold to go on with, after this error was measured. The error is about proportional to it."""
        low, most = _IN_A_RUN if running else _AT_THE_START
        if self.goal is None or low * self.goal <= error <= _HIGH * self.goal:
            return threshold
        change = max(1 / _LARGEST_CHANGE, _AIM * self.goal / max(error, 1e-100))
        return min(float(f"{threshold * min(change, most):.2g}"), self.loosest)


def error_from(difference: float) -> float:
    """The largest error of the forces, from their largest difference to those at the tighter threshold."""
    return _OWN_SHARE * difference
