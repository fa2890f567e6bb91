"""Writes the run files of this folder, and the energies that follow them, into the working directory."""

import json
import shutil
import signal
from pathlib import Path

from ase.build import molecule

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


radical = molecule("NO2") + molecule("H2O")
radical.positions[3:] += (2.4, 1.1, 2.0)
radical.cell, radical.pbc = [[5.6, 0, 0], [0.9, 5.9, 0], [-0.4, 0.6, 5.4]], True
in_cell = {"solver": "sparse", "spin": True, "preconditioner": "local", "thermostat": "langevin", "pressure": 0.5}
split = {"timestep": 0.8, "temperature": 2000, "guard_energy": 0.5}
energies = {
    "dense-stopped": write("dense-stopped", molecule("CH3NO2"), stop_after=4, steps=5 + FOLLOWING),
    "sparse-spin-npt": write("sparse-spin-npt", radical, **in_cell),
    "xl-matrix": write("xl-matrix", molecule("CH3OH"), dynamics="xl-matrix", thermostat="csvr"),
    "guarded": write("guarded", molecule("CH3OH"), **split),
}
Path("following.json").write_text(json.dumps(energies, indent=1) + "\n")
