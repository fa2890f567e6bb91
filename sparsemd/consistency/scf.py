"""Self-consistency: quasi-Newton steps with the Krylov kernel, and linear and DIIS mixing as baselines."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..errors import CalculationError
from ..ledger import Ledger
from ..systems.interface import Solution, Surface, Vector
from . import krylov

_KRYLOV_DIMENSION = 40  # a start from nothing has no preconditioner
_LARGEST_STEP = 0.5  # e
_DIIS_HISTORY = 8


@dataclass(frozen=True)
class ScfOptions:
    scf_tolerance: float | None
    scf_max_iterations: int
    mixer: str
    mixing: float


class SelfConsistency:
    """Converges to the options' tolerance, or to `reduction` times the first residual if that is looser.

    Truncation puts a floor under the residual. So the default tolerance follows it, and gives way where the floor turns
    out to be higher. Afterwards `iterations` counts the density matrices.
    """

    def __init__(
        self, options: ScfOptions, truncation: float, ledger: Ledger, chemical_potential: float, reduction: float = 0.0
    ) -> None:
        self._options, self._ledger, self._mu, self._reduction = options, ledger, chemical_potential, reduction
        self._tolerance = options.scf_tolerance or max(5 * truncation, 1e-8)
        self._floor = 0.0 if options.scf_tolerance else max(300 * truncation, 1e-6)
        self._truncation = truncation
        self._residuals: list[float] = []

    @property
    def iterations(self) -> int:
        return len(self._residuals)

    def __call__(self, surface: Surface, x: Vector) -> Solution:
        if self._options.mixer == "kernel":
            return self._newton(surface, x)
        return self._mix(surface, x, _DIIS_HISTORY if self._options.mixer == "diis" else 1)

    def _solve(self, surface: Surface, x: Vector) -> Solution:
        options = self._options
        if self.iterations == options.scf_max_iterations:
            raise CalculationError(
                f"The SCF did not converge: after {self.iterations} density matrices the largest residual is "
                f"{min(self._residuals):.2g} e at best, and the tolerance {self._tolerance:.2g} e. " + self._cure()
            )
        solution = surface.solve(x, self._mu)
        self._mu = solution.chemical_potential
        self._residuals.append(solution.residual_max)
        return solution

    def _cure(self) -> str:
        if min(self._residuals) < 300 * self._truncation:
            return "Truncation keeps it from falling further: lower the threshold, or raise scf_tolerance."
        if self._options.mixer != "kernel":
            return "Set mixer to kernel, lower mixing, or raise scf_max_iterations."
        return "Raise electronic_temperature or scf_max_iterations, and check the structure and its charge."

    def _converged(self) -> bool:
        first, last = self._residuals[0], self._residuals[-1]
        stalled = self.iterations > 2 and last > 0.7 * min(self._residuals[:-2]) and self._options.mixer == "kernel"
        return last <= max(self._tolerance, self._reduction * first, self._floor * stalled)

    def _newton_step(self, surface: Surface, solution: Solution, trust: float) -> Vector:
        enough = max(self._tolerance, self._reduction * self._residuals[0]) / solution.residual_max / 3
        tolerance = min(0.1, max(solution.residual_max, enough, 3 * self._truncation**0.5, 1e-3))
        with self._ledger.phase("kernel"):
            result = krylov.solve(solution.apply_jacobian, solution.residual, surface.dot, tolerance, _KRYLOV_DIMENSION)
        if surface.concave:
            return -1.0 * result.vector
        # With spin or exchange there are unstable solutions too, to which Newton's method is drawn. A Jacobian shifted
        # until it is negative gives an implicit step of dx/dt = f instead, and that ends only on stable ones.
        shift = 1.3 * max(0.0, result.growth)
        while abs(step := result.shifted(shift)).max() > trust:
            shift = 1.5 * shift + 1e-3
        return -1.0 * step

    def _newton(self, surface: Surface, x: Vector) -> Solution:
        solution, trust = self._solve(surface, x), _LARGEST_STEP
        while not self._converged():
            x, norm = solution.x, surface.dot(solution.residual, solution.residual)
            step = self._newton_step(surface, solution, trust)
            merit = solution.merit_direction(step)
            slope = surface.dot(merit, solution.residual)
            if not slope > 0:  # as the third order or X-H damping can make it; then the residual is the measure
                merit, slope = solution.residual, norm
            largest = max(float(abs(step).max()), 1e-300)
            length = min(1.0, trust / largest)
            for _ in range(5):
                del solution  # only one density matrix at a time need be in memory
                solution = self._solve(surface, x + length * step)
                end_slope, end_norm = (
                    surface.dot(merit, solution.residual),
                    surface.dot(solution.residual, solution.residual),
                )
                overshot = end_slope < -0.6 * abs(slope) or (not surface.concave and end_norm > 4 * norm)
                harmless = not surface.concave and solution.residual_max < 0.1 * length * largest  # along a soft mode
                if self._converged() or end_norm < 0.8 * norm or harmless or not overshot:
                    trust = min(_LARGEST_STEP, max(trust, 2 * length * largest))
                    break
                length *= min(0.6, max(0.15, abs(slope) / (abs(slope) + abs(end_slope))))
                trust = length * largest
        return solution

    def _mix(self, surface: Surface, x: Vector, depth: int) -> Solution:
        """Pulay's mixing of the last `depth` iterates (Chem. Phys. Lett. 73, 393). Depth 1 is linear mixing."""
        past: list[tuple[Vector, Vector]] = []
        while True:
            solution = self._solve(surface, x)
            if self._converged():
                return solution
            past = [*past, (solution.x, solution.residual)][-depth:]
            del solution
            overlaps = np.array([[surface.dot(a, b) for _, a in past] for _, b in past])
            scales = overlaps.diagonal() ** -0.5
            if not math.isfinite(scales.sum()):
                raise CalculationError(f"The SCF diverged. {self._cure()}")
            weights = scales * np.linalg.solve(scales * overlaps * scales[:, None] + 1e-10 * np.eye(len(past)), scales)
            mixed = [old + self._options.mixing * residual for old, residual in past]
            x = sum(weight * vector for weight, vector in zip(weights / weights.sum(), mixed, strict=True))
