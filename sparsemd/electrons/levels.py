"""How many levels the Fermi expansion takes."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

from .entropy import ENTROPY_LEVELS
from .thresholds import Thresholds

_LARGEST_ERROR = 3  # of the expansion itself, in τ: about what truncation adds to it
_LARGEST_START = 8  # |W₀|, beyond which the first inverse loses too many digits
_MARGIN = 1.3  # by which the spectrum must narrow before a level is given up, so that the number does not flicker


def first_gain(levels: int, thresholds: Thresholds) -> float:
    """By which W₀ is divided, and the first level's result multiplied.

    At 1, as in the thesis, the error of X is 0.1/4^m. At √(3/4) the first level is the Padé approximant u/(1 + u²/3)
    of tanh u, and the error is 0.46/16^m; but far states take a little longer to converge.
    """
    return 1.0 if 0.1 / 4**levels < _LARGEST_ERROR * thresholds.tolerance else 0.75**0.5


def levels_needed(reach: float, thermal_energy: float, thresholds: Thresholds) -> int:
    """The least m for a spectrum within `reach` of μ. More are not safer: each doubles the first level's errors."""
    tolerance, farthest = thresholds.tolerance, reach / thermal_energy

    def enough(m: int) -> bool:
        accurate = 0.46 / 16**m < _LARGEST_ERROR * tolerance
        # W and 1/W lead to the same W', so the farthest state ends like one at this many kT from μ.
        folded = 4 ** (m + 1) * first_gain(m, thresholds) ** 2 / farthest
        return accurate and folded > math.log(10 / tolerance) and farthest / 2 ** (m + 1) < _LARGEST_START

    return next(filter(enough, itertools.count(ENTROPY_LEVELS)))


@dataclass
class Depths:
    """All that one expansion leaves for the next. The fields' names are keys of a checkpoint."""

    levels: int = 0  # m
    taken: int = 0  # the levels before a gap closed the expansion, which decide the thresholds

    def adapt(self, reach: float, thermal_energy: float, thresholds: Thresholds, least: int) -> None:
        enough, ample = (max(least, levels_needed(room * reach, thermal_energy, thresholds)) for room in (1, _MARGIN))
        if not enough <= self.levels <= ample:
            self.levels = self.taken = enough
