"""Thermal restricted Hartree-Fock with X = P S as the variable: f = D S − X (Niklasson, arXiv:2003.09050).

X S⁻¹ is symmetric only at self-consistency, so P is its symmetric part. It runs on one rank.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ellpack import Communicator, Vector

from ..electrons.budget import MemoryBudget
from ..electrons.eigenstates import SINGULAR_OVERLAP, Eigenstates
from ..electrons.interface import Filling
from ..errors import CalculationError, InputError
from ..geometry.share import Share
from ..geometry.structure import Structure
from ..ledger import Ledger
from ..machine import Later
from ..units import BOLTZMANN
from .bonds import BOND_ORDER_FLOOR
from .interface import Saved, Solution, Surface, System

if TYPE_CHECKING:
    from ..model.hartree_fock import HartreeFock

_LOG = logging.getLogger("sparsemd")


@dataclass(frozen=True)
class HartreeFockOptions:
    basis: str
    charge: float
    electronic_temperature: float
    memory_limit: float | None


class _IntegralBudget(MemoryBudget):
    def check(self, model: HartreeFock, basis: str) -> None:
        if model.integral_bytes > self._allowed:
            raise InputError(
                f"The model hartree-fock keeps its two-electron integrals, and those of {model.orbitals:,} functions "
                f"of the basis {basis} need {self._shortfall(model.integral_bytes)}. Take a smaller basis, fewer atoms "
                "or a tight-binding model. memory_limit says how much a node has."
            )


class HartreeFockSystem(System):
    def __init__(self, structure: Structure, options: HartreeFockOptions, ledger: Ledger) -> None:
        self.comm, self.ledger = Communicator(), ledger
        if structure.cell is not None:
            raise InputError(
                "The model hartree-fock does not support a periodic cell. Remove the cell from the structure, "
                "or choose a tight-binding model."
            )
        try:
            from ..model.hartree_fock import HartreeFock
        except ImportError as error:
            raise InputError(
                f"The model hartree-fock takes its integrals from PySCF, which cannot be loaded ({error}). "
                "Install it with: pip install 'sparsemd[hartree-fock]'"
            ) from error
        self.model = model = HartreeFock(structure, options.basis, options.charge)
        _IntegralBudget(self.comm, options.memory_limit, len(structure), 1).check(model, options.basis)
        model.check_independent()
        if model.electrons % 2:
            _LOG.warning(
                f"The {model.electrons:g} electrons do not fill closed shells. Restricted Hartree-Fock gives both "
                "spins the same fractional occupations, which describes a radical poorly. Check the charge."
            )
        self.masses, self.checksum, self.resolved = model.masses, model.checksum, {"solver": "dense"}
        self.filling = Filling(model.electrons, BOLTZMANN * options.electronic_temperature, channels=1)
        self.share = Share.dealt(np.arange(len(structure)), self.comm)

    def at(self, structure: Structure) -> FockSurface:
        return FockSurface(self, structure)

    def save(self, vectors: list[Vector]) -> list[Saved]:
        return [{"matrix": x.local} for x in vectors]

    def load(self, saved: list[Saved]) -> list[Vector]:
        return [Vector(one["matrix"], self.comm) for one in saved]


class FockSurface(Surface):
    def __init__(self, system: HartreeFockSystem, structure: Structure) -> None:
        self.system, self.structure = system, structure
        with system.ledger.phase("hamiltonian"):
            self.integrals = system.model.at(structure)
        with system.ledger.phase("overlap"):
            try:
                factor = np.linalg.inv(np.linalg.cholesky(self.integrals.overlap))
            except np.linalg.LinAlgError:
                raise CalculationError(SINGULAR_OVERLAP) from None
            self.inverse_overlap = factor.T @ factor

    def density_of(self, x: np.ndarray) -> np.ndarray:
        """P."""
        product = x @ self.inverse_overlap
        return (product + product.T) / 2

    def solve(self, x: Vector, chemical_potential: float) -> FockSolution:
        return FockSolution(self, x)

    def guess(self, magmoms: np.ndarray | None, charges: np.ndarray | None = None) -> Vector:
        x = self.integrals.atomic_density() @ self.integrals.overlap
        return Vector(x * (self.system.filling.electrons / x.trace()), self.system.comm)


class FockSolution(Solution):
    """U = Tr[D h] + Tr[(D − P/2) G(P)] − T·S + V_nn, at the D that makes it least."""

    surface: FockSurface

    def __init__(self, surface: FockSurface, x: Vector) -> None:
        system, integrals = surface.system, surface.integrals
        self.surface, self.x = surface, x
        with system.ledger.phase("coulomb"):
            self._input = surface.density_of(x.local)
            field = integrals.two_electron(self._input)
        with system.ledger.phase("density"):
            self._states = states = Eigenstates((integrals.core + field)[None], integrals.overlap, system.filling)
            self._density = states.weighted(states.occupations)[0]
            self._output = self._density @ integrals.overlap
        system.ledger.count("density_builds")
        self.residual = self._output - x
        self.residual_rms, self.residual_max = self.residual.norm() / len(x.local), abs(self.residual).max()
        self.electron_error = float(self._output.trace()) - system.filling.electrons
        self.energy = states.free_energy - float(np.vdot(self._input, field)) / 2 + integrals.nuclear_energy
        self.entropy_term, self.chemical_potential = states.entropy_term, states.chemical_potential
        self.charges = x.like(
            surface.structure.numbers - np.bincount(system.model.orbital_atom, self._output.diagonal())
        )
        self.magmoms, self.dipole, self.row_entries = None, integrals.dipole(self._density), float(len(x.local))

    def apply_jacobian(self, change: Vector) -> Vector:
        surface, vectors = self.surface, self._states.vectors
        field = surface.integrals.two_electron(surface.density_of(change.local))
        response = vectors @ self._states.response(vectors[0].T @ field @ vectors) @ vectors[0].T
        return response[0] @ surface.integrals.overlap - change

    def forces(self) -> tuple[Vector, Later[np.ndarray]]:
        """At fixed X, P moves with S⁻¹, and ∂U/∂P = G(D − P). That adds S⁻¹ G(D − P) X S⁻¹ to Pulay's W."""
        surface, states, inverse = self.surface, self._states, self.surface.inverse_overlap
        moving = inverse @ surface.integrals.two_electron(self._density - self._input) @ self.x.local @ inverse
        weighted = states.weighted(states.occupations * states.energies)[0] + (moving + moving.T) / 2
        pair = (self._density - self._input / 2, self._input)
        gradient = surface.integrals.gradient(self._density, pair, weighted)
        return self.x.like(-gradient), lambda: surface.structure.positions.T @ gradient

    def bond_orders(self) -> tuple[np.ndarray, np.ndarray]:
        belongs = np.eye(len(self.surface.structure))[self.surface.system.model.orbital_atom]
        orders = np.triu(belongs.T @ (self._output * self._output.T) @ belongs, 1)
        return np.argwhere(orders > BOND_ORDER_FLOOR), orders[orders > BOND_ORDER_FLOOR]

    def gap(self, estimate: bool) -> float:
        return self._states.gap
