"""The implicit recursive Fermi expansion of one Hamiltonian at one chemical potential, with its response.

In terms of W = 2X − 1: W₀ = −β (H − μ)/(2 · 3^(m−1)), and each of the m levels forms Y = 1 − W², solves
(1 − κ Y) V = W, and mixes W' from V and W. The first level approximates tanh. Each other one triples its argument, for
the price at which Niklasson's doubles it (Phys. Rev. B 68, 233104). Then W ≈ −tanh(β (H − μ)/2).
Equations and algorithms are numbered as in Andersson's thesis, which writes them in X.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import ellpack
from ellpack import Matrix

from ..machine import Later
from ..stopping import stop_if_asked
from .budget import MemoryBudget
from .choice import Race
from .closing import closed, levels_to_close
from .level import Level
from .schedule import GAIN, Step, places
from .soft import SoftStates
from .thresholds import Cut, Thresholds, roughly

_NEAR = 9  # far thresholds, in eV. W is small between two closed shells that touch, so H tells which tiles are near
_STEERING = 0.02  # the threshold for what only steers μ
_NOISE = 100  # rough thresholds: a Y with no larger row is little but truncation


@dataclass(frozen=True)
class Plan:
    """What the expansions of all channels share."""

    thermal_energy: float
    levels: int  # m
    amplifying: int  # the first levels, which are likely to amplify errors
    reach: float  # no eigenvalue is farther from μ
    thresholds: Thresholds
    budget: MemoryBudget
    race: Race | None = None


@dataclass(frozen=True)
class Stored:
    """What the response needs of one level, loosely truncated."""

    step: Step
    inverse: Matrix  # T
    solution: Matrix  # V = T W


class Expansion:
    """W for the Hamiltonian H − μ = `hamiltonian` − `mu`, in an orthogonal basis.

    Where a gap lets W converge early, the expansion is closed: the remaining levels are one series, and `soft` is None.
    Where it converges early around most orbitals, the remaining levels are taken only around the others.
    """

    def __init__(self, hamiltonian: Matrix, mu: float, plan: Plan) -> None:
        self._plan, self._thresholds, self.thermal_energy = plan, plan.thresholds, plan.thermal_energy
        self._factor = -0.5 / self.thermal_energy / GAIN ** (plan.levels - 1)
        gain = GAIN ** (plan.amplifying - 1)
        self.near = hamiltonian.truncated(_NEAR * plan.thresholds.far / gain**0.5, copy=False)  # the pattern
        self.w: Matrix
        self.taken, self.fineness = 0, 1.0  # levels, and the least of theirs
        self.levels: list[Stored] = []
        self.soft: SoftStates | None = None
        self.off_centre: Later[float]  # eV, from μ to where a gap would close the expansion sooner
        self._recurse(hamiltonian.astype(plan.thresholds.level_dtype(gain)), mu)
        self.w = self.w.astype(hamiltonian.dtype)

    @property
    def y(self) -> Matrix | None:
        """1 − W², unless the expansion is closed."""
        return None if self.soft is None else self.soft.y

    def _recurse(self, hamiltonian: Matrix, mu: float) -> None:
        """Algorithm 1, at one μ."""
        plan, active = self._plan, None
        self.w = ellpack.combine([(1, hamiltonian)], -mu, 0) if mu else hamiltonian
        for place in places(plan.reach / self.thermal_energy / 2, plan.levels, plan.amplifying):
            stop_if_asked()
            scale = 1.0 if self.taken else self._factor  # eq. 77; it spares a scaled copy of H
            level = Level(self.w, scale, active, place, self.near, self._thresholds)
            self._check_fill()
            if self._closes(level):
                return
            self.w = level.take()
            self._keep(level, place.step)
            active = level.unconverged() if place.stage == "middle" else active
        self.soft = SoftStates(level.y, level.inverse, level.near, self.thermal_energy, self._thresholds)
        self.off_centre = self._off_centre(level.y, 1)
        self._check_fill()

    def _keep(self, level: Level, step: Step) -> None:
        thresholds, self.taken, self.fineness = self._thresholds, self.taken + 1, min(self.fineness, level.fineness)
        if not thresholds.reference:
            kept = (one.truncated(level.fineness * thresholds.stored) for one in (level.inverse, level.solution))
            self.levels.append(Stored(step, *(one.astype(thresholds.dtype) for one in kept)))
        self.w.row_entries_later()

    def _check_fill(self) -> None:
        if self.taken:
            self._plan.budget.check_fill(
                self.w.shape[0], self.w.row_entries(), self._thresholds.density, len(self.levels)
            )

    def _closes(self, level: Level) -> bool:
        """Close the expansion, and say so, if this level's Y allows it."""
        plan, thresholds, left = self._plan, self._thresholds, self._plan.levels - self.taken
        if plan.race is not None:
            plan.race.add_level(self.w.dtype.itemsize, min(levels_to_close(level.y, thresholds), left))
        if not self.taken or (sign := closed(self.w, level.y, left, self.near, thresholds)) is None:
            return False
        self.w = sign
        self.off_centre = self._off_centre(level.y, left)
        return True

    def _off_centre(self, y: Matrix, levels_left: int) -> Later[float]:
        """The change of μ that would make this early Y less, and so the expansion shorter; 0 if it is nearly least.

        A state's Y falls as μ moves away. Y³ singles out the states at the edges of the gap.
        """
        if (self.soft and self.soft.plentiful) or (size := y.row_norm()) <= _NOISE * self._thresholds.rough:
            return lambda: 0.0
        y = ellpack.combine([(1 / size, y)], threshold=_STEERING)
        square = y.multiply(y, symmetric=True, threshold=_STEERING / 4)
        signed = y.multiply(self.rough, symmetric=True, pattern=square, threshold=_STEERING / 4)
        both, trace, squares = signed.dot_later(square), square.trace_later(), square.dot_later(square)
        unit = GAIN**levels_left * self.thermal_energy / 2

        def change() -> float:
            pull = both() / max(trace() * squares(), 1e-100) ** 0.5
            return 0.0 if abs(pull) < 0.25 else unit * pull

        return change

    @functools.cached_property
    def rough(self) -> Matrix:
        """W, truncated like the stored levels."""
        return self.w.truncated(self.fineness * self._thresholds.stored, copy=False)

    def response(self, perturbation: Matrix) -> tuple[Matrix, float]:
        """The change of W at fixed μ for a change of H of order 1, as a matrix and a factor.

        The factor keeps the matrix of order 1, for the threshold. A level gives V₁ = (1 − κ) T W₁ T − κ V W₁ V, which
        follows from eqs. 89-90; Algorithm 2 is misprinted.
        """
        change, factor, cut = perturbation, self._factor, roughly(self.fineness * self._thresholds.response)  # eq. 89
        for level in self.levels:  # eq. 90
            step, size = level.step, max(change.row_norm(), 1e-30)
            first = level.inverse.multiply(change, scale=(1 - step.kappa) * step.weight / size, **cut)
            first = first.multiply(level.inverse, symmetric=True, **cut)
            second = level.solution.multiply(change, scale=-step.kappa * step.weight / size, **cut)
            terms = [(1, first), (step.linear / size, change)]
            change = second.multiply(level.solution, plus=terms, symmetric=True, **cut)
            factor *= size
        return self._projected(change, factor, cut) if self.soft is None else (change, factor)

    def _projected(self, change: Matrix, factor: float, cut: Cut) -> tuple[Matrix, float]:
        """The response of all the levels that closing has replaced. With T = 1 and W² = 1 they are one projection."""
        size = max(change.row_norm(), 1e-30)
        half = self.rough.multiply(change, scale=-0.5 / size, **cut)
        change = half.multiply(self.rough, plus=[(0.5 / size, change)], symmetric=True, **cut)
        return change, factor * size
