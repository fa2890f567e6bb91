"""The tight-binding model joined to a solver, with its orbitals in spatial order and its rows shared by work."""

from __future__ import annotations

import logging

import numpy as np

from ellpack import Communicator, Partition
from ellpack.simd import TILE

from ..electrons.choice import AMBIGUOUS_ORBITALS, sparse_is_faster
from ..electrons.dense import DenseSolver
from ..electrons.interface import Filling, Rows, Solver
from ..electrons.memory import MemoryBudget
from ..geometry.neighbours import Domain
from ..geometry.structure import Structure
from ..ledger import Ledger
from ..model.charge_space import ranges
from ..model.tight_binding import TightBinding
from ..settings import Settings
from ..units import BOLTZMANN
from .charges import ChargeSurface, Placement
from .density_matrix import MatrixSurface
from .preconditioner import gathered
from .system import Saved, Surface, System, Vector

_LOG = logging.getLogger("sparsemd")
_STALE_DISPLACEMENT = 0.6  # Å, root mean square, after which the atoms are ordered anew
_IMBALANCE = 1.05  # the busiest rank's work over the mean, beyond which the rows are shared anew


class TightBindingSystem(System):
    def __init__(
        self, structure: Structure, settings: Settings, comm: Communicator, ledger: Ledger, layout: Saved | None = None
    ) -> None:
        self._settings, self._comm, self._ledger = settings, comm, ledger
        self._model = model = TightBinding(structure.numbers, settings)
        for note in model.notes:
            _LOG.info(note)
        for warning in model.warnings:
            _LOG.warning(warning)
        self.masses, self.checksum = model.masses, model.checksum
        self._filling = Filling(model.electrons, BOLTZMANN * settings.electronic_temperature, model.channels)
        self._orbitals = orbitals = int(model.orbital_counts.sum())
        self._budget = MemoryBudget(comm, settings.memory_limit, len(structure), model.channels)
        self._layout = layout or {}
        if layout is None and structure.cell is not None:
            self._layout["mesh_cell"] = structure.cell

        least, most = AMBIGUOUS_ORBITALS
        undecided = settings.solver == "auto"
        sparse = settings.solver == "sparse" or (undecided and orbitals > (least if settings.threshold else np.inf))
        self._choose(structure, sparse)
        if undecided and sparse and orbitals < most:
            surface = self._charge_surface(structure)
            trial = surface.solve(surface.guess(None), np.nan)
            if not sparse_is_faster(orbitals, self._filling, trial.density.cost(), settings.threshold, comm.size):
                self._choose(structure, sparse=False)

    def _choose(self, structure: Structure, sparse: bool) -> None:
        settings, self._sparse = self._settings, sparse
        self.truncation = settings.threshold if sparse else 0.0
        self._budget.check_ahead(self._orbitals, settings.threshold if sparse else None)
        accuracy = settings.ewald_accuracy or min(max(10 * self.truncation, 1e-5), 1e-3)
        self.resolved = {**self._model.resolved, "solver": "sparse" if sparse else "dense", "ewald_accuracy": accuracy}
        if "order" not in self._layout:
            self._layout |= self._new_order(structure)
        self._distribute(structure)

    def _new_order(self, structure: Structure) -> Saved:
        order = np.arange(len(structure))
        if self._sparse:
            from ..geometry.order import spatial_order

            order = spatial_order(structure, self._model.orbital_counts)
        return {"order": order, "ordered_at": structure.positions, "work": np.ones(len(structure))}

    def _distribute(self, structure: Structure) -> None:
        """Build the rows, the workspace and the solver for the layout, whose `work` is per orbital of each atom."""
        order, counts = self._layout["order"], self._model.orbital_counts
        ends = np.cumsum(counts[order])
        starts = np.empty_like(ends)
        starts[order] = ends - counts[order]
        work = np.bincount(np.arange(self._orbitals) // TILE, np.repeat(self._layout["work"][order], counts[order]))
        self._rows = rows = Rows(ranges(starts, counts), Partition(self._orbitals, self._comm, work))
        low, high = rows.partition.local.start, rows.partition.local.stop
        owned = order[(starts[order] >= low) & (starts[order] < high)]
        domain = Domain(self._comm, owned, order[(ends > low) & (starts[order] < high) & (low < high)])
        accuracy = self.resolved["ewald_accuracy"]
        self._workspace = self._model.workspace(structure, domain, accuracy, self._layout.get("mesh_cell"))
        self._placement = Placement(self._model.space, counts, owned, self._comm, self._ledger)
        self._solver: Solver
        if self._sparse:
            from ..electrons.sparse import SparseSolver

            self._solver = SparseSolver(
                rows, self._filling, self.truncation, self._settings.expansion_levels, self._budget
            )
        else:
            rough = self._settings.kernel_tolerance >= 1e-3  # then single precision serves the response
            self._solver = DenseSolver(rows, self._filling, np.float32 if rough else np.float64)

    def _charge_surface(self, structure: Structure) -> ChargeSurface:
        with self._ledger.phase("hamiltonian"):
            interactions = self._workspace.at(structure)
        with self._ledger.phase("overlap"):
            return ChargeSurface(self._placement, structure, interactions, self._solver.at(interactions))

    def at(self, structure: Structure) -> Surface:
        surface = self._charge_surface(structure)
        return MatrixSurface(surface, self._solver.matrices) if self._settings.dynamics == "xl-matrix" else surface

    def save(self, x: Vector) -> Saved:
        if self._settings.dynamics != "xl-matrix":
            return {"charges": x}
        rows, columns, values = gathered(self._solver.matrices.to_triplets(x), self._comm)
        return {"rows": rows.astype(np.int32), "columns": columns.astype(np.int32), "values": values}

    def load(self, saved: Saved) -> Vector:
        if "charges" in saved:
            return saved["charges"]
        mine = self._rows.owns(saved["rows"])
        return self._solver.matrices.from_triplets((saved["rows"][mine], saved["columns"][mine], saved["values"][mine]))

    def layout(self) -> Saved:
        return dict(self._layout)

    def forget(self) -> None:
        self._solver.forget()

    def rearrange(self, structure: Structure, vectors: list[Vector]) -> list[Vector]:
        layout, changes = self._layout, {}
        if structure.cell is not None and abs(structure.volume / abs(np.linalg.det(layout["mesh_cell"])) - 1) > 0.3:
            changes["mesh_cell"] = structure.cell  # a barostat has made the mesh too coarse, or needlessly fine
        work = self._solver.row_work()
        if work is not None:
            moved = structure.positions - layout["ordered_at"]
            if ((moved - moved.mean(axis=0)) ** 2).sum(axis=1).mean() > _STALE_DISPLACEMENT**2:
                changes |= self._new_order(structure)
            shares = np.diff(np.append(0, np.cumsum(work))[self._rows.partition.bounds])
            if changes or shares.max() > _IMBALANCE * shares.mean() + work.max():
                counts = self._model.orbital_counts
                changes["work"] = work[self._rows.place_of[np.cumsum(counts) - counts] // TILE]
        if not changes:
            return vectors
        matrices = self._settings.dynamics == "xl-matrix"
        shares = [self._solver.matrices.to_triplets(x) for x in vectors] if matrices else []
        self._layout = layout | changes
        self._distribute(structure)
        return [self._solver.matrices.from_triplets(share) for share in shares] if matrices else vectors
