"""The rank-adaptive kernel: J⁻¹ f from a few products with the Jacobian (Niklasson, J. Chem. Phys. 152, 104103)."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .system import Vector


@dataclass(frozen=True)
class KernelResult:
    """K f ≈ J⁻¹ f, with the Krylov space that it was found in."""

    vector: Vector
    errors: Sequence[float] = ()  # the relative error after each rank
    directions: Sequence[Vector] = ()  # orthonormal; the first is along K₀ f
    images: np.ndarray | None = None  # (rank + 1, rank): K₀ J of the directions, in the basis of the directions
    size: float = 0.0  # ‖K₀ f‖

    def shifted(self, shift: float) -> Vector:
        """The best (K₀ J − shift)⁻¹ K₀ f in the same space."""
        if self.images is None:
            return self.vector
        shape = self.images.shape
        weights = np.linalg.lstsq(self.images - shift * np.eye(*shape), np.eye(shape[0])[0], rcond=None)[0]
        terms = (
            weight * vector for weight, vector in zip((self.size * weights).tolist(), self.directions, strict=True)
        )
        return functools.reduce(operator.add, terms)

    @property
    def growth(self) -> float:
        """The largest real part of the eigenvalues of K₀ J in this space."""
        return -np.inf if self.images is None else float(np.linalg.eigvals(self.images[:-1]).real.max())

    @property
    def rank(self) -> int:
        return len(self.errors)

    @property
    def error(self) -> float:
        return self.errors[-1] if self.errors else float("nan")


def solve(
    apply_jacobian: Callable[[Vector], Vector],
    residual: Vector,
    dot: Callable[[Vector, Vector], float],
    tolerance: float,
    max_rank: int,
    precondition: Callable[[Vector], Vector] | None = None,
) -> KernelResult:
    """The x in the Krylov space of K₀ J and K₀ f that makes ‖K₀ (J x − f)‖ least, at the first rank that is enough."""
    target = precondition(residual) if precondition else residual
    size = dot(target, target) ** 0.5
    if not size > 1e-30:
        return KernelResult(0.0 * residual)
    directions, errors = [target / size], []
    images = np.zeros((max_rank + 1, max_rank))  # of the directions, in the basis of the directions
    miss = [1.0]  # spans what is orthogonal to all images
    for rank in range(1, max_rank + 1):
        image = apply_jacobian(directions[-1])
        image = precondition(image) if precondition else image
        for index, direction in enumerate(directions):
            images[index, rank - 1] = dot(direction, image)
            image = image - float(images[index, rank - 1]) * direction
        images[rank, rank - 1] = length = dot(image, image) ** 0.5
        if not length > 1e-9 * abs(images[:, rank - 1]).max():  # the space is exhausted
            errors.append(0.0)
            break
        miss.append(-float(images[:rank, rank - 1] @ miss) / length)
        errors.append(1 / float(np.linalg.norm(miss)))
        if errors[-1] <= tolerance:
            break
        directions.append(image / length)
    space = KernelResult(None, errors, directions[:rank], np.nan_to_num(images[: rank + 1, :rank]), size)
    return replace(space, vector=space.shifted(0.0))
