"""Which solver is the faster. The estimate counts work and reads no clock, so a run always chooses alike."""

from __future__ import annotations

AMBIGUOUS_ORBITALS = (400, 6000)  # below, diagonalisation always wins; above, it is too slow to be worth a trial


def sparse_is_faster(orbitals: int, cost: float, threshold: float, ranks: int) -> bool:
    """Compare a step's time in seconds on one core of scaling_runs/crossover.py. `cost` is that of a trial density."""
    dense = 3.0e-10 * orbitals**3 + 4e-8 * orbitals**2
    sparse = 0.012 + (1 if threshold >= 5e-7 else 2) * 1e-8 * cost / ranks
    return sparse < dense
