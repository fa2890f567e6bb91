"""Atoms in space, as the physics sees them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Structure:
    """Atoms in the user's order. Positions may lie anywhere, also far outside the cell."""

    numbers: np.ndarray  # (atoms,)
    positions: np.ndarray  # (atoms, 3), Å
    cell: np.ndarray | None  # (3, 3), rows are the cell vectors; None for a cluster

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def volume(self) -> float:
        """Å³; NaN for a cluster."""
        return float("nan") if self.cell is None else abs(float(np.linalg.det(self.cell)))
