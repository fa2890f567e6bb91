"""LAMMPS's `fix msst`, with our forces through its `fix external`."""

from __future__ import annotations

import math
import sys
from pathlib import Path

import numpy as np
from ase import Atoms, units
from common import GAMMA, launch, serve

from sparsemd import SparseMD
from sparsemd.dynamics.ensemble.msst import PUSH
from sparsemd.settings import Settings

_INPUT = """
units metal
atom_style atomic
atom_modify map array sort 0 0
region box block 0 {lengths[0]} 0 {lengths[1]} 0 {lengths[2]}
create_box {kinds} box
"""
_DYNAMICS = """
fix forces all external pf/callback 1 1
fix_modify forces energy yes virial yes
fix shock all msst x {speed} q {mass} mu {viscosity} tscale {share} p0 {bar}
timestep {timestep}
thermo_style custom step vol pxx temp pe ke
thermo_modify norm no
"""


def lammps_shock(
    prefix: Path, atoms: Atoms, stress_0: float, speed: float, timestep: float, steps: int
) -> dict[str, np.ndarray]:
    """Some columns of a shock along x in a rectangular box, with our P₀ in GPa, cell's mass, viscosity and push."""
    job = prefix, atoms, stress_0, speed, timestep, steps
    return launch(__file__, job, 1, {"LD_LIBRARY_PATH": str(prefix / "lib")})


def _shock(
    prefix: Path, atoms: Atoms, stress_0: float, speed: float, timestep: float, steps: int
) -> dict[str, np.ndarray]:
    sys.path += map(str, prefix.glob("lib/python3.*/site-packages"))  # last, so that only lammps is taken from there
    import lammps

    frequency, speed, (masses, kinds) = (
        2e3 * math.pi / Settings().barostat_time,  # LAMMPS counts in ps
        10 * speed,
        np.unique(atoms.get_masses(), return_inverse=True),
    )
    density = atoms.get_masses().sum() / atoms.get_volume()
    push = atoms.get_masses().sum() * (PUSH * speed / (1e3 * units.fs)) ** 2 / 2
    engine = lammps.lammps(cmdargs=["-log", "none", "-screen", "none"])
    engine.commands_string(_INPUT.format(lengths=atoms.cell.lengths(), kinds=len(masses)))
    engine.commands_list([f"mass {kind} {mass}" for kind, mass in enumerate(masses, 1)])
    flat = (atoms.get_positions(wrap=True).ravel().tolist(), (atoms.get_velocities() * 1e3 * units.fs).ravel().tolist())
    engine.create_atoms(len(atoms), list(range(1, len(atoms) + 1)), (kinds + 1).tolist(), *flat)
    cell = {"mass": (density * speed / frequency) ** 2, "viscosity": density * speed**2 / frequency}
    share = push / atoms.get_kinetic_energy()
    start = {"speed": speed, "share": share, "bar": 1e4 * stress_0}
    engine.commands_string(_DYNAMICS.format(timestep=timestep / 1e3, **start, **cell))
    moving = Atoms(atoms.numbers, cell=atoms.cell, pbc=True, calculator=SparseMD(**GAMMA, solver="dense", threads=1))

    def give_forces(_: object, step: int, count: int, ids: np.ndarray, x: np.ndarray, forces: np.ndarray) -> None:
        low, high = engine.extract_box()[:2]
        moving.cell, moving.positions[ids - 1] = np.subtract(high, low), x
        forces[:] = moving.get_forces()[ids - 1]
        engine.fix_external_set_energy_global("forces", moving.get_potential_energy())
        virial = -moving.get_volume() * moving.get_stress()[[0, 1, 2, 5, 4, 3]]
        engine.fix_external_set_virial_global("forces", virial.tolist())

    engine.set_fix_external_callback("forces", give_forces, None)
    engine.command("run 0 post no")
    rows = []
    for _ in range(steps + 1):
        rows.append([engine.get_thermo(name) for name in ("vol", "pxx", "temp", "pe", "ke")])
        engine.command("run 1 pre no post no")
    volume, stress, temperature, potential, kinetic = np.transpose(rows)
    return {
        "volume": volume,
        "pressure_xx": stress / 1e4,
        "temperature": temperature,
        "total_energy": potential + kinetic,
    }


if __name__ == "__main__":
    serve(_shock)
