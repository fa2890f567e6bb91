"""Atoms in space, as the physics sees them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

RUN_CHARGES = "sparsemd_charges"  # the array of ASE's atoms in which those from a run file keep their charges


@dataclass(frozen=True)
class Structure:
    """All atoms in the user's order, or some of them. Positions may lie anywhere, also far outside the cell."""

    numbers: np.ndarray  # (atoms,)
    positions: np.ndarray  # (atoms, 3), Å
    cell: np.ndarray | None  # (3, 3), rows are the cell vectors; None for a cluster

    def __len__(self) -> int:
        return len(self.numbers)

    def subset(self, atoms: np.ndarray) -> Structure:
        return Structure(self.numbers[atoms], self.positions[atoms], self.cell)

    @property
    def volume(self) -> float:
        """Å³; NaN for a cluster."""
        if self.cell is None:
            return float("nan")
        (a, b, c), (d, e, f), (g, h, i) = self.cell.tolist()
        return abs(float(a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g)))
