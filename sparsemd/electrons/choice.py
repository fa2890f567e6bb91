"""Which solver is the faster. The estimate counts work and reads no clock, so a run always chooses alike."""

from __future__ import annotations

from .interface import Filling
from .thresholds import Thresholds

AMBIGUOUS_ORBITALS = (240, 6000)  # below, diagonalisation always wins; above, it is too slow to be worth a trial


def sparse_is_faster(orbitals: int, filling: Filling, cost: float, threshold: float, ranks: int) -> bool:
    """Compare fits to a step's milliseconds in scaling_runs/crossover.py. `cost` is that of a trial density."""
    dense = 4 + filling.channels * (1.2e-4 * orbitals**2 + 3e-7 * orbitals**3)
    sparse = 12 * filling.channels + 1.5e-5 * Thresholds(threshold).entry_bytes * cost / ranks**0.7
    return sparse < dense
