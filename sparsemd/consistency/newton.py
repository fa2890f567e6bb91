"""One step of the SCF: Newton's, held back wherever the residual is too large for the response to be linear."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ellpack import Vector

from ..systems.charges import ChargeSolution
from ..systems.interface import Solution, Surface, Variable
from . import krylov
from .screening import Screening

_MOST_DIMENSIONS = 40
_SCREENED_FROM = 100  # sites; among fewer, a response costs no more than the preconditioner
_DAMPING = 1.0  # 1/eV: a site that is off by 1 e acts as if it had this much more softness
_SHARED_DAMPING = 0.03  # of the largest residual, which every site is taken to have too
_SHIFT_MARGIN = 1.3  # by which the Jacobian's shift passes its largest eigenvalue

Operator = Callable[[Variable], Variable]


def _damped(solution: ChargeSolution, caution: float) -> tuple[Operator, Operator | None]:
    """(χ − κ) γ − 1 and its preconditioner, as in Levenberg and Marquardt's method with a κ for each site.

    Without κ, a step would move a site's levels by many eV to shed its excess, and far past μ. κ vanishes with the
    residual, so the end is Newton's.
    """
    placement = solution.surface.placement
    misses = abs(placement.charge_part(solution.residual))
    damping = caution * _DAMPING * placement.charge_part(misses + _SHARED_DAMPING * misses.max())

    def apply_jacobian(change: Vector) -> Vector:
        damped = placement.at_fixed_count(damping * solution.site_potential(change), damping)
        return solution.apply_jacobian(change) - damped

    return apply_jacobian, Screening(solution, damping).apply if placement.domain.sites >= _SCREENED_FROM else None


def newton_step(
    surface: Surface, solution: Solution, tolerance: float, caution: float, trust: float, pause: Callable[[], None]
) -> Variable:
    """`caution` scales the damping of charges, and nothing else moves by more than `trust`."""
    jacobian: Operator = solution.apply_jacobian
    undamped: np.ndarray | float
    precondition, undamped = None, 1.0
    if isinstance(solution, ChargeSolution):
        (jacobian, precondition), undamped = _damped(solution, caution), ~solution.surface.placement.space.is_charge

    def apply(change: Variable) -> Variable:
        pause()
        return jacobian(change)

    result = krylov.solve(apply, solution.residual, tolerance, _MOST_DIMENSIONS, flexible=precondition)
    if surface.concave:
        return -1.0 * result.vector
    # With spin or exchange there are unstable solutions too, to which Newton's method is drawn. A Jacobian shifted
    # until it is negative gives an implicit step of dx/dt = f instead, and that ends only on stable ones.
    shift = _SHIFT_MARGIN * max(0.0, result.growth)
    while abs((step := result.shifted(shift)) * undamped).max() > trust:
        shift = 1.5 * shift + 1e-3
    return -1.0 * step
