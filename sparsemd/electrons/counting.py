"""The electrons that an expansion holds, to a small fraction of one state in a box of any size.

Truncation moves every eigenvalue of W a little, and mostly one way, so in a large box Tr W is off by whole states. But
R = 1 − W² − Y would vanish without truncation, and W (1 − R)^-1/2 is free of it to the order of the series. Only the
diagonal of that is formed, in double precision.
"""

from __future__ import annotations

import numpy as np

import ellpack
from ellpack import Matrix

from .expansion import Expansion
from .thresholds import Thresholds

_QUICK_ERROR = 20  # τ² for each orbital: what the first order on the large tiles leaves, in liquid nitromethane
_LARGEST_QUICK_ERROR = 2e-3  # states; beyond, the count takes all tiles and the second order


class Count:
    """Tr W of one expansion without its truncation, and the traces of Y, W Y and Y² that tell how it follows μ."""

    def __init__(self, expansion: Expansion, thresholds: Thresholds) -> None:
        self.orbitals, root = expansion.w.shape[0], expansion.root
        thorough = _QUICK_ERROR * thresholds.density**2 * self.orbitals > _LARGEST_QUICK_ERROR
        self._w = w = expansion.w.astype(np.float64)
        pattern = None if thorough else _large_tiles(expansion)
        screen = thresholds.density / (1000 if thorough else 100)
        self._y: Matrix | None = None
        self.y = self.wy = self.yy = 0.0
        if root is not None:  # thermal tails far below the threshold still add up
            y = root.multiply(root, symmetric=True, pattern=pattern, threshold=screen / 100)
            self._y = y = y.astype(np.float64)
            self.y, self.wy, self.yy = y.trace(), w.dot(y), y.dot(y)
        thermal = [] if self._y is None else [(-0.5, self._y)]
        self._series = w.multiply(  # R/2
            w, scale=-0.5, plus=thermal, shift=0.5, symmetric=True, pattern=pattern, threshold=screen / 2
        )
        if thorough:
            half = self._series
            self._series = half.multiply(half, scale=1.5, plus=[(1, half)], symmetric=True, pattern=w)
        self.w = w.trace() + w.dot(self._series)

    def occupations(self, t: float) -> np.ndarray:
        """The diagonal of X = (1 + W)/2 after the shift W + t Y − t² W Y + t³ (Y − Y²)."""
        y, shift = self._y, [] if self._y is None else [(-t * t, self._y)]
        diagonal = self._w.row_dots(ellpack.combine([(1, self._series), *shift], 1, threshold=0))
        if y is not None:
            diagonal += y.row_dots(ellpack.combine([(-(t**3), y)], t + t**3, threshold=0))
        return (1 + diagonal) / 2


def _large_tiles(expansion: Expansion) -> Matrix:
    """Has a tile wherever W or Y is large. A half-filled state adds nothing to W, but does to the last T."""
    if expansion.y is None:
        return expansion.rough
    return ellpack.combine([(1, expansion.rough), (np.pi, expansion.levels[-1].inverse)], threshold=0)
