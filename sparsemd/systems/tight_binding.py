"""The tight-binding model joined to a solver."""

from __future__ import annotations

import copy
import logging
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np

from ellpack import Communicator, Vector

from ..electrons.choice import DENSE_WITH_KPOINTS, Race
from ..electrons.interface import Basis, Solver
from ..electrons.kpoints import GAMMA, KPoints, Triple
from ..electrons.schedule import Depths
from ..electrons.thresholds import Thresholds
from ..errors import InputError
from ..geometry.patches import Patch
from ..geometry.share import Share
from ..geometry.structure import Structure
from ..ledger import Ledger
from ..model.charge_space import ChargeSpace
from ..model.domain import Domain
from ..model.hazards import HazardMet
from ..model.interactions import Interactions, Linearisation
from ..model.options import ModelOptions
from ..model.tight_binding import TightBinding
from ..model.workspace import Workspace
from ..stopping import stop_if_asked
from ..units import BOLTZMANN
from .accuracy import TIGHTER, error_from
from .charges import ChargeSolution, ChargeSurface, Placement
from .density_matrix import MatrixSurface, charges_of
from .fragment import Fragment
from .interface import Saved, Surface, System, Variable
from .layout import Layout
from .sampling import Sample, doubtful_axes, refined
from .solver_choice import SolverChoice, SolverOptions, may_be_sparse
from .transfer import Archive, Migration, load_entries, save_entries

if TYPE_CHECKING:
    from ..electrons.sparse import SparseBasis

_LOG = logging.getLogger("sparsemd")
_STALE_STRAIN = 0.04  # since the k-points were last tested


@dataclass(frozen=True)
class TightBindingOptions:
    model: ModelOptions
    solver: SolverOptions
    ewald_accuracy: float | None
    dynamics: str  # xl-matrix makes x a matrix
    kpoints: Triple | Literal["auto"]


class TightBindingSystem(System):
    """Rank 0 gives the `whole` structure, and the others None."""

    _solver: Solver

    def __init__(
        self,
        whole: Structure | None,
        options: TightBindingOptions,
        comm: Communicator,
        ledger: Ledger,
        layout: Saved | None = None,
        begun_with: str = "",
    ) -> None:
        self.comm, self._ledger, layout = comm, ledger, layout or {}
        self._ewald_accuracy, self.x_is_matrix = options.ewald_accuracy, options.dynamics == "xl-matrix"
        self._thermal_energy = BOLTZMANN * options.solver.electronic_temperature
        known: Any = None if whole is None else (*np.unique(whole.numbers, return_counts=True), whole.cell)
        numbers, counts, cell = comm.broadcast(known)
        self.model = model = TightBinding(numbers, counts, options.model, begun_with)
        for note in model.notes:
            _LOG.info(note)
        for warning in model.warnings:
            _LOG.warning(warning)
        self.checksum, self.accuracy = model.checksum, options.solver.accuracy
        self.no_forces = model.parameters.no_forces
        if comm.any(comm.broadcast(model.checksum) != model.checksum):
            raise InputError(
                f"The ranks find different parameters in {options.model.model}. Put the same on all nodes."
            )
        self._chooses_kpoints = options.kpoints == "auto" and cell is not None
        self._sampled_cell = layout.get("sampled_cell", cell)
        kpoints = GAMMA if options.kpoints == "auto" else KPoints(options.kpoints)
        if cell is None and kpoints != GAMMA:
            raise InputError("A structure without a periodic cell has no k-points. Give a cell, or remove kpoints.")
        if "kpoints" in layout:
            kpoints = KPoints(tuple(layout["kpoints"]))
        if self._chooses_kpoints and not layout and model.orbitals <= DENSE_WITH_KPOINTS:
            self._set_up_small(whole, cell, options.solver)
        else:
            self._set_up(whole, cell, options.solver, kpoints, layout)

    def _set_up(
        self, whole: Structure | None, cell: np.ndarray | None, options: SolverOptions, kpoints: KPoints, saved: Saved
    ) -> None:
        """Choose the solver, and share out the atoms as it needs them."""
        comm = self.comm
        threshold, depths = float(saved.get("threshold", self.accuracy.start)), Depths(int(saved.get("spared", 0)))
        self._choice = choice = SolverChoice(self.model, options, kpoints, threshold, depths, comm)
        if choice.sparse:
            self._join(
                Layout.loaded(saved, whole, self._counts, comm) if saved else Layout.first(whole, self._counts, comm)
            )
        if choice.on_trial:
            choice.settle(lambda race: self._trial(self.share.own(whole), race))
        if not choice.sparse:
            self._join(Layout.undivided(whole, self.model.orbitals, saved.get("mesh_cell", cell), comm))

    def _set_up_small(self, whole: Structure | None, cell: np.ndarray, options: SolverOptions) -> None:
        """At Γ alone, the SCF of a small cell may mean nothing. So diagonalisation first finds neutral atoms a mesh."""
        share, kpoints = Share.dealt(None if whole is None else np.arange(len(whole)), self.comm, ranks=1), GAMMA
        if axes := doubtful_axes(share.own(whole), share):
            self._set_up(whole, cell, replace(options, solver="dense"), GAMMA, {})
            self.refine_kpoints(share.own(whole), axes, self.placement.initial(None, None), math.nan)
            kpoints = self.kpoints
        if not axes or may_be_sparse(options, self.model.orbitals, kpoints):
            self._set_up(whole, cell, options, kpoints, {})

    @property
    def kpoints(self) -> KPoints:
        return self._choice.kpoints

    def strained(self, structure: Structure) -> bool:
        if not self._chooses_kpoints or structure.cell is None or np.array_equal(self._sampled_cell, structure.cell):
            return False
        stretches = np.linalg.svd(np.linalg.solve(self._sampled_cell, structure.cell), compute_uv=False)
        return self.comm.any(abs(stretches - 1).max() > _STALE_STRAIN)

    def axes_to_test(self, structure: Structure) -> list[int]:
        if not self._chooses_kpoints:
            return []
        self._sampled_cell = np.array(structure.cell)
        return doubtful_axes(structure, self.share)

    def refine_kpoints(self, structure: Structure, axes: list[int], x: Variable, mu: float, slack: float = 1.0) -> bool:
        interactions, n = self._interactions(structure), charges_of(x, self.domain, self._solver.matrices)

        def sample(kpoints: KPoints) -> Sample:
            nonlocal mu
            basis = self._choice.with_kpoints(kpoints).make(self._layout.rows).at(interactions)
            solution = self._aside(structure, interactions, basis, n, mu)
            (forces, virial), mu = solution.forces(), solution.chemical_potential
            stop_if_asked()
            return Sample(solution.energy, forces, virial())

        kpoints = refined(self.kpoints, axes, sample, self.model, slack)
        if kpoints == self.kpoints:
            return False
        self._choice = self._choice.with_kpoints(kpoints)
        self._solver = self._choice.make(self._layout.rows)
        return True

    def _aside(
        self, structure: Structure, interactions: Interactions, basis: Basis, n: Vector, mu: float
    ) -> ChargeSolution:
        """A density matrix that the ledger does not count, since its counts are those of the dynamics."""
        placement = copy.copy(self.placement)
        placement.ledger = Ledger()
        return ChargeSurface(placement, structure, interactions, basis).solve(n, mu)

    def _counts(self, structure: Structure) -> np.ndarray:
        return self.model.orbital_counts[self.model.kinds(structure)]

    def _join(self, layout: Layout) -> None:
        """Make the model's workspace and the chosen solver, for this rank's share of the layout."""
        model, self._layout, self.share, self.truncation = self.model, layout, layout.share, self._choice.truncation
        accuracy, kinds = (
            self._ewald_accuracy or self.accuracy.for_coulomb(self._choice.sparse),
            model.kinds(layout.ordered),
        )
        self.resolved = {**model.resolved, "solver": self._choice.name, "ewald_accuracy": accuracy}
        self.masses, self.domain = model.masses[kinds], Domain(model.space(kinds), layout.share.places, layout.rows)
        self._workspace = Workspace(model, self.domain, accuracy, layout.mesh_cell)
        self.placement = Placement(self.domain, layout.share, model.charge, self._ledger)
        self._solver, self.archive = self._choice.make(layout.rows), Archive(self.domain, layout.share)

    def _trial(self, structure: Structure, race: Race) -> None:
        """At Γ, since a mesh makes both solvers about as many times dearer."""
        interactions = self._interactions(structure)
        basis = self._choice.with_kpoints(GAMMA).make(self._layout.rows).at(interactions)
        cast("SparseBasis", basis).run(race, Linearisation(interactions, self.placement.initial(None, None)).potential)

    def _interactions(self, structure: Structure) -> Interactions:
        with self._ledger.phase("hamiltonian"):
            try:
                return self._workspace.at(structure)
            except HazardMet as met:
                raise HazardMet(met.hazard, met.distance, met.places, self.share.ids_of(met.places)) from None

    def charge_surface(self, structure: Structure) -> ChargeSurface:
        interactions = self._interactions(structure)
        with self._ledger.phase("overlap"):
            surface = ChargeSurface(self.placement, structure, interactions, self._solver.at(interactions))
        if self._choice.sparse:
            surface.basis_at = lambda threshold: self._choice.make(self._layout.rows, threshold).at(interactions)
        return surface

    def at(self, structure: Structure) -> Surface:
        surface = self.charge_surface(structure)
        return MatrixSurface(surface, self._solver.matrices) if self.x_is_matrix else surface

    def force_error(self, structure: Structure, x: Variable, chemical_potential: float, forces: Vector) -> float:
        if not self.truncation:
            return 0.0
        interactions, n = self._workspace.at(structure), charges_of(x, self.domain, self._solver.matrices)
        basis = self._choice.make(self._layout.rows, self.truncation / TIGHTER, reference=True).at(interactions)
        exact = self._aside(structure, interactions, basis, n, chemical_potential).forces()[0]
        return error_from(abs(forces - exact).max(), Thresholds(self.truncation).rounded)

    def retune(
        self, structure: Structure, error: float, vectors: list[Variable], running: bool
    ) -> list[Variable] | None:
        threshold = self.accuracy.following(self.truncation, error, running) if self.adapts else None
        if threshold is None or threshold == self.truncation:
            return None
        self._choice.threshold = self.truncation = threshold
        old, self._solver = self._solver.matrices, self._choice.make(self._layout.rows)
        return (
            [self._solver.matrices.from_triplets(old.to_triplets(x)) for x in vectors] if self.x_is_matrix else vectors
        )

    def fragment(self, around: ChargeSpace, patch: Patch) -> Fragment:
        return Fragment(self.model, around, patch, self._thermal_energy)

    def save(self, vectors: list[Variable]) -> list[Saved]:
        if self.x_is_matrix:
            return [save_entries(self._solver.matrices.to_triplets(x), self.archive.orbitals) for x in vectors]
        return [{"charges": whole} for whole in self.archive.variables.collect(*(x.local for x in vectors))]

    def load(self, saved: list[Saved]) -> list[Variable]:
        if self.x_is_matrix:
            return [self._solver.matrices.from_triplets(load_entries(one, self.archive.orbitals)) for one in saved]
        return [Vector(own, self.comm) for own in self.archive.variables.distribute(*(one["charges"] for one in saved))]

    def layout(self) -> Saved:
        saved = self._layout.saved() | vars(self._choice.depths) | {"threshold": self._choice.threshold}
        sampling = {"kpoints": list(self.kpoints.counts), "sampled_cell": self._sampled_cell}
        return saved | sampling if self._chooses_kpoints else saved

    def rearrange(self, structure: Structure) -> Migration | None:
        if (renewed := self._layout.renewed(structure, self._counts, self._solver.row_work())) is None:
            return None
        old = self.domain, self._solver.matrices
        self._join(renewed[0])
        return Migration(renewed[1], old, (self.domain, self._solver.matrices))
