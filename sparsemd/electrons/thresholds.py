"""The truncation and precision of each matrix, by its role. All follow from the user's one threshold."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Thresholds:
    density: float  # the user's threshold, which applies to the occupation matrix

    @property
    def dtype(self) -> type:
        """Single precision wherever its rounding is well below the truncation."""
        return np.float32 if self.density >= 5e-7 else np.float64

    def level_dtype(self, levels: int) -> type:
        """Each level doubles the rounding of those before it, so many of them need double precision sooner."""
        return self.dtype if 6e-8 * 2**levels < 4 * self.density else np.float64

    @property
    def entry_bytes(self) -> int:
        return np.dtype(self.dtype).itemsize

    @property
    def tolerance(self) -> float:
        """What iterations converge to."""
        return max(self.density, 1e-14)

    @property
    def overlap(self) -> float:
        """For S and Z, whose errors reach the energy at first order, and whose products are cheap."""
        return self.density / 2

    @property
    def hamiltonian(self) -> float:
        """eV."""
        return 4 * self.density

    def level(self, levels_to_go: int) -> float:
        """Each level that follows can double an error. Scaling by the root of that is the best bargain."""
        return self.density / 2 ** (1 + levels_to_go / 2)

    @property
    def final(self) -> float:
        """For the last products on the way to D, whose errors no further level purifies."""
        return self.density / 5

    @property
    def response(self) -> float:
        """For a perturbation scaled to 1. The kernel needs only 10 %."""
        return self.density**0.5

    @property
    def stored(self) -> float:
        """For the levels that are kept for the response, and for the rough start of an inverse."""
        return 0.3 * self.density**0.5

    @property
    def closing(self) -> float:
        """The size of Y = 1 − W² from which a series ends the expansion. The response errs by about a tenth of it."""
        return min(0.4, max(120 * self.density**0.5, self.tolerance ** (1 / 3)))

    @property
    def count(self) -> float:
        """The states by which the electron count may be off, in a box of any size."""
        return min(max(3 * self.density, 1e-12), 1e-3)
