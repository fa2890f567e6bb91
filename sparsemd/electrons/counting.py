"""The electrons that an expansion holds, to a small fraction of one state in a box of any size.

Truncation moves every eigenvalue of W a little, and mostly one way, so in a large box Tr W is off by whole states. But
R = 1 − W² − Y would vanish without truncation, and W (1 − R)^-1/2 is free of it to the order of the series. Only the
diagonal of that is formed. Its first order is summed over the large tiles of W, in double precision. The rest is of
second order in the tiles that were dropped, and so small that a few random vectors estimate it well enough.
"""

from __future__ import annotations

import numpy as np

import ellpack
from ellpack import Matrix, Partition, Vector

from ..machine import TILE
from ..noise import uniform
from .expansion import Expansion
from .thresholds import Thresholds

_LARGE = 5  # far thresholds: the tiles of W at which R is formed
_SKIP = 0.01  # τ, for that


def _probes(rows: Partition, dtype: type) -> Matrix:
    """Eight vectors z of random signs, scaled so that the mean of z zᵀ, summed over them, is 1."""
    signs = uniform(0, rows.numbering.own, TILE) < 0.5
    mine, columns = np.indices(signs.shape).reshape(2, -1)
    entries = ellpack.Entries(rows.local.start + mine, columns, rows, Partition(TILE, rows.comm))
    return entries.assemble((2.0 * signs.ravel() - 1) / TILE**0.5, 0, dtype)


class Count:
    """Tr W of one expansion without its truncation, and the traces of Y, W Y and Y² that tell how it follows μ."""

    def __init__(self, expansion: Expansion, thresholds: Thresholds) -> None:
        self._w, self._y, self.orbitals = expansion.w, expansion.y, expansion.w.shape[0]
        self._diagonal = self._w.divided_diagonal()
        if expansion.soft is None or not expansion.soft.plentiful:
            self._diagonal = self._diagonal + _correction(self._w, self._y, thresholds)
        self._thermal: list[Vector] = []  # the diagonals of Y, W Y and Y²
        if (y := self._y) is not None:
            self._thermal = [y.divided_diagonal(), self._w.divided_row_dots(y), y.divided_row_dots(y)]
            y.row_norm_later()  # for the largest shift
        traces = [one.sum_later() for one in (self._diagonal, *self._thermal)]
        self.w, self.y, self.wy, self.yy = [trace() for trace in traces] + [0.0] * (4 - len(traces))

    def occupations(self, t: float) -> Vector:
        """The diagonal of X = (1 + W)/2 after the shift W + t Y − t² W Y + t³ (Y − Y²)."""
        if not self._thermal:
            return (1 + self._diagonal) / 2
        y, wy, yy = self._thermal
        return (1 + self._diagonal + (t + t**3) * y - t * t * wy - t**3 * yy) / 2


def _correction(w: Matrix, y: Matrix | None, thresholds: Thresholds) -> Vector:
    """The diagonal of W (R/2 + 3 R²/8): exact on the large tiles of W, and the small rest from probes."""
    large, exact = w.truncated(_LARGE * thresholds.far, copy=False), w.astype(np.float64)
    thermal = [] if y is None else [(-1.0, y)]
    threshold = _SKIP * thresholds.density
    defect = exact.multiply(exact, scale=-1, plus=thermal, shift=1, symmetric=True, pattern=large, threshold=threshold)
    first = large.divided_row_dots(defect) / 2
    del exact, defect
    z = _probes(w.rows, w.dtype.type)
    wz = w.multiply(z, threshold=0)
    terms = [(1.0, z)] + ([] if y is None else [(-1.0, y.multiply(z, threshold=0))])
    rz = w.multiply(wz, scale=-1, plus=terms, threshold=0)
    rest = large.multiply(z, scale=-0.5, plus=[(0.5, wz)], threshold=0)
    return first + rz.divided_row_dots(w.multiply(rz, scale=3 / 8, plus=[(1, rest)], threshold=0))
