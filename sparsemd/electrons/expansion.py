"""The implicit recursive Fermi expansion of one Hamiltonian at one chemical potential, with its response.

In terms of W = 2X − 1: W₀ = −β (H − μ)/2^(m+1), and each of the m levels forms Y = 1 − W², T = (1 − Y/2)⁻¹ and
W' = T W (Niklasson, Phys. Rev. B 68, 233104). Then W ≈ −tanh(β (H − μ)/2).
Equations and algorithms are numbered as in Andersson's thesis, which writes them in X.
"""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass

import ellpack
from ellpack import Matrix

from .budget import MemoryBudget
from .entropy import ENTROPY_LEVELS, entropy
from .inverse import level_inverse
from .thresholds import Thresholds

_ROUGH = 0.02  # the threshold for what only steers μ


def levels_needed(reach: float, thermal_energy: float, thresholds: Thresholds) -> int:
    """The least m for a spectrum within `reach` of μ. More are not safer: each doubles the first level's errors."""
    accurate = 6 + math.log(6e-7 / max(thresholds.density, 1e-11), 4)  # the error in D is 6e-6 · 4^(6 − m)
    unfolded = math.log(math.log(10 / thresholds.tolerance) * reach / thermal_energy, 4) - 1  # W and 1/W are alike
    conditioned = math.log2(reach / thermal_energy / 8) - 1  # |W₀| < 8
    return math.ceil(max(6, accurate, unfolded, conditioned))


@dataclass(frozen=True)
class Plan:
    """What the expansions of all channels share."""

    thermal_energy: float
    levels: int  # m
    reach: float  # no eigenvalue is farther from μ
    thresholds: Thresholds
    budget: MemoryBudget


@dataclass(frozen=True)
class Level:
    """What the response needs of one level, loosely truncated."""

    inverse: Matrix  # T
    result: Matrix  # W'


class Expansion:
    """W for the Hamiltonian H − μ = `hamiltonian` − `mu`, in an orthogonal basis.

    `starts` are the inverses of a nearby expansion with as many levels, and are used up. Where a gap lets W converge
    early, the expansion is closed: the remaining levels are one series, and `y` is None.
    """

    def __init__(self, hamiltonian: Matrix, mu: float, plan: Plan, starts: list[Matrix]) -> None:
        self._plan, self._thresholds, self.thermal_energy = plan, plan.thresholds, plan.thermal_energy
        self._factor = -1 / self.thermal_energy / 2 ** (plan.levels + 1)
        self._last_ys: list[Matrix] = []
        self.levels: list[Level] = []
        self.y: Matrix | None = None
        self.entropy = 0.0  # in units of k, for one electron a state
        self.off_centre = 0.0  # eV, from μ to where a gap would close the expansion sooner
        self._recurse(hamiltonian, mu, starts)
        self._last_ys.clear()

    def _recurse(self, hamiltonian: Matrix, mu: float, starts: list[Matrix]) -> None:
        """Algorithm 1, at one μ. Y and T are among the largest matrices of a step, so each is freed at once."""
        thresholds, depth = self._thresholds, len(starts) or self._plan.levels
        largest = max(1.0, abs(self._factor) * self._plan.reach)  # bounds |W|
        self.w = ellpack.combine([(self._factor, hamiltonian)], -self._factor * mu, thresholds.level(depth))  # eq. 77
        for level in itertools.count():
            threshold = thresholds.level(max(0, depth - level))
            y = self.w.multiply(self.w, scale=-1, shift=1, symmetric=True, threshold=threshold)
            if self._end_with(y):
                return
            t = level_inverse(y, starts.pop(0) if starts else None, largest, threshold, thresholds.stored)  # eq. 82
            del y
            self.w, largest = t.multiply(self.w, symmetric=True, threshold=threshold), 1.0  # eq. 80
            self._keep_level(t)
            del t

    def _keep_level(self, inverse: Matrix) -> None:
        w, thresholds = self.w, self._thresholds
        self.levels.append(Level(inverse.truncated(thresholds.stored), w.truncated(thresholds.stored)))
        self._plan.budget.check_fill(w.shape[0], w.row_entries(), thresholds.density, len(self.levels))

    def _end_with(self, y: Matrix) -> bool:
        """Finish, and say so, if this Y is small enough to close the expansion or is that of the last level."""
        levels_left = self._plan.levels - len(self.levels)
        if (sign := self._close(self.w, y, levels_left)) is not None:
            self.w, self.off_centre = sign, self._off_centre(sign, y, levels_left)
            return True
        if levels_left < ENTROPY_LEVELS:
            self._last_ys.append(y)
        if levels_left == 0:
            self.y, self.entropy = y, entropy(self._last_ys)
            self.off_centre = self._off_centre(self.w, self._last_ys[0], ENTROPY_LEVELS - 1)
        return levels_left == 0

    def _close(self, w: Matrix, y: Matrix, levels_left: int) -> Matrix | None:
        """sign W = W (1 − Y)^-1/2, if Y is small enough for a short series and the levels left would reach it too."""
        threshold, tolerance, size = self._thresholds.final, self._thresholds.tolerance, y.row_norm()

        def saturates(largest: float) -> bool:
            return 4 * (largest / 4) ** (2 ** min(levels_left, 6)) < tolerance

        if not (size < self._thresholds.closing and saturates(size)):
            return None
        square = y.multiply(y, symmetric=True, threshold=threshold)
        rest = square.row_norm()
        ratio = max(rest**0.5, rest / size) if rest > 30 * tolerance else size  # about Y's largest eigenvalue
        if ratio > self._thresholds.closing or not saturates(ratio):  # a state near μ, spread too thin for `size`
            return None
        pairs = 1  # of terms after the constant and Y; they are summed by Horner's rule in Y²
        while rest * ratio ** (2 * pairs - 1) > tolerance / 2:
            pairs += 1
        c = [math.comb(2 * order, order) / 4**order for order in range(2 * pairs + 1)]
        series = ellpack.combine([(c[-1], square), (c[-2], y)], threshold=threshold / max(rest, 1e-3) ** (pairs > 1))
        for pair in range(pairs - 1, 0, -1):
            terms = [(c[2 * pair], square), (c[2 * pair - 1], y)]
            series = square.multiply(series, plus=terms, symmetric=True, threshold=threshold)
        return series.multiply(w, plus=[(1, w)], symmetric=True, threshold=threshold)

    def _off_centre(self, w: Matrix, y: Matrix, levels_left: int) -> float:
        """The change of μ that would make this early Y less, and so the expansion shorter; 0 if it is nearly least.

        A state's Y falls as μ moves away, unless |W₀| > 1, where it rises. The first inverse less 1 has that sign.
        """
        total = y.trace()
        if not self.levels or total < 3 * self._thresholds.count_noise(y.shape[0]):
            return 0.0
        sign = w.truncated(_ROUGH)
        pull = self.levels[0].inverse.multiply(sign, plus=[(-1, sign)], threshold=_ROUGH).dot(y) / total
        return 0.0 if abs(pull) < 0.25 else 2**levels_left * self.thermal_energy * max(-1.0, min(1.0, pull))

    @functools.cached_property
    def _sign(self) -> Matrix:
        return self.w.truncated(self._thresholds.stored)

    def response(self, perturbation: Matrix) -> tuple[Matrix, float]:
        """The change of W at fixed μ for a change of H of order 1, as a matrix and a factor.

        The factor keeps the matrix of order 1, for the threshold. Algorithm 2 is misprinted: with B = X X₁ + X₁ X,
        a level must give X₁' = T (B + 2 (X₁ − B) X'), which is W₁' = (T W₁ T − W' W₁ W')/2.
        """
        change, factor = perturbation, self._factor  # eq. 89
        threshold = self._thresholds.response / (1 if self.y is None else 4)  # without a gap, J amplifies errors
        for level in self.levels:  # eq. 90
            size = max(change.row_norm(), 1e-30)
            first = level.inverse.multiply(change, scale=0.5 / size, threshold=threshold)
            first = first.multiply(level.inverse, symmetric=True, threshold=threshold)
            second = level.result.multiply(change, scale=-0.5 / size, threshold=threshold)
            change = second.multiply(level.result, plus=[(1, first)], symmetric=True, threshold=threshold)
            factor *= size
        return self._projected(change, factor, threshold) if self.y is None else (change, factor)

    def _projected(self, change: Matrix, factor: float, threshold: float) -> tuple[Matrix, float]:
        """The response of all the levels that closing has replaced. With T = 1 and W² = 1 they are one projection."""
        size = max(change.row_norm(), 1e-30)
        half = self._sign.multiply(change, scale=-0.5 / size, threshold=threshold)
        change = half.multiply(self._sign, plus=[(0.5 / size, change)], symmetric=True, threshold=threshold)
        return change, factor * size
