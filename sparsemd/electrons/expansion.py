"""The implicit recursive Fermi expansion of one Hamiltonian at one chemical potential, with its response.

In terms of W = 2X − 1: W₀ = −β (H − μ)/2^(m+1), and each of the m levels forms Y = 1 − W², T = (1 − Y/2)⁻¹ and
W' = T W (Niklasson, Phys. Rev. B 68, 233104). Then W ≈ −tanh(β (H − μ)/2).
Equations and algorithms are numbered as in Andersson's thesis, which writes them in X.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import ellpack
from ellpack import Matrix

from ..machine import TILE
from ..stopping import stop_if_asked
from .budget import MemoryBudget
from .choice import Race
from .closing import closed
from .entropy import ENTROPY_LEVELS, entropy
from .inverse import level_inverse
from .levels import first_gain
from .thresholds import Thresholds

_ROUGH = 0.02  # the threshold for what only steers μ


@dataclass(frozen=True)
class Plan:
    """What the expansions of all channels share."""

    thermal_energy: float
    levels: int  # m
    expected: int  # the levels that are likely to be taken
    reach: float  # no eigenvalue is farther from μ
    thresholds: Thresholds
    budget: MemoryBudget
    race: Race | None = None


@dataclass(frozen=True)
class Level:
    """What the response needs of one level, loosely truncated."""

    inverse: Matrix  # T
    result: Matrix  # W' = gain · T W
    gain: float


def _levels_to_close(y: Matrix, thresholds: Thresholds) -> int:
    """The fewest levels before this Y is small enough. Each takes a state's Y to (Y/(2 − Y))²."""
    size, levels = min(y.row_norm() / TILE**0.5, 0.99), 0
    while size > thresholds.closing:
        size, levels = (size / (2 - size)) ** 2, levels + 1
    return levels


class Expansion:
    """W for the Hamiltonian H − μ = `hamiltonian` − `mu`, in an orthogonal basis.

    Where a gap lets W converge early, the expansion is closed: the remaining levels are one series, and `y` and `root`
    are None. Otherwise `root` is T − 1 of the last level, and `y` its square. That is 1 − W² too, but truncation
    reaches it only at second order, so it tells the states near μ from noise in a box of any size.
    """

    def __init__(self, hamiltonian: Matrix, mu: float, plan: Plan) -> None:
        self._plan, self._thresholds, self.thermal_energy = plan, plan.thresholds, plan.thermal_energy
        self._gain = first_gain(plan.levels, plan.thresholds)
        self._factor = -1 / self.thermal_energy / 2 ** (plan.levels + 1) / self._gain
        self._last_ys: list[Matrix] = []
        self.w: Matrix
        self.levels: list[Level] = []
        self.y: Matrix | None = None
        self.root: Matrix | None = None
        self.entropy = 0.0  # in units of k, for one electron a state
        self.off_centre = 0.0  # eV, from μ to where a gap would close the expansion sooner
        self._recurse(hamiltonian.astype(plan.thresholds.level_dtype(plan.expected)), mu)
        self.w = self.w.astype(hamiltonian.dtype)
        self._last_ys.clear()

    def _recurse(self, hamiltonian: Matrix, mu: float) -> None:
        """Algorithm 1, at one μ. Y and T are among the largest matrices of a step, so each is freed at once."""
        plan, thresholds = self._plan, self._thresholds
        largest, gain = max(1.0, abs(self._factor) * plan.reach), self._gain  # the first bounds |W|
        threshold = thresholds.level(plan.expected)
        self.w = ellpack.combine([(self._factor, hamiltonian)], -self._factor * mu, threshold)  # eq. 77
        for level in range(plan.levels):
            stop_if_asked()
            threshold = thresholds.level(max(0, plan.expected - level))
            if level == plan.levels - 1:  # no level purifies its errors, so they reach the energy at first order
                threshold = thresholds.final
            y = self.w.multiply(self.w, scale=-1, shift=1, symmetric=True, threshold=threshold)
            if plan.race is not None:
                plan.race.add_level(self.w, min(_levels_to_close(y, thresholds), plan.levels - level - 1))
            if self._closes(y):
                return
            t = level_inverse(y, largest, threshold, thresholds.stored)  # eq. 82
            del y
            self.w = t.multiply(self.w, scale=gain, symmetric=True, threshold=threshold)  # eq. 80
            self._keep_level(t, gain)
            del t
            largest = gain = 1.0

    def _keep_level(self, inverse: Matrix, gain: float) -> None:
        w, thresholds = self.w, self._thresholds
        stored = [matrix.truncated(thresholds.stored).astype(thresholds.dtype) for matrix in (inverse, w)]
        self.levels.append(Level(stored[0], stored[1], gain))
        self._plan.budget.check_fill(w.shape[0], w.row_entries(), thresholds.density, len(self.levels))
        if len(self.levels) == self._plan.levels:
            self.root = root = ellpack.combine([(1, inverse)], -1).astype(thresholds.dtype)
            self.y = root.multiply(root, symmetric=True, threshold=thresholds.level(0))
            self.entropy = entropy([*self._last_ys, self.y])
            self.off_centre = self._off_centre(w, self._last_ys[0], ENTROPY_LEVELS - 1)

    def _closes(self, y: Matrix) -> bool:
        """Close the expansion, and say so, if this Y allows it. Otherwise keep Y if the entropy will need it."""
        levels_left = self._plan.levels - len(self.levels)
        if self.levels and (sign := closed(self.w, y, levels_left, self._thresholds)) is not None:
            self.w, self.off_centre = sign, self._off_centre(sign, y, levels_left)
            return True
        if levels_left < ENTROPY_LEVELS:
            self._last_ys.append(y)
        return False

    def _off_centre(self, w: Matrix, y: Matrix, levels_left: int) -> float:
        """The change of μ that would make this early Y less, and so the expansion shorter; 0 if it is nearly least.

        A state's Y falls as μ moves away, unless |W₀| > 1, where it rises. The first inverse less 1 has that sign.
        """
        total = y.trace()
        if total < self._thresholds.tolerance * y.shape[0]:  # nothing but truncation
            return 0.0
        sign = w.truncated(_ROUGH)
        pull = self.levels[0].inverse.multiply(sign, plus=[(-1, sign)], threshold=_ROUGH).dot(y) / total
        return 0.0 if abs(pull) < 0.25 else 2**levels_left * self.thermal_energy * max(-1.0, min(1.0, pull))

    @functools.cached_property
    def rough(self) -> Matrix:
        """W, truncated like the stored levels."""
        return self.w.truncated(self._thresholds.stored) if self.y is None else self.levels[-1].result

    def response(self, perturbation: Matrix) -> tuple[Matrix, float]:
        """The change of W at fixed μ for a change of H of order 1, as a matrix and a factor.

        The factor keeps the matrix of order 1, for the threshold. Algorithm 2 is misprinted: with B = X X₁ + X₁ X,
        a level must give X₁' = T (B + 2 (X₁ − B) X'), which is W₁' = (T W₁ T − W' W₁ W')/2.
        """
        change, factor = perturbation, self._factor  # eq. 89
        threshold = self._thresholds.response / (1 if self.y is None else 4)  # without a gap, J amplifies errors
        for level in self.levels:  # eq. 90
            size = max(change.row_norm(), 1e-30)
            first = level.inverse.multiply(change, scale=0.5 * level.gain / size, threshold=threshold)
            first = first.multiply(level.inverse, symmetric=True, threshold=threshold)
            second = level.result.multiply(change, scale=-0.5 / level.gain / size, threshold=threshold)
            change = second.multiply(level.result, plus=[(1, first)], symmetric=True, threshold=threshold)
            factor *= size
        return self._projected(change, factor, threshold) if self.y is None else (change, factor)

    def _projected(self, change: Matrix, factor: float, threshold: float) -> tuple[Matrix, float]:
        """The response of all the levels that closing has replaced. With T = 1 and W² = 1 they are one projection."""
        size = max(change.row_norm(), 1e-30)
        half = self.rough.multiply(change, scale=-0.5 / size, threshold=threshold)
        change = half.multiply(self.rough, plus=[(0.5 / size, change)], symmetric=True, threshold=threshold)
        return change, factor * size
