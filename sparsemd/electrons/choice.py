"""Which solver is the faster. The estimate counts work and reads no clock, so a run always chooses alike."""

from __future__ import annotations

import numpy as np

from ellpack import Matrix

AMBIGUOUS_ORBITALS = (240, 6000)  # below, diagonalisation always wins; above, it is too slow to be worth a trial
_BINS = 6  # of the tiles' norms


class DenseIsFaster(Exception):
    """Ends a trial of the sparse solver. All ranks raise it together."""


def _tile_products(w: Matrix) -> float:
    """In W², without those that are skipped: a tile meets only the tiles whose norm is above threshold/its own."""
    edges = np.geomspace(1, w.threshold, _BINS + 1)[1:]
    above = np.array([w.truncated(edge).row_tiles() for edge in edges], float)
    return float(np.vdot(np.diff(above, axis=0, prepend=0), above[::-1]))


class Race:
    """The milliseconds of a step on either solver, by fits to scaling_runs/crossover.py and solvers.py.

    The sparse side grows with each level of a trial expansion, which ends as soon as it has lost.
    """

    def __init__(self, orbitals: int, channels: int, ranks: int) -> None:
        self._dense = 5 + channels * (1.2e-4 * orbitals**2 + 5.5e-7 * orbitals**3)
        self._sparse, self._ranks = 20.0 * channels, ranks

    def add_level(self, w: Matrix, more: int) -> None:
        """Count the level that starts from this W. At least `more` will follow, and none costs less."""
        cost = 3 + 6e-5 * w.dtype.itemsize**0.5 * _tile_products(w) / self._ranks**0.7
        self._sparse += cost
        if self._sparse + more * cost > self._dense:
            raise DenseIsFaster
