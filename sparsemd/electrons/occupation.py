"""The chemical potential without eigenvalues: expand at a guess, then shift the occupations to the right count.

A shift by dμ maps W to (W + t)/(1 + t W) = W + t Y − t² W Y + t³ (Y − Y²) + …, with t = tanh(β dμ/2). Only where the
guess is too far off for that series is the expansion repeated, within a bracket.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import ellpack
from ellpack import Matrix

from ..errors import CalculationError
from .expansion import Expansion
from .interface import Filling
from .thresholds import Thresholds

_MOST_EXPANSIONS = 80


@dataclass(frozen=True)
class Occupation:
    """The states of all channels, filled with the right number of electrons."""

    expansions: list[Expansion]
    matrices: list[Matrix]  # X of each channel, after the shift
    mu: float  # of the expansions
    shift: float  # eV, from there to the chemical potential
    correction: float  # eV: the free energy less Tr[X (H − μ)] + μ N − T·S of the unshifted expansions


class _Count:
    """How Σ Tr W falls short, and how it changes with t."""

    def __init__(self, expansions: list[Expansion], filling: Filling) -> None:
        size = expansions[0].w.shape[0]
        self.missing = 2 * filling.electrons / filling.capacity - sum(size + one.w.trace() for one in expansions)
        self.linear = self.square = self.cubic = 0.0
        for one in expansions:
            if one.y is not None:
                trace = one.y.trace()
                self.linear += trace
                self.square -= one.w.dot(one.y)
                self.cubic += trace - one.y.dot(one.y)

    def left(self, t: float) -> float:
        return self.missing - t * (self.linear + t * (self.square + t * self.cubic))

    def best_shift(self, largest: float) -> float:
        t = 0.0
        for _ in range(8):
            t = max(-largest, min(largest, t + self.left(t) / self.linear))
        return t

    def step(self, noise: float) -> float:
        """An estimate of β dμ, which may be infinite."""
        linear = 2 * self.missing / max(self.linear, noise)
        if abs(linear) < 1 or abs(self.missing) > 1:
            return linear
        # Less than one state is missing: the electrons above μ grow as exp(β dμ), and the holes fall likewise.
        above, below = (max(self.linear + sign * self.square, noise) / 4 for sign in (1, -1))
        middle = self.missing + above - below
        root = math.sqrt(middle**2 + 4 * above * below)
        return math.log((middle + root) / (2 * above) if middle > 0 else 2 * below / (root - middle))


def _shifted(expansion: Expansion, t: float, threshold: float) -> Matrix:
    """X = (1 + W)/2 after the shift."""
    w, y = expansion.w, expansion.y
    if y is None or t == 0:
        return ellpack.combine([(0.5, w)], 0.5, threshold / 2)
    inner = ellpack.combine([(1, w), (t, y)], threshold=threshold / t**2)
    terms = [(0.5, w), ((t + t**3) / 2, y)]
    return y.multiply(inner, scale=-(t**2) / 2, plus=terms, shift=0.5, symmetric=True, threshold=threshold / 2)


def occupy(expand: Callable[[float], list[Expansion]], filling: Filling, thresholds: Thresholds) -> Occupation:
    """Find μ, measured from its guess. `expand(mu)` gives the expansion of each channel."""
    thermal_energy, largest = filling.thermal_energy, min(0.1, 1.5 * thresholds.tolerance**0.25)
    mu, stride, low, high = 0.0, 0.5, -math.inf, math.inf
    for _ in range(_MOST_EXPANSIONS):
        expansions = expand(mu)
        count = _Count(expansions, filling)
        noise = thresholds.count_noise(len(expansions) * expansions[0].w.shape[0])
        t = count.best_shift(largest) if count.linear > noise else 0.0
        allowed = min(0.5, noise if count.linear > 30 * noise else 30 * noise)
        if abs(count.left(t)) <= allowed or high - low < largest * thermal_energy:
            break
        low, high = (mu, high) if count.missing > 0 else (low, mu)
        mu += max(-stride, min(stride, thermal_energy * count.step(noise)))
        stride *= 2
        if not low < mu < high:
            mu = (low + high) / 2
        expansions.clear()  # frees them before the next are made
    else:
        raise CalculationError(
            "No chemical potential gives the electron count. Lower the threshold, or use solver dense."
        )

    # F(μ) − F(μ₀) is the integral of the missing electrons over μ, here by Simpson's rule.
    integral = t / 6 * sum(weight * count.left(s) / (1 - s * s) for weight, s in ((1, 0), (4, t / 2), (1, t)))
    shift = 2 * thermal_energy * math.atanh(t)
    if count.linear < 30 * noise:  # any μ in the gap gives the count, and the middle takes the fewest levels
        shift = 0.5 * sum(one.off_centre for one in expansions) / len(expansions)
    matrices = [_shifted(one, t, thresholds.density) for one in expansions]
    return Occupation(expansions, matrices, mu, shift, filling.capacity * thermal_energy * integral)
