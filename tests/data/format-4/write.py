"""Writes the run files of this folder, and the energies that follow them, into the working directory."""

import json
import shutil
import signal
from pathlib import Path

from ase.build import bulk, molecule
from ase.constraints import FixAtoms

from sparsemd import RunReader, simulate
from sparsemd.cli.main import main

COMMON = {"steps": 6, "temperature": 300, "seed": 1, "threads": 1, "frame_every": 2, "checkpoint_every": 4}
FOLLOWING = 8  # steps


def write(name, atoms, stop_after=None, **settings):
    """The potential and conserved energies that a copy of the run goes on with."""
    for step in simulate(atoms, f"{name}.h5", overwrite=True, **COMMON | settings):
        if step.row["step"] == stop_after:
            signal.raise_signal(signal.SIGTERM)
    with RunReader(shutil.copy(f"{name}.h5", "copy.h5")) as run:
        first = run.step_count
    assert main(["resume", "copy.h5", "--steps", str(first - 1 + FOLLOWING)]) == 0
    with RunReader("copy.h5") as run:
        return {column: run.column(column, first).tolist() for column in ("potential_energy", "conserved_energy")}


def in_cell(guest):
    atoms = molecule(guest) + molecule("H2O")
    atoms.positions[-3:] += (2.4, 1.1, 2.0)
    atoms.cell, atoms.pbc = [[5.6, 0, 0], [0.9, 5.9, 0], [-0.4, 0.6, 5.4]], True
    return atoms


held = molecule("CH3NO2")
held.set_constraint(FixAtoms([0]))
box = in_cell("NH3")
box.cell = [5.6, 5.9, 5.4]
stages = [{"steps": 4, "thermostat": "csvr", "temperature_end": 500}, {"steps": 9, "thermostat": "langevin"}]
npt = {"solver": "sparse", "spin": True, "thermostat": "langevin", "pressure": 0.5, "barostat": "full"}
energies = {
    "stages-stopped": write("stages-stopped", held, stop_after=4, steps=5 + FOLLOWING, stage=stages),
    "sparse-full-npt": write("sparse-full-npt", in_cell("NO2"), **npt),
    "msst": write("msst", box, shock="msst", shock_speed=9, shock_axis="y"),
    "diamond": write("diamond", bulk("C", "diamond", 3.56, cubic=True), thermostat_time=50),
}
Path("following.json").write_text(json.dumps(energies, indent=1) + "\n")
