"""Newton-Schulz iterations for T = (1 − Y/2)⁻¹ and for Z with Zᵀ S Z = 1.

Each starts from nothing but its own matrix: a few rough products, then a refinement. A start from an earlier geometry
would be no cheaper, and truncation would leave a trace of it in the result. Forces that remember the path do work.
"""

from __future__ import annotations

import ellpack
from ellpack import Matrix

from ..errors import CalculationError
from .eigenstates import SINGULAR_OVERLAP
from .thresholds import Thresholds

_MOST_ITERATIONS = 60
_ROUGH_RESIDUAL = 0.01  # of T: about what the rough products' truncation leaves, and then one refinement finishes
_ROUGH_FACTOR_ERROR = 0.3  # the row norm of 1 − Zᵀ S Z from which one cubic series nearly finishes
_LEAST_OVERLAP = 0.25  # a guess at the lowest eigenvalue of S; a lower one only takes more iterations
_DIVERGED = 100  # a residual's row norm; one that converges is below √8


def _rough_inverse(y: Matrix, largest: float, threshold: float) -> Matrix:
    """T ← g T (1 + R) and R ← 1 − g (1 − R²), where the gain g centres the spectrum of R on zero again."""
    scale, bound = 4 / (2 + largest**2), largest**2 / (2 + largest**2)  # T = scale leaves |R| ≤ bound
    residual = ellpack.combine([(scale / 2, y.truncated(threshold))], 1 - scale)
    gain = 2 / (2 - bound**2)
    inverse = ellpack.combine([(gain * scale, residual)], gain * scale)
    while (bound := gain * bound**2 / 2) > _ROUGH_RESIDUAL:
        residual = residual.multiply(residual, scale=gain, shift=1 - gain, symmetric=True)
        gain = 2 / (2 - bound**2)
        inverse = inverse.multiply(residual, scale=gain, plus=[(gain, inverse)], symmetric=True)
    return inverse


def _refined_inverse(y: Matrix, inverse: Matrix, threshold: float) -> Matrix | None:
    """T ← T + T R and R ← R², the thesis's eq. 83, until the next correction is lost. None if that diverges."""
    residual = y.multiply(inverse, scale=0.5, plus=[(-1, inverse)], shift=1, threshold=threshold)
    tolerance = 8 * max(threshold, 1e-15)  # for the row norm, which is that of eight rows
    for _ in range(_MOST_ITERATIONS):
        if not (size := residual.row_norm()) < _DIVERGED:
            break
        if size**3 < tolerance < size**2:  # one more term of the series costs less than one more iteration
            residual = residual.multiply(residual, plus=[(1, residual)], threshold=threshold)
        inverse = inverse.multiply(residual, plus=[(1, inverse)], symmetric=True, threshold=threshold)
        if size**3 < tolerance:
            return inverse
        residual = residual.multiply(residual, threshold=threshold)
    return None


def level_inverse(y: Matrix, largest: float, threshold: float, rough: float) -> Matrix:
    """T = 2 (1 + W²)⁻¹ from Y = 1 − W², where `largest` bounds |W|."""
    for loose in (max(rough / largest, threshold), threshold):
        if (inverse := _refined_inverse(y, _rough_inverse(y, largest, loose), threshold)) is not None:
            return inverse
    raise CalculationError(
        "The Fermi expansion diverged. Lower the threshold; in a run, shorten the timestep; or use solver dense."
    )


def _rough_factor(overlap: Matrix, largest: float, threshold: float) -> Matrix | None:
    """Z ← Z P and A ← P A P with P = g (3 − g² A)/2, from A = S/`largest`. The gain g lifts the low end of A."""
    reduced = ellpack.combine([(1 / largest, overlap)], threshold=threshold)
    factor, low = None, min(1.0, (_LEAST_OVERLAP / largest) ** 0.5)  # the singular values of A^½ lie in [low, 1]
    for _ in range(_MOST_ITERATIONS):
        gain = (3 / (1 + low + low**2)) ** 0.5
        step = ellpack.combine([(-(gain**3) / 2, reduced)], 1.5 * gain)
        factor = step / largest**0.5 if factor is None else factor.multiply(step, symmetric=True)
        reduced = step.multiply(reduced, symmetric=True).multiply(step, symmetric=True)
        low *= gain * (3 - (gain * low) ** 2) / 2
        if not _ROUGH_FACTOR_ERROR <= (size := ellpack.combine([(1, reduced)], -1).row_norm()) < _DIVERGED:
            return factor if size < _DIVERGED else None
    return None


def _refined_factor(overlap: Matrix, factor: Matrix, threshold: float) -> Matrix | None:
    """Z ← Z (1 − δ)^-1/2 with δ = 1 − Zᵀ S Z, as a series (Niklasson, Phys. Rev. B 70, 193102)."""
    tolerance = max(threshold, 1e-14)
    for _ in range(_MOST_ITERATIONS):
        dual = overlap.multiply(factor, threshold=threshold)
        error = factor.T.multiply(dual, scale=-1, shift=1, symmetric=True, threshold=threshold)
        if not (size := error.row_norm()) < _DIVERGED:
            break
        terms, cubic = [(1 / 2, error)], tolerance < size**3 / 8 and size < _ROUGH_FACTOR_ERROR
        if cubic:
            inner = error.multiply(error, scale=5 / 16, plus=[(3 / 8, error)], symmetric=True, threshold=threshold)
            series = error.multiply(inner, plus=terms, symmetric=True, threshold=threshold)
        else:
            series = error.multiply(error, scale=3 / 8, plus=terms, symmetric=True, threshold=threshold)
        factor = factor.multiply(series, plus=[(1, factor)], threshold=threshold / 8)
        if size ** (3 + cubic) / 8 <= tolerance:
            return factor
    return None


def inverse_factor(overlap: Matrix, thresholds: Thresholds) -> Matrix:
    """Z ≈ S^-1/2. A nearly singular S can defeat the rough start, which is then repeated at full accuracy."""
    largest = overlap.spectral_bounds()[1]
    for loose in (max(0.3 * thresholds.stored, thresholds.overlap), thresholds.overlap):
        rough = _rough_factor(overlap, largest, loose)
        if rough is not None and (factor := _refined_factor(overlap, rough, thresholds.overlap)) is not None:
            return factor
    raise CalculationError(SINGULAR_OVERLAP)
