"""Newton-Schulz iterations for T = (1 − Y/2)⁻¹ and for Z with Zᵀ S Z = 1, from a warm or a cold start."""

from __future__ import annotations

import ellpack
from ellpack import Matrix

from ..errors import CalculationError
from .eigenstates import SINGULAR_OVERLAP
from .thresholds import Thresholds

_MOST_ITERATIONS = 60


def _iterate(inverse: Matrix, residual: Matrix, tolerance: float, warm: bool) -> Matrix | None:
    """T ← T + T R and R ← R², until the next correction is below `tolerance`. None if that diverges."""
    size, threshold = residual.row_norm(), residual.threshold
    for _ in range(_MOST_ITERATIONS):
        if not size < (1.5 if warm else 100):
            return None
        if size**3 < tolerance < size**2:  # one more term of the series costs less than one more iteration
            residual = residual.multiply(
                residual, plus=[(1, residual)], symmetric=residual.symmetric, threshold=threshold
            )
        inverse = inverse.multiply(residual, plus=[(1, inverse)], symmetric=True, threshold=threshold)
        if size**3 < tolerance:
            return inverse
        residual = residual.multiply(residual, symmetric=residual.symmetric, threshold=threshold)
        size = residual.row_norm()
    return None


def level_inverse(y: Matrix, start: Matrix | None, largest: float, threshold: float, rough: float) -> Matrix:
    """T = 2 (1 + W²)⁻¹ from Y = 1 − W², where `largest` bounds |W|.

    A start that is missing or too far off is replaced by a scaled identity, iterated first at the `rough` threshold.
    """
    scale = 4 / (2 + largest**2)

    # The residuals have no names here, so that each is freed as soon as the iteration has squared it.
    def refine(inverse: Matrix | None) -> Matrix | None:
        if inverse is None:
            return None
        return _iterate(
            inverse,
            y.multiply(inverse, scale=0.5, plus=[(-1, inverse)], shift=1, threshold=threshold),
            8 * max(threshold, 1e-15),
            warm=True,
        )

    def from_identity(loose: float) -> Matrix | None:
        identity = ellpack.identity(y.rows, dtype=y.dtype) * scale
        return _iterate(identity, ellpack.combine([(scale / 2, y.truncated(loose))], 1 - scale), 1e-2, warm=False)

    if (result := refine(start)) is not None:
        return result
    for loose in (max(rough, threshold) / largest**2, threshold):
        if (result := refine(from_identity(loose))) is not None:
            return result
    raise CalculationError(
        "The Fermi expansion diverged. Lower the threshold; in a run, shorten the timestep; or use solver dense."
    )


def _refine_factor(overlap: Matrix, factor: Matrix, thresholds: Thresholds, warm: bool) -> Matrix | None:
    """Z ← Z (1 − δ)^-1/2 with δ = 1 − Zᵀ S Z, as a series (Niklasson, Phys. Rev. B 70, 193102)."""
    threshold, tolerance = thresholds.overlap, max(thresholds.overlap, 1e-14)
    for _ in range(_MOST_ITERATIONS):
        dual = overlap.multiply(factor, threshold=threshold)
        error = factor.T.multiply(dual, scale=-1, shift=1, symmetric=True, threshold=threshold)
        size = error.row_norm()
        if not size < (1.5 if warm else 100):
            return None
        terms, cubic = [(1 / 2, error)], tolerance < size**3 / 8 and size < 0.3
        if cubic:
            inner = error.multiply(error, scale=5 / 16, plus=[(3 / 8, error)], symmetric=True, threshold=threshold)
            series = error.multiply(inner, plus=terms, symmetric=True, threshold=threshold)
        else:
            series = error.multiply(error, scale=3 / 8, plus=terms, symmetric=True, threshold=threshold)
        # A correction that is only partly applied can overshoot, and the extrapolated starts would then oscillate.
        factor = factor.multiply(series, plus=[(1, factor)], threshold=threshold / 8)
        if size ** (3 + cubic) / 8 <= tolerance:
            return factor
    return None


def inverse_factor(overlap: Matrix, previous: Matrix | None, thresholds: Thresholds) -> Matrix:
    """Z ≈ S^-1/2, refined from the last geometry's if there is one.

    Refinement keeps Zᵀ S Z = 1 but not the symmetry, without which Z slowly spreads. So each start is moved part
    of the way to its symmetric part; the worse the condition of S, the less of it is stable.
    """
    largest = overlap.spectral_bounds()[1]
    if previous is not None:
        root_condition = largest**0.5 * previous.spectral_bounds()[1]  # of S, from above
        share = min(0.2, 2.5 / (2 + root_condition))
        start = ellpack.combine([(1 - share, previous), (share, previous.T)], threshold=thresholds.overlap)
        if (factor := _refine_factor(overlap, start, thresholds, warm=True)) is not None:
            return factor
    start = ellpack.identity(overlap.rows, dtype=overlap.dtype) * (1.5 / largest) ** 0.5
    if (factor := _refine_factor(overlap, start, thresholds, warm=False)) is None:
        raise CalculationError(SINGULAR_OVERLAP)
    return factor
