"""The kernel K f of a step of the dynamics, and the rule for when its preconditioner is rebuilt."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ellpack import Vector

from ..errors import InputError
from ..ledger import Ledger
from ..systems.charges import ChargeSolution
from ..systems.interface import Solution
from . import krylov
from .krylov import KernelResult
from .local import BUILD_COST, LONGEST_WAVE, local_entries, softness_if_long
from .long_waves import wave_filter
from .preconditioner import Preconditioner, exact_entries, rescaled

_DIMENSION_WITH_GAP = 2  # what a system that needs no preconditioner takes
_ERROR_LIMIT = 0.1  # at dimension 2: the thesis's rule, rank-2
_FAILED = 0.3  # a solve without a preconditioner that ends with this error is made again with one
_MOST_EXACT = 5000  # atoms
_EXACT_UP_TO = 80  # atoms; beyond, the local build takes fewer responses by more than its solves cost


@dataclass(frozen=True)
class KernelOptions:
    kernel: str
    kernel_scale: float
    kernel_switch_step: int
    kernel_tolerance: float
    kernel_max_rank: int
    preconditioner: str
    preconditioner_update: str
    preconditioner_threshold: float | None
    preconditioner_renormalisation: str
    dynamics: str  # only xl takes a preconditioner


@dataclass(frozen=True)
class KernelState:
    """The preconditioner and its record. Costs are counted in responses, so they are the same in every rerun."""

    preconditioner: Preconditioner | None = None
    least_dimension: int = _DIMENSION_WITH_GAP  # since the last build
    extra_dimensions: float = 0.0  # beyond that
    stale: bool = False
    softness: Vector | None = None  # at the last build, for the filter of the waves that are too long for K₀


class Kernel:
    def __init__(self, options: KernelOptions, atoms: int, ledger: Ledger) -> None:
        self._options, self._atoms, self._ledger = options, atoms, ledger
        automatic = options.preconditioner == "auto" and options.kernel != "constant"
        self._local = options.kernel != "constant" and (
            atoms > _EXACT_UP_TO if automatic else options.preconditioner == "local"
        )
        self._builds_at_once = not automatic
        if self._preconditions() and not self._local and atoms > _MOST_EXACT and options.dynamics == "xl":
            raise InputError(
                f"The preconditioner exact and the kernel constant invert the full Jacobian, which is limited to "
                f"{_MOST_EXACT:,} atoms, and there are {atoms:,}. Use kernel krylov with preconditioner auto."
            )

    def _preconditions(self) -> bool:
        return self._options.kernel == "constant" or (
            self._options.kernel == "krylov" and self._options.preconditioner != "none"
        )

    def initial(self, solution: Solution) -> KernelState:
        """The state at step 0. A preconditioner that the user has asked for by name is part of the set-up."""
        now = self._preconditions() and self._builds_at_once and not self._options.kernel_switch_step
        return self._build(solution) if now and isinstance(solution, ChargeSolution) else KernelState()

    def apply(self, solution: Solution, state: KernelState, step: int) -> tuple[KernelResult, KernelState]:
        options = self._options
        if options.kernel == "scaled-delta" or step <= options.kernel_switch_step:
            return KernelResult(-options.kernel_scale * solution.residual), state
        if not (self._preconditions() and isinstance(solution, ChargeSolution)):
            return self._krylov(solution), state
        if state.stale or (state.preconditioner is None and self._builds_at_once):
            state = self._build(solution)
        if options.kernel == "constant" and state.preconditioner is not None:
            return KernelResult(state.preconditioner.apply(solution.residual)), state
        result = self._krylov(solution, state.preconditioner, state.softness)
        if state.preconditioner is None and result.error > max(options.kernel_tolerance, _FAILED):
            state = self._build(solution)
            result = self._krylov(solution, state.preconditioner, state.softness)
        return result, self._aged(state, result, solution.surface.placement.domain.variables.total)

    def _krylov(
        self, solution: Solution, preconditioner: Preconditioner | None = None, softness: Vector | None = None
    ) -> KernelResult:
        """The filter acts on the trials alone. After K₀ it would hide the long waves from the error too."""
        limits, waves = (self._options.kernel_tolerance, self._options.kernel_max_rank), None
        with self._ledger.phase("kernel"):
            if softness is not None and isinstance(solution, ChargeSolution):
                waves = wave_filter(solution.surface, softness, LONGEST_WAVE)
            precondition = preconditioner.apply if preconditioner else None
            return krylov.solve(solution.apply_jacobian, solution.residual, *limits, precondition, waves)

    def _aged(self, state: KernelState, result: KernelResult, variables: int) -> KernelState:
        rule, built = self._options.preconditioner_update, state.preconditioner is not None
        if not result.dimension or (rule == "never" and built):
            return state
        if rule == "rank-2":
            return replace(state, stale=result.errors[:2][-1] > _ERROR_LIMIT)
        least = min(state.least_dimension, result.dimension) if built else state.least_dimension
        # A solve that ends unconverged would have needed more. And where none is built, old needs are forgotten.
        needed = result.dimension + (2 if result.error > max(self._options.kernel_tolerance, _ERROR_LIMIT) else 0)
        extra = state.extra_dimensions * (1 if built else 0.95) + max(0, needed - least)
        cost = variables / self._atoms * BUILD_COST if self._local else variables
        return replace(
            state, least_dimension=least, extra_dimensions=extra, stale=extra >= (cost if built else min(cost, 15))
        )

    def _build(self, solution: ChargeSolution) -> KernelState:
        options, placement = self._options, solution.surface.placement
        threshold = options.preconditioner_threshold
        if threshold is None or options.kernel == "constant":
            threshold = 0.0 if options.kernel == "constant" else 0.003 if self._local else 0.01
        with self._ledger.phase("preconditioner"):
            entries = (local_entries if self._local else exact_entries)(solution, threshold)
            if options.preconditioner_renormalisation == "rescale":
                entries = rescaled(entries, placement.domain)
            self._ledger.count("preconditioner_builds")
            preconditioner = Preconditioner(entries, placement)
            softness = softness_if_long(solution) if self._local else None
        return KernelState(preconditioner, least_dimension=options.kernel_max_rank, softness=softness)
