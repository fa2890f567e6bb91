"""The chemical potential without eigenvalues: expand at a guess, then shift the occupations to the right count.

A shift by dμ maps W to (W + t)/(1 + t W) = W + t Y − t² W Y + t³ (Y − Y²) + …, with t = tanh(β dμ/2). Only where the
guess is too far off for that series is the expansion repeated, within a bracket. The thesis's eqs. 84-85 are the
linear term alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import ellpack
from ellpack import Matrix, Vector

from ..errors import CalculationError
from .counting import Count
from .expansion import Expansion
from .interface import Filling
from .thresholds import Thresholds

_MOST_EXPANSIONS = 80  # enough to bisect 100 eV down to rounding
_MOST_ROUGH_EXPANSIONS, _LONGEST_ROUGH_STEP = 12, 4  # the step in kT
_FIRST_STRIDE = 0.5  # eV, the longest first move of μ; it doubles with each move
_LARGEST_SHIFT = 0.5  # t; the count's cubic rises steadily up to there
_ROUGH_SHIFT = 25  # the same in rough thresholds, where Y is rough
_NARROWEST = 1e-6  # kT; a count that still jumps across such a bracket does so by truncation


@dataclass(frozen=True)
class Occupation:
    """The states of all channels, filled with the right number of electrons."""

    expansions: list[Expansion]
    matrices: list[Matrix]  # X of each channel, after the shift
    diagonals: list[Vector]  # of those, as counted
    mu: float  # of the expansions
    t: float
    shift: float  # eV, from `mu` to the chemical potential
    correction: float  # eV: the free energy less Tr[X (H − μ)] + μ N − T·S of the unshifted expansions


class _Shortfall:
    """The states that are missing in all channels together, and how that changes with t."""

    def __init__(self, counts: list[Count], filling: Filling, tolerance: float) -> None:
        self.missing = filling.electrons / filling.capacity - sum(_filled(count, tolerance) for count in counts)
        self.linear = sum(count.y for count in counts) / 2
        self.square = -sum(count.wy for count in counts) / 2
        self.cubic = sum(count.y - count.yy for count in counts) / 2

    def left(self, t: float) -> float:
        return self.missing - t * (self.linear + t * (self.square + t * self.cubic))

    def best_shift(self, largest: float) -> float:
        t = 0.0
        for _ in range(10 if self.linear > 0 else 0):
            slope = self.linear + t * (2 * self.square + 3 * t * self.cubic)
            t = max(-largest, min(largest, t + self.left(t) / max(slope, self.linear / 2)))
        return t

    def step(self) -> float:
        """An estimate of β dμ, which may be huge."""
        linear = 2 * self.missing / max(self.linear, 1e-100)
        if abs(linear) < 1 or abs(self.missing) > 0.75:
            return linear
        # Less than one state is missing: the electrons above μ grow as exp(β dμ), and the holes fall likewise.
        above, below = (max(self.linear + sign * self.square, 1e-3 * self.linear, 1e-100) / 4 for sign in (1, -1))
        middle = self.missing + above - below
        root = math.sqrt(middle**2 + 4 * above * below)
        return math.log((middle + root) / (2 * above) if middle > 0 else 2 * below / (root - middle))


def _filled(count: Count, tolerance: float) -> float:
    """Tr X. Where all states are nearly full or empty, it is a whole number plus their thermal tails, to O(Y²)."""
    counted, tails = (count.orbitals + count.w) / 2, -count.wy / 4
    return round(counted - tails) + tails if count.yy < tolerance else counted


def _largest_shift(expansions: list[Expansion], thresholds: Thresholds) -> float:
    """The t at which the first term that the series leaves out, t⁴ Y, reaches the threshold; or a rough Y's error."""
    size = max(0.0 if one.y is None else one.y.row_norm() for one in expansions)
    rough = any(one.soft and one.soft.plentiful for one in expansions)
    largest = _ROUGH_SHIFT * thresholds.rough if rough else _LARGEST_SHIFT
    return min(largest, (thresholds.tolerance / min(max(size, 1e-100), 0.2)) ** 0.25)


def _shifted(expansion: Expansion, t: float, threshold: float) -> Matrix:
    """X = (1 + W)/2 after the shift."""
    w, y = expansion.w, expansion.y
    if y is None or t * t < threshold / 10 + 1e-30:
        return ellpack.combine([(0.5, w), *([] if y is None else [(t / 2, y)])], 0.5, threshold / 2)
    inner = ellpack.combine([(1, w), (t, y)], threshold=threshold / t**2)
    terms = [(0.5, w), ((t + t**3) / 2, y)]
    return y.multiply(inner, scale=-(t**2) / 2, plus=terms, shift=0.5, symmetric=True, threshold=threshold / 2)


def rough_mu(expand: Callable[[float], list[Expansion]], filling: Filling, threshold: float) -> float:
    """A guess of μ, by Newton's method on the plain traces. That suits hot electrons, whose count is smooth."""
    mu, low, high, thermal_energy = 0.0, -math.inf, math.inf, filling.thermal_energy
    for _ in range(_MOST_ROUGH_EXPANSIONS):
        expansions = expand(mu)
        orbitals = sum(one.w.shape[0] for one in expansions)
        missing = filling.electrons / filling.capacity - (orbitals + sum(one.w.trace() for one in expansions)) / 2
        if abs(missing) < threshold * orbitals:  # as near as the traces can tell
            break
        slope = sum(one.y.trace() for one in expansions if one.y is not None) / 4 + threshold
        low, high = (mu, high) if missing > 0 else (low, mu)
        step = thermal_energy * max(-_LONGEST_ROUGH_STEP, min(_LONGEST_ROUGH_STEP, missing / slope))
        mu = mu + step if low <= mu + step <= high else (low + high) / 2
        if min(abs(step), high - low) < thermal_energy / 2:
            break
    return mu


def occupy(expand: Callable[[float], list[Expansion]], filling: Filling, thresholds: Thresholds) -> Occupation:
    """Find μ, measured from its guess. `expand(mu)` gives the expansion of each channel."""
    thermal_energy = filling.thermal_energy
    mu, stride, low, high, last_miss = 0.0, _FIRST_STRIDE, -math.inf, math.inf, math.inf
    for _ in range(_MOST_EXPANSIONS):
        expansions = expand(mu)
        counts = [Count(one, thresholds) for one in expansions]
        shortfall = _Shortfall(counts, filling, thresholds.count)
        t = shortfall.best_shift(_largest_shift(expansions, thresholds))
        if abs(shortfall.left(t)) <= thresholds.count:
            return _occupation(expansions, counts, shortfall, mu, t, filling, thresholds)
        low, high = (mu, high) if shortfall.missing > 0 else (low, mu)
        if high - low < _NARROWEST * thermal_energy:
            break
        mu += max(-stride, min(stride, thermal_energy * shortfall.step()))
        slow, last_miss, stride = abs(shortfall.missing) > last_miss / 2, abs(shortfall.missing), 2 * stride
        if not low < mu < high or (slow and high - low < math.inf):
            mu, last_miss = (low + high) / 2, math.inf
        del expansions, counts  # frees them before the next are made
    miss = filling.capacity * abs(shortfall.left(t))
    raise CalculationError(
        f"No chemical potential gives the electron count: it stays off by {miss:.2g} electrons. "
        "Lower the threshold, raise the electronic_temperature, or use solver dense."
    )


def _occupation(
    expansions: list[Expansion],
    counts: list[Count],
    shortfall: _Shortfall,
    mu: float,
    t: float,
    filling: Filling,
    thresholds: Thresholds,
) -> Occupation:
    # F(μ) − F(μ₀) is the integral of the missing electrons over μ, here by Simpson's rule.
    integral = t / 6 * sum(weight * shortfall.left(s) / (1 - s * s) for weight, s in ((1, 0), (4, t / 2), (1, t)))
    shift = 2 * filling.thermal_energy * math.atanh(t)
    if shortfall.linear < thresholds.count:  # any μ in the gap gives the count, and the middle takes the fewest levels
        shift = 0.5 * sum(one.off_centre() for one in expansions) / len(expansions)
    matrices = [_shifted(one, t, thresholds.density) for one in expansions]
    diagonals = [count.occupations(t) for count in counts]
    correction = 2 * filling.capacity * filling.thermal_energy * integral
    return Occupation(expansions, matrices, diagonals, mu, t, shift, correction)
