"""The tight-binding model joined to a solver."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import numpy as np

from ellpack import Communicator

from ..electrons.choice import Race
from ..electrons.levels import Depths
from ..geometry.patches import Patch
from ..geometry.structure import Structure
from ..ledger import Ledger
from ..model.options import ModelOptions
from ..model.tight_binding import TightBinding
from ..units import BOLTZMANN
from .charges import ChargeSurface, Placement
from .density_matrix import MatrixSurface
from .fragment import Fragment
from .interface import Saved, Surface, System, Vector
from .layout import Layout, gathered
from .solver_choice import SolverChoice, SolverOptions

if TYPE_CHECKING:
    from ..electrons.sparse import SparseBasis

_LOG = logging.getLogger("sparsemd")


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
        depths = Depths(**{name: int(layout.pop(name, 0)) for name in vars(Depths())})
        self._choice = choice = SolverChoice(model, options.solver, depths, comm)
        self._layout = Layout(**layout) if layout else Layout.first(structure, model.orbital_counts, choice.sparse)
        self._join(structure)
        if choice.on_trial:
            choice.settle(lambda race: self._trial(structure, race))
            if not choice.sparse:
                self._join(structure)

    def _join(self, structure: Structure) -> None:
        """Make the model's workspace and the chosen solver, for this rank's share of the layout."""
        model, self.truncation = self._model, self._choice.truncation
        accuracy = self._ewald_accuracy or (min(max(10 * self.truncation, 1e-9), 1e-3) if self.truncation else 1e-5)
        self.resolved = {**model.resolved, "solver": self._choice.name, "ewald_accuracy": accuracy}
        self._rows, domain = self._layout.share(model.orbital_counts, self.comm)
        self._workspace = model.workspace(structure, domain, accuracy, self._layout.mesh_cell)
        self._placement = Placement(model.space, model.orbital_counts, domain.owned, self.comm, self._ledger)
        self._solver = self._choice.make(self._rows)

    def _trial(self, structure: Structure, race: Race) -> None:
        surface = self._charge_surface(structure)
        cast("SparseBasis", surface.basis).run(race, surface.interactions.linearise(surface.guess(None))[1])

    def _charge_surface(self, structure: Structure) -> ChargeSurface:
        with self._ledger.phase("hamiltonian"):
            interactions = self._workspace.at(structure)
        with self._ledger.phase("overlap"):
            return ChargeSurface(self._placement, structure, interactions, self._solver.at(interactions))

    def at(self, structure: Structure) -> Surface:
        surface = self._charge_surface(structure)
        return MatrixSurface(surface, self._solver.matrices) if self.x_is_matrix else surface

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
        return self._layout.saved() | vars(self._choice.depths)

    def rearrange(self, structure: Structure, vectors: list[Vector]) -> list[Vector]:
        layout = self._layout.renewed(structure, self._model.orbital_counts, self._rows, self._solver.row_work())
        if layout is self._layout:
            return vectors
        shares = [self._solver.matrices.to_triplets(x) for x in vectors] if self.x_is_matrix else []
        self._layout = layout
        self._join(structure)
        return [self._solver.matrices.from_triplets(share) for share in shares] if self.x_is_matrix else vectors
