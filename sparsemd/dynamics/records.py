"""What a calculation hands to its caller. Per-atom arrays are whole, and follow the input's atom order."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

PHASES = ("hamiltonian", "coulomb", "overlap", "density", "forces", "kernel", "preconditioner", "other")
PRESSURES = tuple(f"pressure_{axes}" for axes in ("xx", "yy", "zz", "yz", "xz", "xy"))
SHOCK_COLUMNS = {
    "unshocked_pressure": "GPa",  # P₀
    "rayleigh_pressure": "GPa",  # what the stress along the shock is driven to
    "hugoniot_energy": "eV",  # what the total energy is driven to
}

# Columns of a step's row, with units. Counts have the unit "". NaN marks what is not known at a step.
COLUMNS = {
    "step": "",
    "time": "fs",
    "stage": "",  # from 0
    "potential_energy": "eV",
    "entropy_term": "eV",  # T·S of the electrons; the potential energy is the internal one less this
    "kinetic_energy": "eV",
    "total_energy": "eV",
    "conserved_energy": "eV",
    "temperature": "K",
    "pressure": "GPa",
    **dict.fromkeys(PRESSURES, "GPa"),
    "volume": "Angstrom3",
    **SHOCK_COLUMNS,
    "residual": "e",
    "electron_error": "e",  # the electrons in the solver's density, less those that it should hold
    "force_error": "eV Angstrom-1",  # of the worst component, where it was measured
    "threshold": "1",
    "kernel_rank": "",
    "kernel_error": "1",
    "preconditioner_builds": "",  # in this step
    "preconditioner_row_entries": "1",
    "force_evaluations": "",  # spent on this step, discarded attempts included
    "density_builds": "",
    "patches": "",  # groups of atoms that were repaired on their own
    "products": "",  # of sparse matrices
    "gap": "eV",
    "chemical_potential": "eV",
    "magnetic_moment": "muB",
    "row_entries": "1",  # stored entries per row of the density matrix
    "bytes_sent": "",  # by the busiest rank, as is the next
    "messages_sent": "",
    "collectives": "",  # every collective call
    "collective_bytes": "",
    "seconds": "s",
    **{f"seconds_{phase}": "s" for phase in PHASES},
}


@dataclass(frozen=True)
class Frame:
    """The atoms at one step."""

    positions: np.ndarray  # (atoms, 3), Å, not wrapped into the cell
    velocities: np.ndarray  # (atoms, 3), Å/fs
    forces: np.ndarray  # (atoms, 3), eV/Å
    cell: np.ndarray | None  # (3, 3), rows are the cell vectors; None for a cluster
    charges: np.ndarray  # (atoms,), e; positive where electrons are missing
    magmoms: np.ndarray | None  # (atoms,), Bohr magnetons; None without spin
    bonds: np.ndarray  # (bonds, 2) atom indices, i < j, of all pairs with a Mayer bond order above 0.1
    bond_orders: np.ndarray  # (bonds,)


@dataclass(frozen=True)
class Event:
    """Something that the owner of a run should know of."""

    step: int
    kind: str  # "guard", "threshold", "kpoints", "resume", "stop" or "failure"
    message: str


@dataclass(frozen=True)
class Step:
    """One accepted step.

    After a resume, the guard may go back to before the checkpoint. The first step from there comes with a checkpoint,
    and takes the place of the one of its number and of all after it.
    """

    row: dict[str, float]  # has every key of COLUMNS
    frame: Frame | None = None  # every `frame_every` steps from 0, and at the last step
    events: list[Event] = field(default_factory=list)
    checkpoint: dict[str, Any] | None = None  # flat: names to arrays, and to what JSON holds
    extra_frame: bool = False  # whether it has a frame only as the last step, which it loses if the run goes on


@dataclass(frozen=True)
class Result:
    """A self-consistent calculation at one geometry."""

    energy: float  # free energy, eV
    entropy_term: float  # T·S, eV
    forces: np.ndarray | None  # None for a model without repulsion, as is the stress
    stress: np.ndarray | None  # (3, 3), eV/Å³, ASE's sign; None for a cluster
    charges: np.ndarray
    magmoms: np.ndarray | None
    dipole: np.ndarray  # e Å
    chemical_potential: float
    gap: float  # eV; NaN where it is not known
    scf_iterations: int
    kpoints: tuple[int, int, int] | None  # None for a cluster
    threshold: float  # 0 on the dense solver
    force_error: float  # eV/Å, of the worst component; NaN where it was not measured
