"""The tight-binding model joined to a solver."""

from __future__ import annotations

import copy
import logging
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ellpack import Communicator

from ..electrons.choice import Race
from ..electrons.schedule import Depths
from ..geometry.patches import Patch
from ..geometry.structure import Structure
from ..ledger import Ledger
from ..model.options import ModelOptions
from ..model.tight_binding import TightBinding
from ..units import BOLTZMANN
from .accuracy import TIGHTER, error_from
from .charges import ChargeSurface, Placement
from .density_matrix import MatrixSurface, charges_of
from .fragment import Fragment
from .interface import Saved, Surface, System, Vector
from .layout import Layout, gathered
from .solver_choice import SolverChoice, SolverOptions

if TYPE_CHECKING:
    from ..electrons.sparse import SparseBasis

_LOG = logging.getLogger("sparsemd")
_NO_LONGER_KEPT = ("levels", "taken")  # in the layout of an older checkpoint


@dataclass(frozen=True)
class TightBindingOptions:
    model: ModelOptions
    solver: SolverOptions
    ewald_accuracy: float | None
    dynamics: str  # xl-matrix makes x a matrix


class TightBindingSystem(System):
    def __init__(
        self,
        structure: Structure,
        options: TightBindingOptions,
        comm: Communicator,
        ledger: Ledger,
        layout: Saved | None = None,
    ) -> None:
        self.comm, self._ledger = comm, ledger
        self._ewald_accuracy, self.x_is_matrix = options.ewald_accuracy, options.dynamics == "xl-matrix"
        self._thermal_energy = BOLTZMANN * options.solver.electronic_temperature
        self._model = model = TightBinding(structure.numbers, options.model)
        for note in model.notes:
            _LOG.info(note)
        for warning in model.warnings:
            _LOG.warning(warning)
        self.masses, self.checksum = model.masses, model.checksum
        layout = dict(layout or {})
        depths = Depths(int(layout.pop("spared", 0)))
        self.accuracy = options.solver.accuracy
        threshold = float(layout.pop("threshold", self.accuracy.start))
        layout = {name: value for name, value in layout.items() if name not in _NO_LONGER_KEPT}
        self._choice = choice = SolverChoice(model, options.solver, threshold, depths, comm)
        self._layout = (
            Layout(**layout) if layout else Layout.first(structure, model.orbital_counts, choice.sparse, comm)
        )
        self._join(structure)
        if choice.on_trial:
            choice.settle(lambda race: self._trial(structure, race))
            if not choice.sparse:
                self._join(structure)

    def _join(self, structure: Structure) -> None:
        """Make the model's workspace and the chosen solver, for this rank's share of the layout."""
        model, self.truncation = self._model, self._choice.truncation
        accuracy = self._ewald_accuracy or self.accuracy.for_coulomb(self._choice.sparse)
        self.resolved = {**model.resolved, "solver": self._choice.name, "ewald_accuracy": accuracy}
        self._rows, domain = self._layout.share(model.orbital_counts, self.comm)
        self._workspace = model.workspace(structure, domain, accuracy, self._layout.mesh_cell)
        self._placement = Placement(model.space, model.orbital_counts, domain.owned, self.comm, self._ledger)
        self._solver = self._choice.make(self._rows)

    def _trial(self, structure: Structure, race: Race) -> None:
        surface = self.charge_surface(structure)
        cast("SparseBasis", surface.basis).run(race, surface.interactions.linearise(surface.guess(None))[1])

    def charge_surface(self, structure: Structure) -> ChargeSurface:
        with self._ledger.phase("hamiltonian"):
            interactions = self._workspace.at(structure)
        with self._ledger.phase("overlap"):
            surface = ChargeSurface(self._placement, structure, interactions, self._solver.at(interactions))
        if self._choice.sparse:
            surface.basis_at = lambda threshold: self._choice.make(self._rows, threshold).at(interactions)
        return surface

    def at(self, structure: Structure) -> Surface:
        surface = self.charge_surface(structure)
        return MatrixSurface(surface, self._solver.matrices) if self.x_is_matrix else surface

    def force_error(self, structure: Structure, x: Vector, chemical_potential: float, forces: np.ndarray) -> float:
        if not self.truncation:
            return 0.0
        interactions, n = self._workspace.at(structure), charges_of(x, self._model.space, self._solver.matrices)
        placement = copy.copy(self._placement)
        placement.ledger = Ledger()  # the counts are those of the dynamics
        basis = self._choice.make(self._rows, self.truncation / TIGHTER, reference=True).at(interactions)
        exact = ChargeSurface(placement, structure, interactions, basis).solve(n, chemical_potential).forces()[0]
        return error_from(float(abs(forces - exact).max()))

    def retune(self, structure: Structure, error: float, vectors: list[Vector], running: bool) -> list[Vector] | None:
        threshold = self.accuracy.following(self.truncation, error, running) if self.adapts else None
        if threshold is None or threshold == self.truncation:
            return None
        shares = self._shares(vectors)
        self._choice.threshold = self.truncation = threshold
        self._solver = self._choice.make(self._rows)
        return self._from_shares(shares)

    def fragment(self, patch: Patch) -> Fragment:
        return Fragment(self._model, patch, self._thermal_energy)

    def save(self, x: Vector) -> Saved:
        if not self.x_is_matrix:
            return {"charges": x}
        rows, columns, values = gathered(self._solver.matrices.to_triplets(x), self.comm)
        return {"rows": rows.astype(np.int32), "columns": columns.astype(np.int32), "values": values}

    def load(self, saved: Saved) -> Vector:
        if "charges" in saved:
            return saved["charges"]
        mine = self._rows.owns(saved["rows"])
        return self._solver.matrices.from_triplets((saved["rows"][mine], saved["columns"][mine], saved["values"][mine]))

    def layout(self) -> Saved:
        return self._layout.saved() | vars(self._choice.depths) | {"threshold": self._choice.threshold}

    def rearrange(self, structure: Structure, vectors: list[Vector]) -> list[Vector] | None:
        layout = self._layout.renewed(structure, self._model.orbital_counts, self._rows, self._solver.row_work())
        if layout is self._layout:
            return None
        shares, self._layout = self._shares(vectors), layout
        self._join(structure)
        return self._from_shares(shares)

    def _shares(self, vectors: list[Vector]) -> list[Any]:
        """The vectors in a form that outlasts a change of the solver."""
        return [self._solver.matrices.to_triplets(x) for x in vectors] if self.x_is_matrix else vectors

    def _from_shares(self, shares: list[Any]) -> list[Vector]:
        return [self._solver.matrices.from_triplets(share) for share in shares] if self.x_is_matrix else shares
