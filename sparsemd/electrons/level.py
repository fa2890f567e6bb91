"""One level of the Fermi expansion, on matrices: W' = linear · W + weight · V, where (1 − κ Y) V = W."""

from __future__ import annotations

import ellpack
from ellpack import Matrix, Vector

from ..errors import CalculationError
from .inverse import rough_inverse
from .schedule import Place
from .thresholds import Cut, Thresholds, roughly

_CROWDED = 600  # entries in a row of Y. With more, as in a dense solid, the rough tiles that are dropped add up
# Rough thresholds: the largest and the rms norm of the residual's rows of tiles, from which one refinement is enough.
_LARGEST_RESIDUAL, _TYPICAL_RESIDUAL = 50, 14
_MOST_REFINEMENTS = 6
_UNCONVERGED = 0.1  # τ: the Y of an orbital that takes part in the next level
_MOSTLY_CONVERGED = 0.1  # the mean Y of the orbitals, above which it is not worth looking for those


def _is_small(residual: Matrix, unit: float) -> bool:
    """In liquids a few rows stand out. In graphene none does, but the errors of all add up."""
    if residual.rows.comm.size > 1:  # a second call would cost more than this pass
        residual.dot_later(residual)
    largest, typical = residual.row_norm(), _TYPICAL_RESIDUAL * unit
    return largest < typical or (
        largest < _LARGEST_RESIDUAL * unit and residual.norm() < typical * residual.rows.tiles**0.5
    )


class Level:
    """It starts from W = `scale` · `w`, of which only the block of the `active` orbitals changes. None stands for all.

    Only the first level has a scale, and there all are active. `y` is Y = 1 − W² in that block. `near` is the pattern.
    """

    def __init__(
        self, w: Matrix, scale: float, active: Vector | None, place: Place, near: Matrix, thresholds: Thresholds
    ) -> None:
        self._w, self._active, self._place, self._thresholds = w, active, place, thresholds.before(place.gain)
        self._scale = scale
        self.near = near if active is None else near.restricted(active, active)
        left = w if active is None else w.restricted(active)
        y = left.multiply(w, scale=-(scale**2), shift=1, symmetric=True, **self._cut("square"))
        self.y = y if active is None else y.restricted(active, active)
        self.y.row_norm_later()  # whether to close is asked next
        self.fineness = min(1.0, (_CROWDED / max(self.y.row_entries(), 1)) ** 1.5)  # for all rough thresholds
        self.inverse: Matrix  # T = (1 − κ Y)⁻¹, roughly, once the level is taken
        self.solution: Matrix  # V, likewise

    def _cut(self, role: str) -> Cut:
        place = self._place
        return self._thresholds.cut(f"{place.stage} {role}", self.near, place.gain, min(1.0, place.largest))

    def take(self) -> Matrix:
        """W'."""
        if self._active is None:
            return self._solve(self._w)
        block = self._w.restricted(self._active, self._active)
        result, outside = self._solve(block), [(-1.0, block), (1.0, self._w)]
        self.solution = ellpack.combine([*outside, (1, self.solution)], threshold=self.solution.threshold)
        return ellpack.combine([*outside, (1, result)], threshold=0)

    def _solve(self, w: Matrix) -> Matrix:
        """Eqs. 80 and 82. Only the residual of V is formed exactly, and the rough T corrects V by it."""
        y, step, rough, largest = self.y, self._place.step, self._thresholds.rough, max(1.0, self._place.largest)
        spread, small, scale = max(1.0, largest / 2), min(1.0, self._place.largest), self._scale
        of_residual, of_inverse, of_solution, goal = self._thresholds.roughness(self._place.stage)
        for unit in (self.fineness * rough, rough / 10, self._thresholds.density / 10):
            self.inverse = t = rough_inverse(
                y, step.kappa, largest, (of_residual * unit, of_inverse * unit), max(goal * rough, 1e-14)
            )
            self.solution = v = t.multiply(w, scale=scale, symmetric=True, **roughly(of_solution * unit * small))
            for _ in range(_MOST_REFINEMENTS):
                residual = y.multiply(v, scale=step.kappa, plus=[(scale, w), (-1, v)], **self._cut("residual"))
                if _is_small(residual, spread * max(rough, 1e-9)):
                    terms = [(step.linear * scale, w), (step.weight, v)]
                    return t.multiply(residual, scale=step.weight, plus=terms, symmetric=True, **self._cut("result"))
                if not residual.row_norm() < spread:
                    break
                v = t.multiply(residual, plus=[(1, v)], symmetric=True, **self._cut("result"))
        raise CalculationError(
            "The Fermi expansion diverged. Lower the threshold; in a run, shorten the timestep; or use solver dense."
        )

    def unconverged(self) -> Vector | None:
        """The orbitals that are active after this tripling, which leaves Y (T − 1)²/9. All, if they are most."""
        if self.y.trace() > _MOSTLY_CONVERGED * self.y.shape[0]:
            return self._active
        excess = ellpack.combine([(1, self.inverse)], -1)  # times Y, it is (T − 1)/κ − Y
        left = abs(excess.divided_row_dots(excess) / self._place.step.kappa - excess.divided_row_dots(self.y)) / 9
        active = left > _UNCONVERGED * self._thresholds.tolerance
        return active if active.sum() < self.y.shape[0] / 2 else self._active
