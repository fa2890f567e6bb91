"""The rank-adaptive kernel: J⁻¹ f from a few products with the Jacobian (Niklasson, J. Chem. Phys. 152, 104103)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .system import Vector


@dataclass(frozen=True)
class KernelResult:
    vector: Vector  # K f ≈ J⁻¹ f
    errors: list[float]  # the relative error after each rank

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
        return KernelResult(0.0 * residual, [])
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
    weights = size * np.linalg.lstsq(np.nan_to_num(images[: rank + 1, :rank]), np.eye(rank + 1)[0], rcond=None)[0]
    vector = float(weights[0]) * directions[0]
    for weight, direction in zip(weights[1:].tolist(), directions[1:rank], strict=True):
        vector = vector + weight * direction
    return KernelResult(vector, errors)
