"""The line in which every command says what it has read."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from ..units import ASE_VELOCITY, BOLTZMANN, GRAMS_PER_CM3, ISOTOPES

if TYPE_CHECKING:
    from .run_reader import RunReader


def formula(atoms: Atoms, copies: int = 1) -> str:
    """In Hill's order, with D and T for heavy hydrogen."""
    numbers, counts = np.unique(atoms.numbers, return_counts=True)
    tally = {chemical_symbols[number]: int(count) for number, count in zip(numbers, counts, strict=True)}
    for name, mass in ISOTOPES.items():
        tally[name] = int((abs(atoms.get_masses()[atoms.numbers == 1] - mass) < 0.005).sum())
        tally["H"] = tally.get("H", 0) - tally[name]
    order = sorted(tally, key=lambda name: ({"C": 0, "H": 1, "D": 2, "T": 3}.get(name, 4), name))
    return "".join(name + str(count) * (count > 1) for name in order if (count := tally[name] * copies))


def description(atoms: Atoms, charge: float | None, repeat: tuple[int, int, int] = (1, 1, 1)) -> str:
    """Formula, cell, density, charge and temperature of the `atoms`, once they are repeated."""
    copies = int(np.prod(repeat))
    count = len(atoms) * copies
    parts = [f"{formula(atoms, copies)}, {count:,} atom{'s' * (count != 1)}"]
    if atoms.pbc.any():
        lengths, angles = atoms.cell.lengths() * repeat, atoms.cell.angles()
        skew = "" if np.allclose(angles, 90) else f" at {', '.join(f'{angle:.4g}°' for angle in angles)}"
        parts.append(f"cell {' × '.join(f'{length:.5g}' for length in lengths)} Å{skew}")
        parts.append(f"density {GRAMS_PER_CM3 * atoms.get_masses().sum() / atoms.cell.volume:.4g} g/cm³")
    else:
        parts.append("no cell")
    parts += [] if charge is None else [f"charge {charge:zg}"]
    if atoms.has("momenta") and atoms.get_momenta().any():
        drift = (atoms.get_momenta().sum(axis=0) ** 2).sum() / (2 * atoms.get_masses().sum()) * (len(atoms) > 1)
        heat = abs(atoms.get_kinetic_energy() - drift) / (1.5 * max(len(atoms) - 1, 1) * BOLTZMANN)  # as in a run
        parts.append(f"velocities of {heat:.0f} K" if heat >= 10 else f"velocities of {heat:.2g} K")
    return "; ".join(parts)


def tell_of(source: str, atoms: Atoms, charge: float | None, repeat: tuple[int, int, int] = (1, 1, 1)) -> None:
    repeated = "" if repeat == (1, 1, 1) else f", repeated {' × '.join(map(str, repeat))}"
    logging.getLogger("sparsemd").info(f"Read {source}{repeated}: {description(atoms, charge, repeat)}.")


def last_frame(run: RunReader) -> Atoms:
    return frame_atoms(run, -1)


def frame_atoms(run: RunReader, index: int) -> Atoms:
    frame = run.frame(index)
    atoms = Atoms(run.numbers, frame.positions, masses=run.masses, cell=frame.cell, pbc=frame.cell is not None)
    atoms.set_velocities(frame.velocities / ASE_VELOCITY)
    if frame.magmoms is not None:
        atoms.set_initial_magnetic_moments(frame.magmoms)
    return atoms


def tell_of_run(run: RunReader) -> None:
    if run.frame_count:
        tell_of(f"{run.path} at step {run.frame_step(-1)}", last_frame(run), run.settings["charge"])


def checkpoint_atoms(run: RunReader, checkpoint: Mapping[str, Any]) -> Atoms:
    cell = checkpoint.get("cell")
    atoms = Atoms(run.numbers, checkpoint.get("positions"), masses=run.masses, cell=cell, pbc=cell is not None)
    atoms.set_velocities(np.broadcast_to(checkpoint.get("velocities", 0.0), (len(atoms), 3)) / ASE_VELOCITY)
    return atoms


def tell_of_checkpoint(run: RunReader, checkpoint: Mapping[str, Any]) -> None:
    """That of step 0 is the input, whose velocities may have given way to others."""
    if run.frame_count:
        atoms = checkpoint_atoms(run, checkpoint) if checkpoint["step"] else frame_atoms(run, 0)
        tell_of(f"{run.path} at step {checkpoint['step']}", atoms, run.settings["charge"])
