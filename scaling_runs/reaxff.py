"""LAMMPS's ReaxFF on a box of C, H, N and O. The thin skin of its neighbour list is faster here than the usual 2 Å."""

from __future__ import annotations

import os
import re
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.units import kcal, mol

_WARM_STEPS = 5  # the charges start from zero, and their extrapolation needs a history
_INPUT = """\
units real
atom_style charge
read_data box.data
pair_style reaxff NULL lgvdw yes
pair_coeff * * {force_field} C H N O
neighbor {skin} bin
neigh_modify every 5 delay 0 check yes
fix motion all nve
fix charges all qeq/reaxff 1 0.0 10.0 1e-6 reaxff
timestep {timestep}
thermo_style custom step etotal
thermo_modify norm yes format float %.12g
thermo 10
run 0
write_dump all custom forces.dump id fx fy fz modify sort id
run {warm}
run {steps} pre no
"""


@dataclass(frozen=True)
class Timing:
    seconds: float  # the mean step
    energies: np.ndarray  # eV/atom, every ten steps
    forces: np.ndarray  # eV/Å, at the start


def run_reaxff(program: str, force_field: str, atoms: Atoms, steps: int, timestep: float, skin: float = 0.6) -> Timing:
    with tempfile.TemporaryDirectory() as name:
        folder, box = Path(name), atoms.copy()
        box.wrap()
        options = {
            "specorder": list("CHNO"),
            "atom_style": "charge",
            "masses": True,
            "velocities": True,
            "units": "real",
        }
        ase.io.write(folder / "box.data", box, "lammps-data", **options)
        settings = {"force_field": force_field, "skin": skin, "timestep": timestep, "warm": _WARM_STEPS, "steps": steps}
        (folder / "box.in").write_text(_INPUT.format(**settings))
        variables = os.environ | {"OMP_NUM_THREADS": "1"}
        done = subprocess.run([program, "-in", "box.in"], cwd=folder, env=variables, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"LAMMPS failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
        forces = np.loadtxt(folder / "forces.dump", skiprows=9)[:, 1:]
    seconds = float(re.findall(r"Loop time of (\S+)", done.stdout)[-1]) / steps
    energies = dict(re.findall(r"^ +(\d+) +(-?\d+\.\d+) *$", done.stdout, re.MULTILINE))
    return Timing(seconds, np.array(list(energies.values()), float) * kcal / mol, forces * kcal / mol)
