"""The truncation and precision of each matrix, by its role. All follow from the user's one threshold."""

from __future__ import annotations

import os
from dataclasses import dataclass

import numpy as np


def K(name, default):
    return float(os.environ.get("K_" + name, default))


@dataclass(frozen=True)
class Thresholds:
    density: float  # the user's threshold, which applies to the last level of the expansion

    @property
    def dtype(self) -> type:
        """Single precision wherever its rounding is well below the truncation."""
        return np.float32 if self.density >= 5e-7 else np.float64

    @property
    def tolerance(self) -> float:
        """What iterations converge to."""
        return max(self.density, 1e-14)

    @property
    def overlap(self) -> float:
        """For S and Z, whose errors reach the energy at first order, and whose products are cheap."""
        return self.density * K("Z", 0.25)

    @property
    def hamiltonian(self) -> float:
        """eV."""
        return self.density * K("H", 2)

    def level(self, levels_to_go: int) -> float:
        """Each level that follows can double an error."""
        return self.density * K("L0", 1) * 2 ** (-K("L", 0.5) * levels_to_go)

    @property
    def response(self) -> float:
        """For a perturbation scaled to 1. The kernel needs only 10 %."""
        return K("R", 1) * self.density**0.5

    @property
    def stored(self) -> float:
        """For the levels that are kept for the response and as the next start."""
        return K("S", 0.3) * self.density**0.5

    def count_noise(self, orbitals: int) -> float:
        """How far truncation and rounding can move a trace."""
        return orbitals * (0.1 * self.tolerance + float(np.finfo(self.dtype).eps) / 2)
