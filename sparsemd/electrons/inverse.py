"""Newton-Schulz iterations for T = (1 − κ Y)⁻¹ and for Z with Zᵀ S Z = 1.

Each starts from nothing but its own matrix. A start from an earlier geometry would be little cheaper, and truncation
would leave a trace of it in the result. Forces that remember the path do work.
"""

from __future__ import annotations

from dataclasses import dataclass

from ellpack import Matrix

from ..errors import CalculationError
from .eigenstates import SINGULAR_OVERLAP
from .thresholds import Cut, Thresholds, roughly

_MOST_ITERATIONS = 60
_LEAST_OVERLAP = 0.35  # a guess at the lowest eigenvalue of S; a lower one only takes more iterations
_ROUGH_FACTOR_ERROR = 0.3  # the row norm of 1 − Zᵀ S Z from which one more rough step is the last
_DIVERGED = 100  # a residual's row norm; one that converges is below √8


@dataclass(frozen=True)
class _Affine:
    """slope · matrix + offset, which is never formed, since a product can take it in its stride."""

    matrix: Matrix
    slope: float = 1.0
    offset: float = 0.0

    def mapped(self, slope: float, offset: float) -> _Affine:
        return _Affine(self.matrix, slope * self.slope, slope * self.offset + offset)

    def times(self, other: _Affine, threshold: float, shift: float = 0.0) -> Matrix:
        """self · other + shift, for two functions of one symmetric matrix."""
        mine, theirs = self.slope * other.offset, other.slope * self.offset
        terms = (
            [(mine + theirs, self.matrix)]
            if self.matrix is other.matrix
            else [(mine, self.matrix), (theirs, other.matrix)]
        )
        return self.matrix.multiply(
            other.matrix,
            scale=self.slope * other.slope,
            plus=[term for term in terms if term[0]],
            shift=self.offset * other.offset + shift,
            symmetric=True,
            **roughly(threshold),
        )


def rough_inverse(y: Matrix, kappa: float, largest: float, thresholds: tuple[float, float], goal: float) -> Matrix:
    """T ≈ (1 − κ Y)⁻¹ for Y = 1 − W², where `largest` bounds |W|, to a residual R of `goal`.

    T ← g T (1 + R) and R ← 1 − g (1 − R²), where the gain g centres the spectrum of R on zero again. That makes R
    a Chebyshev polynomial. The last step triples its degree instead of doubling it, where that spares a product.
    The `thresholds` are relative: that of R to its distance from divergence, and that of T to its least eigenvalue.
    """
    low, high = 1 - kappa, 1 - kappa + kappa * largest**2
    scale, bound = 2 / (low + high), (high - low) / (high + low)  # T = scale leaves |R| ≤ bound
    residual, gain = _Affine(y, scale * kappa, 1 - scale), 2 / (2 - bound**2)
    inverse, (of_residual, of_inverse) = residual.mapped(gain * scale, gain * scale), thresholds
    while True:
        bound = gain * bound**2 / 2
        residual = _Affine(residual.mapped(gain, 0).times(residual, (1 - bound) * of_residual, shift=1 - gain))
        gain, cubic = 2 / (2 - bound**2), 4 / (4 - 3 * bound**2)
        if cubic * bound**3 / 4 <= goal < gain * bound**2 / 2:
            factor = residual.mapped(cubic, 0).times(residual.mapped(1, 1), of_residual, shift=1)
            return inverse.times(_Affine(factor), scale * of_inverse)
        inverse = _Affine(inverse.times(residual.mapped(gain, gain), scale * of_inverse))
        if gain * bound**2 / 2 <= goal:
            return inverse.matrix


def refined_excess(y: Matrix, kappa: float, inverse: Matrix, cut: Cut) -> Matrix:
    """T − 1, after one step T ← T + T R of the thesis's eq. 83."""
    residual = y.multiply(inverse, scale=kappa, plus=[(-1, inverse)], shift=1, **cut)
    return inverse.multiply(residual, plus=[(1, inverse)], shift=-1, symmetric=True, **cut)


def _rough_factor(overlap: Matrix, largest: float, threshold: float) -> Matrix | None:
    """Z ← Z P and A ← P A P with P = g (3 − g² A)/2, from A = S/`largest`. The gain g lifts the low end of A."""
    reduced, factor, size = _Affine(overlap, 1 / largest), None, 1.0
    low = min(1.0, (_LEAST_OVERLAP / largest) ** 0.5)  # the singular values of A^½ lie in [low, 1]
    for _ in range(_MOST_ITERATIONS):
        gain = (3 / (1 + low + low**2)) ** 0.5
        step = reduced.mapped(-(gain**3) / 2, 1.5 * gain)
        factor = step.mapped(largest**-0.5, 0) if factor is None else _Affine(factor.times(step, threshold))
        if size < _ROUGH_FACTOR_ERROR:
            return factor.matrix
        error = _Affine(step.times(reduced, threshold)).times(step, threshold, shift=-1)
        reduced, low = _Affine(error, 1, 1), low * gain * (3 - (gain * low) ** 2) / 2
        if not (size := error.row_norm()) < _DIVERGED:
            break
    return None


def _refined_factor(overlap: Matrix, factor: Matrix, near: Matrix, thresholds: Thresholds) -> Matrix | None:
    """Z ← Z (1 − δ)^-1/2 with δ = 1 − Zᵀ S Z, as a series (Niklasson, Phys. Rev. B 70, 193102)."""
    tolerance, cut = thresholds.tolerance, thresholds.cut("series", near)
    for _ in range(_MOST_ITERATIONS):
        dual = overlap.multiply(factor, **thresholds.cut("dual", near))
        error = factor.T.multiply(dual, scale=-1, shift=1, symmetric=True, **thresholds.cut("metric", near))
        if not (size := error.row_norm()) < _DIVERGED:
            break
        terms, cubic = [(1 / 2, error)], tolerance < size**3 / 8 and size < _ROUGH_FACTOR_ERROR
        if cubic:
            inner = error.multiply(
                error, scale=5 / 16, plus=[(3 / 8, error)], symmetric=True, threshold=cut["threshold"]
            )
            series = error.multiply(inner, plus=terms, symmetric=True, **cut)
        else:
            series = error.multiply(error, scale=3 / 8, plus=terms, symmetric=True, **cut)
        factor = factor.multiply(series, plus=[(1, factor)], **thresholds.cut("factor", near))
        if size ** (3 + cubic) / 8 <= tolerance:
            return factor
    return None


def inverse_factor(overlap: Matrix, near: Matrix, thresholds: Thresholds) -> Matrix:
    """Z ≈ S^-1/2. A nearly singular S can defeat the rough start, which is then repeated at full accuracy."""
    largest = overlap.spectral_bounds()[1]
    for loose in (0.8 * thresholds.rough, thresholds.density / 10):
        rough = _rough_factor(overlap, largest, loose)
        if rough is not None and (factor := _refined_factor(overlap, rough, near, thresholds)) is not None:
            return factor
    raise CalculationError(SINGULAR_OVERLAP)
