"""The truncation and precision of each matrix, by its role. All follow from one threshold τ.

A product is cut in two ways. A pair of tiles that is skipped changes a near tile at first order, so pairs are skipped
from about τ down. A far tile that is left out comes back to the near ones, which are all that forces need, only at
second order. So beyond a pattern of near tiles, a tile is formed only if a term of it has the much larger size `far`.

The factors below minimise the work at a given error of forces and energy, in water and in reacting
nitromethane together. They were found by changing each in turn. That takes large boxes, and the worst frames of a long
run: the largest errors come from rare far tiles and compressed bonds, of which a small box or a first frame has none.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np

from ellpack import Matrix

_USUAL, _USUAL_GAIN = 1e-5, 27  # the τ, and the gain of all levels, at which the factors were found
_LARGEST_DROP = 0.02  # more would move the spectrum of Y out of the bounds that its inverse relies on
_OVERSTATED = 5  # thresholds. Norms overstate a product, so a tile with no larger term is not worth forming
# The size below which pairs are skipped, in τ; and that of a term that forms a tile beyond the pattern, in `far`.
_ROLES = {
    "dual": (0.5, 0.3),  # S Z, for the rough Z
    "metric": (0.4, 0.33),  # δ = 1 − Zᵀ S Z
    "series": (0.12, 0.11),  # (1 − δ)^-1/2
    "factor": (0.2, 0.8),  # Z
    "right": (8.0, 1.5),  # H Z, in eV
    "hamiltonian": (2.0, 2.1),  # Zᵀ H Z, in eV
    "first square": (6.0, 2.8),  # Y of a level. In the first, W is up to 32
    "first residual": (3.0, 1.2),  # W − (1 − κ Y) V
    "first result": (0.22, 0.5),  # W'
    "middle square": (0.7, 0.9),
    "middle residual": (0.5, 0.55),
    "middle result": (0.6, 1.0),
    "last square": (0.22, 1.7),
    "last residual": (0.27, 7.0),
    "last result": (0.15, 1.5),
    "closing": (0.3, 0.5),  # the series in Y that ends a gapped expansion
    "sign": (0.2, 2.0),  # W after it
    "excess": (0.5, 1.2),  # T − 1 of the last level
    "soft": (0.1, 0.1),  # the final 1 − W²
    "half": (0.05, 5.0),  # X Zᵀ
    "populations": (1.5, 6.0),  # S Z
    "weighted half": (5.0, 7.0),  # Z H, in eV
}
# With a wide gap no state amplifies what a product loses.
_ROLES_WITH_GAP = _ROLES | {
    "dual": (0.5, 1.05),
    "metric": (0.4, 1.155),
    "series": (0.12, 0.22),
    "right": (8.0, 10.0),
    "hamiltonian": (2.0, 17.5),
    "first square": (12.0, 16.0),
    "first residual": (3.0, 6.9),
    "first result": (0.22, 2.16),
    "middle square": (0.7, 3.6),
    "middle residual": (1.0, 1.375),
    "middle result": (0.6, 1.5),
    "weighted half": (5.0, 26.0),
}
# By the stage of a level, in `rough` thresholds: those of T's residual, of T and of V, and the residual to reach.
# In the first, T's error couples the states near μ to those of a compressed bond, which lie up to 200 eV above.
_ROUGHNESS = {"first": (0.1, 1.1, 2.7, 2.0), "middle": (0.45, 0.6, 1.4, 1.0), "last": (0.15, 0.4, 0.45, 1.0)}
_ROUGHNESS_WITH_GAP = _ROUGHNESS | {"first": (0.25, 2.2, 2.7, 2.0), "middle": (0.45, 1.2, 1.4, 1.0)}


class Cut(TypedDict):
    """How a product is truncated, as keywords of `multiply`."""

    threshold: float
    pattern: Matrix | None
    beyond: float


def roughly(threshold: float) -> Cut:
    """A cut without a pattern."""
    return {"threshold": threshold, "pattern": None, "beyond": _OVERSTATED * threshold}


@dataclass(frozen=True)
class Thresholds:
    density: float  # τ
    reference: bool = False  # for what is only compared with: it has no response, and may be rounded more
    wide_gap: bool = False

    @property
    def fine(self) -> bool:
        """Whether errors count that do not follow τ: the rounding in many levels, and those of the entropy."""
        return self._for_rounding < 1.5e-6

    @property
    def rounded(self) -> bool:
        """Whether single precision errs about as much as the truncation."""
        return self.fine and self.dtype is np.float32

    @property
    def _for_rounding(self) -> float:
        return self.density * (3 if self.reference else 1)

    @property
    def dtype(self) -> type:
        """Single precision wherever its rounding is well below the truncation.

        The reference for a `fine` threshold is in double precision, or it would share the rounding that it is to show.
        """
        return np.float32 if self.density >= (2.5e-7 if self.reference else 5e-7) else np.float64

    def level_dtype(self, gain: float) -> type:
        """Levels amplify the rounding before them by their gain, so many of them need double precision sooner."""
        return self.dtype if 6e-8 * gain < (1 if self.fine else 4) * self._for_rounding else np.float64

    @property
    def entry_bytes(self) -> int:
        return np.dtype(self.dtype).itemsize

    @property
    def tolerance(self) -> float:
        """What iterations converge to."""
        return max(self.density, 1e-14)

    @property
    def far(self) -> float:
        """A smaller tile has more like it, so this falls faster than √τ."""
        return 1e-3 * (self.density / _USUAL) ** (0.7 if self.density < _USUAL else 0.5)

    def before(self, gain: float) -> Thresholds:
        """For a level with this gain after it. In the cold, the states near μ feel nearly all of that."""
        return replace(self, density=self.density / max(1.0, gain / _USUAL_GAIN) ** 0.7)

    def cut(self, role: str, near: Matrix, gain: float = 1.0, size: float = 1.0) -> Cut:
        """For a product of this `size`, whose errors the levels after it amplify by up to `gain`, mostly less."""
        skip, drop = (size * factor for factor in (_ROLES_WITH_GAP if self.wide_gap else _ROLES)[role])
        beyond = min(_LARGEST_DROP, drop * self.far / gain**0.4)
        return {"threshold": skip * self.density / gain**0.3, "pattern": near, "beyond": beyond}

    @property
    def rough(self) -> float:
        """For what a refinement follows, which squares its error. If it were much looser, none would converge."""
        return 1e-3 * (self.density / _USUAL) ** (0.5 if self.density < _USUAL else 0.25)

    def roughness(self, stage: str) -> tuple[float, float, float, float]:
        return (_ROUGHNESS_WITH_GAP if self.wide_gap else _ROUGHNESS)[stage]

    @property
    def response(self) -> float:
        """For a perturbation scaled to 1. The kernel needs only 10 %, but an SCF with soft modes a few."""
        return 2 * self.rough

    @property
    def stored(self) -> float:
        """For the matrices that are kept for the response."""
        return 3 * self.rough

    @property
    def closing(self) -> float:
        """The size of Y = 1 − W² from which a series ends the expansion. The response errs by about a tenth of it."""
        return min(0.4, max(120 * self.density**0.5, self.tolerance ** (1 / 3)))

    @property
    def count(self) -> float:
        """The states by which the electron count may be off, in a box of any size."""
        return min(max(3 * self.density, 1e-12), 1e-3)
