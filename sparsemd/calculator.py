"""The ASE calculator."""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes

import ellpack

from .dynamics.single_point import GroundStates, Start
from .dynamics.threads import OwnThreads
from .errors import InputError
from .geometry.checks import checked_structure
from .geometry.structure import Structure
from .io.settings_file import make_settings
from .io.stated import stated_charge
from .settings import Settings

_REMESH_STRAIN = 0.15  # beyond this, the system is set up anew


class _NoForces(InputError, PropertyNotImplementedError):
    """Bad input to us, and to ASE a property that this calculator lacks."""


def _checked(values: dict[str, Any]) -> Settings:
    settings = make_settings(values)
    if settings.structure is not None or settings.cell is not None or settings.repeat != (1, 1, 1):
        raise InputError("A calculator takes no structure, cell or repeat. Change the Atoms object instead.")
    return settings


class SparseMD(Calculator):
    """Self-consistent free energy, forces and more, for any settings of the command line as keywords.

    Each call starts from the last one's charges. "energy" and "free_energy" are both the free energy, of which the
    forces are the derivative. Without the setting `charge`, the charge is what the atoms state. Under mpirun, every
    rank must make the same calls.
    """

    implemented_properties = ["energy", "free_energy", "forces", "stress", "charges", "magmom", "magmoms", "dipole"]

    def __init__(
        self,
        atoms: Atoms | None = None,
        *,
        label: str | None = None,
        directory: str | os.PathLike[str] = ".",
        **settings: Any,
    ) -> None:
        self._settings = _checked(settings)  # before the atoms get this calculator
        self._states: GroundStates | None = None
        self._first: Structure | None = None
        self._first_charge = 0.0
        self._threads = OwnThreads()
        self.scf_iterations = 0
        self.kpoints: tuple[int, int, int] | None = None  # of the last calculation, in a cell
        super().__init__(atoms=atoms, label=label, directory=os.fspath(directory), **settings)

    def __getstate__(self) -> dict[str, Any]:
        """A copy has the settings and the results, but starts its next calculation afresh."""
        own = {"parameters": copy.copy(self.parameters), "results": dict(self.results)}
        return vars(self) | own | {"_states": None, "_threads": OwnThreads()}

    def set(self, **changes: Any) -> dict[str, Any]:
        """Change settings. Returns those that differ from before."""
        settings = _checked({**self.parameters, **changes})
        if settings != self._settings or ("charge" in changes and "charge" not in self.parameters):
            self._settings, self.results, self._states = settings, {}, None
        plain = settings.model_dump()  # ASE writes the parameters as JSON
        return super().set(**{name: plain[name] for name in changes})

    def _get_name(self) -> str:
        """By this, `simulate` knows the calculator, and one that is derived from it."""
        return "sparsemd"

    def _charge_of(self, atoms: Atoms) -> float:
        return self._settings.charge if "charge" in self.parameters else stated_charge(atoms, "The Atoms object")

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """ASE's changes, and that of `info["charge"]`, which ASE does not watch."""
        changes = super().check_state(atoms, tol)
        if not changes and self._charge_of(atoms) != self._first_charge:
            return ["charge"]
        return changes

    def _same_system(self, structure: Structure, charge: float, system_changes: Sequence[str]) -> bool:
        first = self._first
        if charge != self._first_charge:
            return False
        if first is None or not np.array_equal(first.numbers, structure.numbers) or "initial_magmoms" in system_changes:
            return False
        if first.cell is None or structure.cell is None:
            return first.cell is structure.cell
        return bool(abs(np.linalg.solve(first.cell, structure.cell) - np.eye(3)).max() < _REMESH_STRAIN)

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] | None = ("energy",),
        system_changes: Sequence[str] | None = all_changes,
    ) -> None:
        system_changes = all_changes if system_changes is None else system_changes
        if system_changes:
            self.results = {}
        super().calculate(atoms, properties, system_changes)
        if self.atoms is None:
            raise InputError("The calculator has no atoms yet. Give them to calculate().")
        structure = checked_structure(self.atoms)
        charge = self._charge_of(self.atoms)
        if "stress" in (properties or ()) and structure.cell is None:
            raise PropertyNotImplementedError("A cluster has no stress. Give the atoms a periodic cell.")
        states, self._states, self.results = self._states, None, {}  # a failure leaves nothing to start from
        comm = ellpack.world()
        with self._threads:
            if comm.any(states is None or not self._same_system(structure, charge, system_changes)) or states is None:
                settings = self._settings.model_copy(update={"charge": charge})
                states = GroundStates(structure, Start.of(self.atoms), settings, comm)
                self._first = structure
                self._first_charge = charge
            if states.no_forces and {"forces", "stress"} & set(properties or ()):
                raise _NoForces(states.no_forces)
            result, self._states = comm.broadcast(states.at(structure)), states
        magmoms = np.zeros(len(structure)) if result.magmoms is None else result.magmoms
        self.results = {
            "energy": result.energy,
            "free_energy": result.energy,
            "charges": result.charges,
            "magmom": float(magmoms.sum()),
            "magmoms": magmoms,
            "dipole": result.dipole,
        }
        self.scf_iterations = result.scf_iterations
        self.kpoints = result.kpoints
        if result.forces is not None:
            self.results["forces"] = result.forces
        if result.stress is not None:
            self.results["stress"] = result.stress.ravel()[[0, 4, 8, 5, 2, 1]]
