"""What the SCF, the kernel and the integrator know of the electrons: a variable x, and a residual f(x) to cancel.

x is a vector of charges, or a density matrix. Either can be added, subtracted and multiplied by numbers.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ..geometry.structure import Structure
from .accuracy import Accuracy

Vector = Any
Saved = dict[str, Any]  # names to arrays, numbers and strings, whole and alike on all ranks
BOND_ORDER_FLOOR = 0.1


class Solution(ABC):
    """The ground state of the energy linearised around x, at one geometry."""

    surface: Surface
    x: Vector
    residual: Vector  # f: what came out, less x
    energy: float  # the shadow free energy
    entropy_term: float
    chemical_potential: float
    row_entries: float
    residual_rms: float  # e; of the charges, or else of the matrix's entries
    residual_max: float
    electron_error: float  # the electrons that the solver's density holds, less those that it should
    charges: np.ndarray  # per atom; positive where electrons are missing
    magmoms: np.ndarray | None
    dipole: np.ndarray

    @abstractmethod
    def apply_jacobian(self, change: Vector) -> Vector:
        """(∂f/∂x) change."""

    @abstractmethod
    def forces(self) -> tuple[np.ndarray, np.ndarray]:
        """Forces (atoms, 3) and virial ∂F/∂strain (3, 3) of the shadow free energy, at fixed x."""

    @abstractmethod
    def bond_orders(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs i < j with a Mayer bond order above BOND_ORDER_FLOOR, and those orders."""

    @abstractmethod
    def gap(self, estimate: bool) -> float:
        """The HOMO-LUMO gap. NaN where it takes extra work, unless `estimate` asks for that."""

    def merit_direction(self, step: Vector) -> Vector:
        """A vector w such that w·f is positive at the start of a good SCF step, and zero where it should end."""
        return self.residual

    def chemical_potential_change(self, step: Vector) -> float:
        """What a step of x is likely to do to μ."""
        return 0.0


class Surface(ABC):
    """The electrons at one geometry."""

    concave = False  # whether the shadow energy is concave in x, so that there is one solution
    moments = 0  # the last entries of x are magnetic moments

    @abstractmethod
    def solve(self, x: Vector, chemical_potential: float) -> Solution:
        """One density matrix. `chemical_potential` is a guess, or NaN."""

    @abstractmethod
    def guess(self, magmoms: np.ndarray | None, charges: np.ndarray | None = None) -> Vector:
        """Where an SCF starts from nothing but these atomic moments and charges."""

    @abstractmethod
    def dot(self, a: Vector, b: Vector) -> float: ...

    def rough(self, threshold: float) -> Surface:
        """The same electrons at this looser threshold, where that is cheaper."""
        return self

    def self_consistent(self, x: Vector, converge: Callable[[Surface, Vector], Solution]) -> Solution:
        """The solution that `converge` reaches from x. A surface may hand it a cheaper one that is equivalent."""
        return converge(self, x)


class System(ABC):
    """Some atoms with their model and solver, and the caches that pass from one geometry to the next."""

    masses: np.ndarray
    checksum: str
    resolved: dict[str, Any]  # the settings that were left to the program, as it chose them
    truncation = 0.0  # the threshold, which sets how exact the residual is
    accuracy = Accuracy(0.0)

    @property
    def adapts(self) -> bool:
        """Whether the threshold follows a force error."""
        return bool(self.truncation and self.accuracy.goal)

    @property
    def tolerated(self) -> float:
        """The threshold that an SCF's tolerance follows. One that the forces have tightened asks no more of it."""
        return self.truncation and max(self.truncation, self.accuracy.start)

    @abstractmethod
    def at(self, structure: Structure) -> Surface: ...

    @abstractmethod
    def save(self, x: Vector) -> Saved: ...

    @abstractmethod
    def load(self, saved: Saved) -> Vector: ...

    def force_error(self, structure: Structure, x: Vector, chemical_potential: float, forces: np.ndarray) -> float:
        """The largest error that truncation has left in these forces of a solution, eV/Å. It takes a density matrix."""
        return 0.0

    def retune(self, structure: Structure, error: float, vectors: list[Vector], running: bool) -> list[Vector] | None:
        """Change the threshold if this force error calls for it, and carry these vectors over. None if it stays.

        Only a run that is `running` lets a tightened threshold recover.
        """
        return None

    def layout(self) -> Saved:
        """What a new System needs to go on bit for bit like this one."""
        return {}

    def rearrange(self, structure: Structure, vectors: list[Vector]) -> list[Vector] | None:
        """Reorder and rebalance if the atoms have moved enough, and carry these vectors over. Otherwise None."""
        return None
