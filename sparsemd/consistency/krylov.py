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

from ellpack import Vector

from ..errors import CalculationError
from ..systems.interface import Variable

_PEAK_ALLOWANCE = 3  # tolerances, by which the largest entry of the error may compare with that of the residual
_LOST_DIGITS = 1e-6  # the share of a squared length that one pass of orthogonalisation may leave


@dataclass(frozen=True)
class KernelResult:
    """K f ≈ J⁻¹ f, with the Krylov space that it was found in."""

    vector: Variable
    errors: Sequence[float] = ()  # the relative error after each dimension
    directions: Sequence[Variable] = ()  # orthonormal, but for a flexible preconditioner; the first is along K₀ f
    images: np.ndarray | None = None  # (dimension + 1, dimension): K₀ J of the directions, in the orthonormal basis
    size: float = 0.0  # ‖K₀ f‖

    def shifted(self, shift: float) -> Variable:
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


def _best(directions: Sequence[Variable], images: np.ndarray, size: float) -> Variable:
    """The combination of the directions whose image is nearest to `size` times the first: eqs. 104-105."""
    return _combined(lapack.dgelss(images, [size] + [0.0] * len(directions), cond=1e-15)[1][:-1].tolist(), directions)


def _combined(weights: Sequence[float], vectors: Sequence[Variable]) -> Variable:
    if isinstance(first := vectors[0], Vector):  # a patch's many short vectors would spend their time in wrapping
        return first.like(_combined(weights, [vector.local for vector in vectors]))
    return functools.reduce(operator.add, map(operator.mul, weights, vectors))


def _finite(length: float) -> float:
    if not math.isfinite(length):
        raise CalculationError(
            "The response of the charges is not finite. Lower the threshold, or raise electronic_temperature; in a "
            "run, shorten the timestep."
        )
    return length


def _even(directions: Sequence[Variable], miss: list[float], tolerance: float) -> bool:
    """Whether the largest entry is cancelled too. The norm of a large box would not notice one atom's being left."""
    first = directions[0]
    if not isinstance(first, Vector) or tolerance * _PEAK_ALLOWANCE >= 1:
        return True
    if first.comm.size == 1 and first.local.size <= _PEAK_ALLOWANCE**2:  # then the norm tells
        return True
    left = abs(_combined(miss, directions)).max_later()
    return _PEAK_ALLOWANCE * tolerance * abs(first).max() * math.hypot(*miss) ** 2 >= left()


def _orthogonalised(
    image: Variable, directions: Sequence[Variable], error: float
) -> tuple[Variable, list[float], float]:
    """The rest of the image, its parts along the directions, and the length of the rest.

    A pass takes one sum over the ranks: it is the classical Gram-Schmidt with the length by Pythagoras (Smoktunowicz,
    Barlow and Langou, Numer. Math. 105, 299). That loses digits as the `error` falls, and a second pass restores them.
    """
    total = [0.0] * len(directions)
    for _ in range(2):
        laters = [direction.dot_later(image) for direction in directions]
        whole, parts = _finite(image.dot(image)), [part() for part in laters]
        rest = whole - sum(part * part for part in parts)
        image, total = image - _combined(parts, directions), list(map(operator.add, total, parts))
        if isinstance(image, Vector) and min(error**2, rest / (whole or 1)) > _LOST_DIGITS:
            break
    return image, total, max(rest, 0.0) ** 0.5


def solve(
    apply_jacobian: Callable[[Variable], Variable],
    residual: Variable,
    tolerance: float,
    max_dimension: int,
    precondition: Callable[[Variable], Variable] | None = None,
    flexible: Callable[[Variable], Variable] | None = None,
) -> KernelResult:
    """The x that makes ‖K₀ (J x − f)‖ least, in the smallest Krylov space of K₀ J and K₀ f that is enough.

    A `flexible` preconditioner acts before J instead, and need not be linear (Saad's FGMRES).
    """
    target = precondition(residual) if precondition else residual
    size = target.norm()
    if _finite(size) < 1e-30:
        return KernelResult(0.0 * residual)
    directions, trials, errors = [target / size], [], list[float]()
    images = np.zeros((max_dimension + 1, max_dimension))  # of the directions, in the basis of the directions
    miss = [1.0]  # spans what is orthogonal to all images
    for dimension in range(1, max_dimension + 1):
        trials.append(flexible(directions[-1]) if flexible else directions[-1])
        image = apply_jacobian(trials[-1])
        image = precondition(image) if precondition else image  # eq. 103
        image, parts, length = _orthogonalised(image, directions, errors[-1] if errors else 1.0)
        images[: dimension + 1, dimension - 1] = [*parts, length]
        if length <= 1e-9 * math.hypot(*parts):  # the space is exhausted
            errors.append(0.0)
            break
        miss.append(-sum(map(operator.mul, parts, miss)) / length)
        errors.append(1 / math.hypot(*miss))  # eqs. 106-108
        directions.append(image / length)
        if errors[-1] <= tolerance and _even(directions, miss, tolerance):
            break
    images = images[: dimension + 1, :dimension]
    return KernelResult(_best(trials, images, size), errors, trials, images, size)
