"""The Krylov kernel: J⁻¹ f from a few products with the Jacobian (Niklasson, J. Chem. Phys. 152, 104103).

Equations are numbered as in Andersson's thesis. Its error is measured here against K₀ f, in place of f.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..errors import CalculationError
from ..systems.interface import Vector

_PEAK_ALLOWANCE = 3  # tolerances, by which the largest entry of the error may compare with that of the residual


@dataclass(frozen=True)
class KernelResult:
    """K f ≈ J⁻¹ f, with the Krylov space that it was found in."""

    vector: Vector
    errors: Sequence[float] = ()  # the relative error after each dimension
    directions: Sequence[Vector] = ()  # orthonormal, but for a flexible preconditioner; the first is along K₀ f
    images: np.ndarray | None = None  # (dimension + 1, dimension): K₀ J of the directions, in the orthonormal basis
    size: float = 0.0  # ‖K₀ f‖

    def shifted(self, shift: float) -> Vector:
        """The best (K₀ J − shift)⁻¹ K₀ f in the same space."""
        if self.images is None:
            return self.vector
        return _best(self.directions, self.images - shift * np.eye(*self.images.shape), self.size)

    @property
    def growth(self) -> float:
        """The largest real part of the eigenvalues of K₀ J in this space."""
        return -np.inf if self.images is None else float(np.linalg.eigvals(self.images[:-1]).real.max())

    @property
    def dimension(self) -> int:
        return len(self.errors)

    @property
    def error(self) -> float:
        return self.errors[-1] if self.errors else float("nan")


def _best(directions: Sequence[Vector], images: np.ndarray, size: float) -> Vector:
    """The combination of the directions whose image is nearest to `size` times the first: eqs. 104-105."""
    weights = lapack.dgelss(images, [size] + [0.0] * len(directions), cond=1e-15)[1][:-1].tolist()
    return functools.reduce(operator.add, (weight * vector for weight, vector in zip(weights, directions, strict=True)))


def _finite(length: float) -> float:
    if not math.isfinite(length):
        raise CalculationError(
            "The response of the charges is not finite. Lower the threshold, or raise electronic_temperature; in a "
            "run, shorten the timestep."
        )
    return length


def _even(directions: Sequence[Vector], last: Vector, miss: list[float], tolerance: float) -> bool:
    """Whether the largest entry is cancelled too. The norm of a large box would not notice one atom's being left."""
    if not isinstance(last, np.ndarray) or last.size <= _PEAK_ALLOWANCE**2 or tolerance * _PEAK_ALLOWANCE >= 1:
        return True
    left = sum(weight * vector for weight, vector in zip(miss, (*directions, last), strict=True))
    return bool(np.abs(left).max() <= _PEAK_ALLOWANCE * tolerance * abs(directions[0]).max() * math.hypot(*miss) ** 2)


def solve(
    apply_jacobian: Callable[[Vector], Vector],
    residual: Vector,
    dot: Callable[[Vector, Vector], float],
    tolerance: float,
    max_dimension: int,
    precondition: Callable[[Vector], Vector] | None = None,
    flexible: Callable[[Vector], Vector] | None = None,
) -> KernelResult:
    """The x that makes ‖K₀ (J x − f)‖ least, in the smallest Krylov space of K₀ J and K₀ f that is enough.

    A `flexible` preconditioner acts before J instead, and need not be linear (Saad's FGMRES).
    """
    target = precondition(residual) if precondition else residual
    size = dot(target, target) ** 0.5
    if _finite(size) < 1e-30:
        return KernelResult(0.0 * residual)
    directions, trials, errors = [target / size], [], []
    images = np.zeros((max_dimension + 1, max_dimension))  # of the directions, in the basis of the directions
    miss = [1.0]  # spans what is orthogonal to all images
    for dimension in range(1, max_dimension + 1):
        trials.append(flexible(directions[-1]) if flexible else directions[-1])
        image = apply_jacobian(trials[-1])
        image = precondition(image) if precondition else image  # eq. 103
        parts = []
        for direction in directions:
            parts.append(float(dot(direction, image)))
            image = image - parts[-1] * direction
        length = _finite(dot(image, image) ** 0.5)
        images[: dimension + 1, dimension - 1] = [*parts, length]
        if length <= 1e-9 * math.hypot(*parts):  # the space is exhausted
            errors.append(0.0)
            break
        miss.append(-sum(map(operator.mul, parts, miss)) / length)
        errors.append(1 / math.hypot(*miss))  # eqs. 106-108
        if errors[-1] <= tolerance and _even(directions, image / length, miss, tolerance):
            break
        directions.append(image / length)
    images = images[: dimension + 1, :dimension]
    return KernelResult(_best(trials, images, size), errors, trials, images, size)
