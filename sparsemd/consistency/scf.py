"""Self-consistency: damped Newton steps with the Krylov kernel, and linear and DIIS mixing as baselines."""

from __future__ import annotations

import logging
import math
import time
from dataclasses import dataclass

import numpy as np

from ..errors import CalculationError
from ..ledger import Ledger
from ..stopping import stop_if_asked
from ..systems.interface import Solution, Surface, Variable
from .newton import newton_step

_LOG = logging.getLogger("sparsemd")
_DIIS_HISTORY = 8
_LARGEST_STEP = 0.5  # μB, or e of a density matrix
_FIRST_CAUTION = 0.12  # neutral atoms are off everywhere, but in a way that the response foretells well
_ROUGHEST_SOLVE = 0.05  # the relative error of a Newton step far from the solution
_OVERSHOOT = 0.6  # the share of its first slope with which the energy may fall at the end of a step
_MOST_SHORTENINGS = 4
_TOLERANCE = 5  # τ, by default
_NOISE = 300  # τ; a residual that stalls below is held up by truncation
_LOOSEST = 1e-4  # threshold
_LOOSE_NOISE = 30  # τ: a residual that is worth aiming at with a loose threshold τ
_WILD = 3  # density matrices from neutral atoms, whose residual may rise at any threshold
_PATIENCE = 12  # density matrices without progress, after which it has stalled


@dataclass(frozen=True)
class ScfOptions:
    scf_tolerance: float | None
    scf_max_iterations: int
    mixer: str
    mixing: float


class SelfConsistency:
    """Converges to the options' tolerance, or to `reduction` times the first residual if that is looser, or fails.

    `mu` is a guess of the chemical potential, or NaN. An SCF that is `watched` logs each iteration, and all ranks
    leave it together on a signal. Afterwards `iterations` counts the density matrices.
    """

    def __init__(
        self,
        options: ScfOptions,
        truncation: float,
        ledger: Ledger,
        mu: float,
        reduction: float = 0.0,
        watched: bool = False,
    ) -> None:
        self._options, self._ledger, self._mu, self._reduction = options, ledger, mu, reduction
        self._truncation, self._watched, self._started = truncation, watched, time.perf_counter()
        self._tolerance = options.scf_tolerance or max(_TOLERANCE * truncation, 1e-8)
        self._residuals: list[float] = []
        self._rough: Surface | None = None  # the surface at the threshold `_used`, if that is a loose one
        self._used, self._enough = truncation, 0.0
        self.iterations = 0

    def __call__(self, surface: Surface, x: Variable, enough: float = 0.0) -> Solution:
        """The solution from x, or the first whose residual is small `enough`."""
        self._residuals, self._enough, self._rough = [], enough, None
        self._used = _LOOSEST if self._options.mixer == "kernel" else self._truncation
        if self._options.mixer == "kernel":
            return self._newton(surface, x)
        return self._mix(surface, x, _DIIS_HISTORY if self._options.mixer == "diis" else 1)

    def ahead(self, solution: Solution) -> Variable:
        """Where the last call would have gone next from its solution, had it not been `enough`."""
        if self._options.mixer != "kernel" or solution.residual_max <= self._tolerance:
            return solution.x
        self._enough = 0.0
        step = self._step(solution.surface, solution, 1.0, _LARGEST_STEP)
        self._mu += solution.chemical_potential_change(step)
        return solution.x + step

    def pause(self) -> None:
        """A place to leave on a signal."""
        if self._watched:
            stop_if_asked()

    def _solve(self, surface: Surface, x: Variable) -> Solution:
        residuals = self._residuals
        if len(residuals) == self._options.scf_max_iterations or self._stalled():
            raise CalculationError(
                f"The SCF did not converge: after {len(residuals)} density matrices the largest residual is "
                f"{min(residuals):.2g} e at best, and the tolerance {self._tolerance:.2g} e. " + self._cure()
            )
        self.pause()
        solution = surface.solve(x, self._mu)
        self._mu, self.iterations = solution.chemical_potential, self.iterations + 1
        residuals.append(solution.residual_max)
        if self._watched:
            _LOG.info(
                f"SCF {self.iterations:3}: residual {solution.residual_max:.1e} e, free energy "
                f"{solution.energy:.6f} eV, {time.perf_counter() - self._started:.1f} s"
            )
        return solution

    def _fitting(self, surface: Surface, residual: float) -> Surface:
        """The surface for the next density matrix. Far from self-consistency, a looser threshold does as well."""
        loose = min(_LOOSEST, 10 ** math.floor(math.log10(max(residual, 1e-100) / _LOOSE_NOISE)))
        stuck = len(self._residuals) > _WILD and self._residuals[-1] > self._residuals[-2] / 2
        loose = min(loose, self._used / 10 if stuck else self._used)
        if not self._watched or loose <= 5 * self._truncation or residual < max(3 * self._tolerance, self._enough):
            self._used, self._rough = self._truncation, None
        elif self._rough is None or loose != self._used:
            self._used, self._rough = loose, None
            self._rough = surface.rough(loose)
        return self._rough or surface

    def _stalled(self) -> bool:
        best, last = min(self._residuals[:-_PATIENCE], default=math.inf), sorted(self._residuals[-_PATIENCE:])
        if self._options.mixer != "kernel" or not last or not best <= last[0] <= last[-1] < 30 * best:
            return False
        return last[len(last) // 2] < min(_NOISE * self._truncation, 0.01)

    def _cure(self) -> str:
        if min(self._residuals) < _NOISE * self._truncation:
            return "Truncation keeps it from falling further: lower the threshold, or raise scf_tolerance."
        if self._options.mixer != "kernel":
            return "Set mixer to kernel, lower mixing, or raise scf_max_iterations."
        return "Raise electronic_temperature or scf_max_iterations, and check the structure and its charge."

    @property
    def _goal(self) -> float:
        return max(self._tolerance, self._enough, self._reduction * self._residuals[0])

    def _converged(self) -> bool:
        return self._rough is None and self._residuals[-1] <= self._goal

    def _step(self, surface: Surface, solution: Solution, caution: float, trust: float) -> Variable:
        """No more exact than the goal needs, or than the response is."""
        largest = max(solution.residual_max, 1e-100)
        enough = max(largest, self._goal / largest / 3, 3 * self._truncation**0.5, 1e-3)
        with self._ledger.phase("kernel"):
            return newton_step(surface, solution, min(_ROUGHEST_SOLVE, enough), caution, trust, self.pause)

    def _newton(self, surface: Surface, x: Variable) -> Solution:
        expected = 1.0 if math.isnan(self._mu) and self._truncation else 0.0  # the residual
        solution, caution, trust = self._solve(self._fitting(surface, expected), x), _FIRST_CAUTION, _LARGEST_STEP
        while not self._converged():
            expected = solution.residual_max * min(0.3, max(0.03, solution.residual_max))
            line = _Line(surface, solution, self._step(surface, solution, caution, trust))
            for _ in range(_MOST_SHORTENINGS + 1):
                del solution  # only one density matrix at a time need be in memory
                self._mu = line.mu
                solution = self._solve(self._fitting(surface, expected), line.end)
                if self._converged() or not line.shorten(solution):
                    break
            caution = max(1.0, caution / 2 if line.length == 1 else caution / line.length)
            trust = min(_LARGEST_STEP, 2 * line.reach if line.length < 1 else max(trust, 2 * line.reach))
        return solution

    def _mix(self, surface: Surface, x: Variable, depth: int) -> Solution:
        """Pulay's mixing of the last `depth` iterates (Chem. Phys. Lett. 73, 393). Depth 1 is linear mixing."""
        past: list[tuple[Variable, Variable]] = []
        while True:
            solution = self._solve(surface, x)
            if self._converged():
                return solution
            past = [*past, (solution.x, solution.residual)][-depth:]
            del solution
            dots = [[a.dot_later(b) for _, a in past] for _, b in past]
            overlaps = np.array([[dot() for dot in row] for row in dots])
            scales = overlaps.diagonal() ** -0.5
            if not math.isfinite(scales.sum()):
                raise CalculationError(f"The SCF diverged. {self._cure()}")
            weights = scales * np.linalg.solve(scales * overlaps * scales[:, None] + 1e-10 * np.eye(len(past)), scales)
            mixed = [old + self._options.mixing * residual for old, residual in past]
            x = sum(weight * vector for weight, vector in zip(weights / weights.sum(), mixed, strict=True))


class _Line:
    """A step from a solution, and how much of it to take."""

    def __init__(self, surface: Surface, start: Solution, step: Variable) -> None:
        self._surface, self._x, self._step, self.length = surface, start.x, step, 1.0
        self._norm, self._largest = start.residual.dot(start.residual), abs(step).max()
        self._mu, self._mu_change = start.chemical_potential, start.chemical_potential_change(step)
        self._merit = start.merit_direction(step)
        self._slope = self._merit.dot(start.residual)
        if not self._slope > 0:  # as the third order or X-H damping can make it; then the residual is the measure
            self._merit, self._slope = start.residual, self._norm

    @property
    def end(self) -> Variable:
        return self._x + self.length * self._step

    @property
    def mu(self) -> float:
        return self._mu + self.length * self._mu_change

    @property
    def reach(self) -> float:
        return self.length * self._largest

    def shorten(self, end: Solution) -> bool:
        """Shorten the step, and say so, if the solution at its end shows that it has gone too far."""
        concave, slope, norm = self._surface.concave, self._merit.dot(end.residual), end.residual.dot(end.residual)
        overshot = slope < -_OVERSHOOT * self._slope or norm > (25 if concave else 4) * self._norm
        along_a_soft_mode = not concave and end.residual_max < 0.1 * self.reach
        if norm < 0.8 * self._norm or along_a_soft_mode or not overshot:
            return False
        self.length *= min(0.6, max(0.15, self._slope / (self._slope + abs(slope))))
        return True
