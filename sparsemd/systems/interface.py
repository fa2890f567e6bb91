"""What the SCF, the kernel and the integrator know of the electrons: a variable x, and a residual f(x) to cancel.

x is a vector of charges, or a density matrix. Either is divided among the ranks, can be added, subtracted and scaled,
and has dot products. Structures and arrays by atom are those of a rank's own atoms. Numbers are alike on all ranks,
and methods are collective.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ellpack import Vector

from ..electrons.interface import Triplets
from ..electrons.kpoints import GAMMA, KPoints
from ..geometry.share import Share
from ..geometry.structure import Structure
from ..machine import Later
from .accuracy import Accuracy

Variable = Any
Saved = dict[str, Any]  # names to numbers, strings and whole arrays in the input's order, which are None beyond rank 0


class Solution(ABC):
    """The ground state of the energy linearised around x, at one geometry."""

    surface: Surface
    x: Variable
    residual: Variable  # f: what came out, less x
    energy: float  # the shadow free energy
    entropy_term: float
    chemical_potential: float
    row_entries: float
    residual_rms: float  # e; of the charges, or else of the matrix's entries
    residual_max: float
    electron_error: float  # the electrons that the solver's density holds, less those that it should
    charges: Vector  # per atom; positive where electrons are missing
    magmoms: Vector | None
    dipole: np.ndarray

    @abstractmethod
    def apply_jacobian(self, change: Variable) -> Variable:
        """(∂f/∂x) change."""

    @abstractmethod
    def forces(self) -> tuple[Vector, Later[np.ndarray]]:
        """Forces (atoms, 3) and virial ∂F/∂strain (3, 3) of the shadow free energy, at fixed x."""

    @abstractmethod
    def bond_orders(self) -> tuple[np.ndarray, np.ndarray]:
        """This rank's part of the pairs of ids i < j, with its part of their Mayer bond orders: see `merged_bonds`."""

    @abstractmethod
    def gap(self, estimate: bool) -> float:
        """The HOMO-LUMO gap. NaN where it takes extra work, unless `estimate` asks for that."""

    def merit_direction(self, step: Variable) -> Variable:
        """A vector w such that w·f is positive at the start of a good SCF step, and zero where it should end."""
        return self.residual

    def chemical_potential_change(self, step: Variable) -> float:
        """What a step of x is likely to do to μ."""
        return 0.0


class Surface(ABC):
    """The electrons at one geometry."""

    concave = False  # whether the shadow energy is concave in x, so that there is one solution
    has_moments = False  # whether x holds magnetic moments too

    @abstractmethod
    def solve(self, x: Variable, chemical_potential: float) -> Solution:
        """One density matrix. `chemical_potential` is a guess, or NaN."""

    @abstractmethod
    def guess(self, magmoms: np.ndarray | None, charges: np.ndarray | None = None) -> Variable:
        """Where an SCF starts from nothing but these atomic moments and charges."""

    def rough(self, threshold: float) -> Surface:
        """The same electrons at this looser threshold, where that is cheaper."""
        return self

    def self_consistent(self, x: Variable, converge: Callable[[Surface, Variable], Solution]) -> Solution:
        """The solution that `converge` reaches from x. A surface may hand it a cheaper one that is equivalent."""
        return converge(self, x)


class Move(Protocol):
    """Takes what a rank had before the atoms changed their places and owners, and gives what it has now."""

    def of_atoms(self, values: np.ndarray) -> np.ndarray: ...

    def of_variable(self, x: Variable) -> Variable: ...

    def of_entries(self, entries: Triplets) -> Triplets:
        """Of a matrix between charges. They get their new numbers, and stay on this rank."""


class System(ABC):
    """Some atoms with their model and solver, and the caches that pass from one geometry to the next."""

    share: Share
    masses: np.ndarray
    checksum: str
    resolved: dict[str, Any]  # the settings that were left to the program, as it chose them
    truncation = 0.0  # the threshold, which sets how exact the residual is
    accuracy = Accuracy(0.0)
    no_forces = ""  # why the model's forces and stress mean nothing, and the cure

    @property
    def kpoints(self) -> KPoints:
        return GAMMA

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
    def save(self, vectors: list[Variable]) -> list[Saved]: ...

    @abstractmethod
    def load(self, saved: list[Saved]) -> list[Variable]: ...

    def force_error(self, structure: Structure, x: Variable, chemical_potential: float, forces: Vector) -> float:
        """The largest error that truncation has left in these forces of a solution, eV/Å. It takes a density matrix."""
        return 0.0

    def retune(
        self, structure: Structure, error: float, vectors: list[Variable], running: bool
    ) -> list[Variable] | None:
        """Change the threshold if this force error calls for it, and carry these vectors over. None if it stays.

        Only a run that is `running` lets a tightened threshold recover.
        """
        return None

    def strained(self, structure: Structure) -> bool:
        """Whether the cell has changed so much that k-points which were left to the program need a new test."""
        return False

    def axes_to_test(self, structure: Structure) -> list[int]:
        """Begin a test of k-points that were left to the program: the axes along which they may be too few."""
        return []

    def refine_kpoints(self, structure: Structure, axes: list[int], x: Variable, mu: float, slack: float = 1.0) -> bool:
        """Take a finer mesh, and say so, if the errors along these axes are over `slack` times those allowed."""
        return False

    def layout(self) -> Saved:
        """What a new System needs to go on bit for bit like this one."""
        return {}

    def rearrange(self, structure: Structure) -> Move | None:
        """Reorder and rebalance if the atoms have moved enough. All that the caller holds must then be moved."""
        return None
