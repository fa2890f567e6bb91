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

from .inverse import level_inverse
from .memory import MemoryBudget
from .thresholds import Thresholds

_ENTROPY_LEVELS = 3  # more fit better, but with coefficients that amplify the truncation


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
    early, the expansion is `closed`: the remaining levels are one series, and `y` is None.
    """

    def __init__(self, hamiltonian: Matrix, mu: float, plan: Plan, starts: list[Matrix]) -> None:
        self.thermal_energy, count, thresholds = plan.thermal_energy, plan.levels, plan.thresholds
        self._factor, self._thresholds = -1 / self.thermal_energy / 2 ** (count + 1), thresholds
        self.levels: list[Level] = []
        self.y: Matrix | None = None
        self.entropy = 0.0  # in units of k, for one electron a state
        self.off_centre = 0.0  # how far the middle of a gap lies above μ, eV
        depth = len(starts) or count
        w = ellpack.combine([(self._factor, hamiltonian)], -self._factor * mu, thresholds.level(depth))
        ys: list[Matrix] = []
        for level in range(count + 1):
            threshold = thresholds.level(max(0, depth - level))
            y = w.multiply(w, scale=-1, shift=1, symmetric=True, threshold=threshold)
            size = y.row_norm()
            if self._converges(size, count - level):
                w = self._close(w, y)
                break
            ys = [*ys[1 - _ENTROPY_LEVELS :], y] if level > count - _ENTROPY_LEVELS else [y]
            if level == count:
                self.y, self.entropy = y, self._entropy(ys[-_ENTROPY_LEVELS:])
                break
            largest = max(1.0, abs(self._factor) * plan.reach) if level == 0 else 1.0
            inverse = level_inverse(y, starts.pop(0) if starts else None, largest, threshold, thresholds.stored)
            w = inverse.multiply(w, symmetric=True, threshold=threshold)
            self.levels.append(Level(inverse.truncated(thresholds.stored), w.truncated(thresholds.stored)))
            del inverse
            plan.budget.check_fill(w.shape[0], w.row_entries(), thresholds.density)
        self.w = w
        if ys:
            sharpest = ys[-1] if self.y is None else ys[-2]
            self.off_centre = self._off_centre(sharpest, 2 ** (count - len(self.levels) + 1) * self.thermal_energy)

    def _converges(self, size: float, levels_left: int) -> bool:
        """Whether a short series gives the sign of W, and the levels that are left would reach it too."""
        tolerance = self._thresholds.tolerance
        return size**3 < 3 * tolerance and 4 * (size / 4) ** (2 ** min(levels_left, 6)) < tolerance

    def _close(self, w: Matrix, y: Matrix) -> Matrix:
        """sign W = W (1 − Y)^-1/2."""
        threshold = self._thresholds.level(0)
        series = y.multiply(y, scale=3 / 8, plus=[(1 / 2, y)], symmetric=True, threshold=threshold)
        return series.multiply(w, plus=[(1, w)], symmetric=True, threshold=threshold)

    @staticmethod
    def _entropy(ys: list[Matrix]) -> float:
        traces = [y.trace() for y in ys] + [a.dot(b) for a, b in itertools.combinations_with_replacement(ys, 2)]
        return float(_entropy_coefficients() @ traces)

    def _off_centre(self, y: Matrix, thermal_energy: float) -> float:
        """From the holes and electrons of an early level, which is as if hotter and so still feels the gap's edges."""
        total, excess = y.trace(), self.w.dot(y)
        floor = max(self._thresholds.count_noise(y.shape[0]), total / 50)
        return thermal_energy / 2 * math.log(max(total + excess, floor) / max(total - excess, floor))

    @functools.cached_property
    def _sign(self) -> Matrix:
        return self.w.truncated(self._thresholds.stored)

    def response(self, perturbation: Matrix) -> tuple[Matrix, float]:
        """The change of W at fixed μ for a change of H of order 1, as a matrix and a factor.

        Each level gives W₁' = (T W₁ T − W' W₁ W')/2. The factor keeps the matrix of order 1, for the threshold.
        """
        change, factor, threshold = perturbation, self._factor, self._thresholds.response
        growth = 1.5 if self.y is None else 2.0  # states at μ double at each level; those across a gap level off
        for level in self.levels:
            first = level.inverse.multiply(change, scale=0.5 / growth, threshold=threshold)
            first = first.multiply(level.inverse, symmetric=True, threshold=threshold)
            second = level.result.multiply(change, scale=-0.5 / growth, threshold=threshold)
            change = second.multiply(level.result, plus=[(1, first)], symmetric=True, threshold=threshold)
            factor *= growth
        if self.y is None:  # with T = 1 and W² = 1, all further levels are one projection
            half = self._sign.multiply(change, threshold=threshold)
            change = half.multiply(self._sign, scale=-0.5, plus=[(0.5, change)], symmetric=True, threshold=threshold)
        return change, factor
