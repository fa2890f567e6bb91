"""The extended Lagrangian's Verlet step, with the weak dissipation of Niklasson et al., J. Chem. Phys. 130, 214109."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ellpack import Vector

from ..systems.interface import Variable

# By order K: κ, α, and c_0 … c_K.
DISSIPATION = {
    3: (1.69, 0.150, (-2, 3, 0, -1)),
    4: (1.75, 0.057, (-3, 6, -2, -2, 1)),
    5: (1.82, 0.018, (-6, 14, -8, -3, 4, -1)),
    6: (1.84, 0.0055, (-14, 36, -27, -2, 12, -6, 1)),
    7: (1.86, 0.0016, (-36, 99, -88, 11, 32, -25, 8, -1)),
    8: (1.88, 0.00044, (-99, 286, -286, 78, 78, -90, 42, -10, 1)),
    9: (1.89, 0.00012, (-286, 858, -936, 364, 168, -300, 184, -63, 12, -1)),
}
_LARGEST_RATE = 0.1  # e or μB in a step; what a repair changes beyond that is a jump


def advance(history: Sequence[Variable], drive: Variable) -> Variable:
    """x(t + δt) = 2 x − x(t − δt) − κ K f + α Σ c_k x(t − k δt), for a history that starts with the newest."""
    kappa, alpha, coefficients = DISSIPATION[len(history) - 1]
    weights = [alpha * c + verlet for c, verlet in zip(coefficients, (2, -1, *[0] * 8), strict=False)]
    result = weights[0] * history[0] - kappa * drive
    for weight, x in zip(weights[1:], history[1:], strict=True):
        result = result + weight * x
    return result


def straight(newest: Variable, previous: Variable, order: int) -> list[Variable]:
    """The history of steady motion through two points. Starting from rest instead would ring for a hundred steps."""
    return [newest, *(previous + float(back) * (previous - newest) for back in range(order))]


def clipped(x: Vector, limit: float) -> Vector:
    return x.like(np.clip(x.local, -limit, limit))


def moved(history: Sequence[Vector], change: Vector) -> list[Vector]:
    """The history whose newest entry is off by `change`, and has got there at a steady rate."""
    rate = clipped(change, _LARGEST_RATE)
    return [x + change - back * rate for back, x in enumerate(history)]
