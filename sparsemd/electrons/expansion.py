"""The implicit recursive Fermi expansion of one Hamiltonian at one chemical potential, with its response and entropy.

In terms of W = 2X − 1: W₀ = −β (H − μ)/2^(m+1), and each of the m levels forms Y = 1 − W², T = (1 − Y/2)⁻¹ and
W' = T W (Niklasson, Phys. Rev. B 68, 233104). Then W ≈ −tanh(β (H − μ)/2).
"""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

import ellpack
from ellpack import Matrix

from .budget import MemoryBudget
from .inverse import level_inverse
from .thresholds import Thresholds

_ENTROPY_LEVELS = 3  # more fit better, but with coefficients that amplify the truncation
_ROUGH = 0.02  # the threshold for what only steers μ


def levels_needed(reach: float, thermal_energy: float, thresholds: Thresholds) -> int:
    """The least m for a spectrum within `reach` of μ. More are not safer: each doubles the first level's errors."""
    accurate = 6 + math.log(6e-7 / max(thresholds.density, 1e-11), 4)  # the error in D is 6e-6 · 4^(6 − m)
    unfolded = math.log(math.log(10 / thresholds.tolerance) * reach / thermal_energy, 4) - 1  # W and 1/W are alike
    conditioned = math.log2(reach / thermal_energy / 8) - 1  # |W₀| < 8
    return math.ceil(max(6, accurate, unfolded, conditioned))


@functools.cache
def _entropy_coefficients() -> np.ndarray:
    """The least-squares fit of one state's entropy to Y_a and Y_a Y_b of the last levels."""
    x = np.linspace(0, 30, 1201)  # β (ε − μ)
    ys = [np.cosh(x / 2 ** (_ENTROPY_LEVELS - level)) ** -2.0 for level in range(_ENTROPY_LEVELS)]
    features = ys + [a * b for a, b in itertools.combinations_with_replacement(ys, 2)]
    return np.linalg.lstsq(np.transpose(features), np.log1p(np.exp(-x)) + x / (1 + np.exp(x)), rcond=None)[0]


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
        self.thermal_energy, count, thresholds = plan.thermal_energy, plan.levels, plan.thresholds
        self._factor, self._thresholds = -1 / self.thermal_energy / 2 ** (count + 1), thresholds
        self.levels: list[Level] = []
        self.y: Matrix | None = None
        self.entropy = 0.0  # in units of k, for one electron a state
        self.off_centre = 0.0  # eV, from μ to where a gap would close the expansion sooner
        depth = len(starts) or count
        w = ellpack.combine([(self._factor, hamiltonian)], -self._factor * mu, thresholds.level(depth))
        ys: list[Matrix] = []
        for level in range(count + 1):
            threshold = thresholds.level(max(0, depth - level))
            y = w.multiply(w, scale=-1, shift=1, symmetric=True, threshold=threshold)
            if (sign := self._close(w, y, count - level)) is not None:
                self.w, self.off_centre = sign, self._off_centre(sign, y, count - level)
                return
            ys = [*ys, y] if level > count - _ENTROPY_LEVELS else []
            if level == count:
                self.y, self.entropy = y, self._entropy(ys)
                break
            largest = max(1.0, abs(self._factor) * plan.reach) if level == 0 else 1.0
            inverse = level_inverse(y, starts.pop(0) if starts else None, largest, threshold, thresholds.stored)
            del y  # each of these is among the largest matrices of a step
            w = inverse.multiply(w, symmetric=True, threshold=threshold)
            self.levels.append(Level(inverse.truncated(thresholds.stored), w.truncated(thresholds.stored)))
            del inverse
            plan.budget.check_fill(w.shape[0], w.row_entries(), thresholds.density, level + 1)
        self.w, self.off_centre = w, self._off_centre(w, ys[0], _ENTROPY_LEVELS - 1)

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

    @staticmethod
    def _entropy(ys: list[Matrix]) -> float:
        traces = [y.trace() for y in ys] + [a.dot(b) for a, b in itertools.combinations_with_replacement(ys, 2)]
        return float(_entropy_coefficients() @ traces)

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

        Each level gives W₁' = (T W₁ T − W' W₁ W')/2. The factor keeps the matrix of order 1, for the threshold.
        """
        change, factor = perturbation, self._factor
        threshold = self._thresholds.response / (1 if self.y is None else 4)  # without a gap, J amplifies errors
        for level in self.levels:
            size = max(change.row_norm(), 1e-30)
            first = level.inverse.multiply(change, scale=0.5 / size, threshold=threshold)
            first = first.multiply(level.inverse, symmetric=True, threshold=threshold)
            second = level.result.multiply(change, scale=-0.5 / size, threshold=threshold)
            change = second.multiply(level.result, plus=[(1, first)], symmetric=True, threshold=threshold)
            factor *= size
        if self.y is None:  # with T = 1 and W² = 1, all further levels are one projection
            size = max(change.row_norm(), 1e-30)
            half = self._sign.multiply(change, scale=-0.5 / size, threshold=threshold)
            change = half.multiply(self._sign, plus=[(0.5 / size, change)], symmetric=True, threshold=threshold)
            factor *= size
        return change, factor
