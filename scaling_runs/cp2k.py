"""CP2K's linear-scaling SCC-DFTB dynamics of water, which at 1,200 atoms takes two SCF passes a step.

What matters most is the block size. Dummy bonds chain neighbouring waters into one "molecule", which CP2K then takes
as a block; with a block for each atom it is about 25 times slower.
"""

from __future__ import annotations

import math
import os
import subprocess
import tempfile
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

_WATERS_PER_BLOCK = 4
_WARM_STEPS = 3
_MESH_SPACING = 0.6  # Å
_INPUT = """\
&GLOBAL
  PROJECT water
  RUN_TYPE MD
  PRINT_LEVEL LOW
&END
&MOTION
  &MD
    ENSEMBLE NVE
    STEPS {steps}
    TIMESTEP {timestep}
    TEMPERATURE 300
  &END
  &PRINT
    &FORCES
    &END
  &END
&END
&FORCE_EVAL
  &DFT
    &QS
      METHOD DFTB
      LS_SCF
      &DFTB
        SELF_CONSISTENT T
        DO_EWALD T
        DISPERSION F
        &PARAMETER
          PARAM_FILE_PATH .
          SK_FILE O O O-O.skf
          SK_FILE O H O-H.skf
          SK_FILE H O H-O.skf
          SK_FILE H H H-H.skf
        &END
      &END
    &END
    &LS_SCF
      PURIFICATION_METHOD TRS4
      EPS_FILTER {filter:g}
      EPS_SCF {tolerance:g}
      MAX_SCF 50
      MATRIX_CLUSTER_TYPE MOLECULAR
      S_PRECONDITIONER MOLECULAR
      MIXING_FRACTION 1.0
      EXTRAPOLATION_ORDER 3
      REPORT_ALL_SPARSITIES F
      MAX_ITER_LANCZOS 32
    &END
    &POISSON
      &EWALD
        EWALD_TYPE SPME
        ALPHA 0.55
        GMAX {mesh}
        O_SPLINE 5
      &END
    &END
  &END
  &SUBSYS
    &CELL
      ABC {lengths}
    &END
    &TOPOLOGY
      COORD_FILE_NAME water.xyz
      COORD_FILE_FORMAT XYZ
      CONN_FILE_NAME water.psf
      CONN_FILE_FORMAT UPSF
    &END
    &KIND O
      LMAX_DFTB 1
    &END
    &KIND H
      LMAX_DFTB 0
    &END
  &END
&END
"""


def _grouped(molecules: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Halve the molecules across their longest extent, again and again, down to blocks."""
    blocks = len(molecules) // _WATERS_PER_BLOCK
    if blocks <= 1:
        return molecules
    along = centres[molecules, np.ptp(centres[molecules], axis=0).argmax()]
    halves = np.split(molecules[along.argsort()], [blocks // 2 * _WATERS_PER_BLOCK])
    return np.concatenate([_grouped(half, centres) for half in halves])


def _topology(symbols: list[str]) -> str:
    size = 3 * _WATERS_PER_BLOCK
    atoms = [f"{i + 1} BLOCK {i // size + 1} WAT {symbol} {symbol} 0.0 1.0 0" for i, symbol in enumerate(symbols)]
    bonds = [f"{i} {i + 1}" for i in range(len(symbols)) if i % size]
    lines = ["PSF", "", "1 !NTITLE", "water in blocks", "", f"{len(atoms)} !NATOM", *atoms, "", f"{len(bonds)} !NBOND"]
    lines += [" ".join(bonds[start : start + 4]) for start in range(0, len(bonds), 4)]
    return "\n".join([*lines, "", "0 !NTHETA", "", "0 !NPHI", "", "0 !NIMPHI", "", ""])


def _write_input(folder: Path, water: Atoms, parameters: Path, steps: int, timestep: float, cut: float) -> None:
    """Write water.inp and the files that it names. `water` is in the order O H H, in a rectangular cell."""
    molecules = _grouped(np.arange(len(water) // 3), water.positions[::3])
    water = water[(3 * molecules[:, None] + np.arange(3)).ravel()]
    water.write(folder / "water.xyz", format="xyz")
    (folder / "water.psf").write_text(_topology(water.get_chemical_symbols()))
    for pair in ("O-O", "O-H", "H-O", "H-H"):
        lines = (parameters / f"{pair}.skf").read_text().splitlines()
        lines[2 if pair[0] == pair[2] else 1] = "20*0.0"  # CP2K would take mio's fillers for a polynomial repulsion
        (folder / f"{pair}.skf").write_text("\n".join(lines) + "\n")
    lengths = water.cell.lengths()
    mesh = " ".join(str(math.ceil(length / _MESH_SPACING - 0.1)) for length in lengths)
    text = _INPUT.format(
        steps=steps, timestep=timestep, filter=cut, tolerance=cut / 10, mesh=mesh, lengths=" ".join(map(str, lengths))
    )
    (folder / "water.inp").write_text(text)


def run_cp2k(
    program: str, water: Atoms, parameters: Path, steps: int, timestep: float, cut: float
) -> tuple[float, np.ndarray]:
    """At the filter `cut`: the mean seconds of the steps whose start is extrapolated, and the first forces in eV/Å.

    The forces are in CP2K's order of the atoms.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write_input(folder, water, parameters, steps and _WARM_STEPS + steps, timestep, cut)
        variables = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        variables.pop("OPENBLAS_CORETYPE", None)
        done = subprocess.run([program, "water.inp"], cwd=folder, env=variables, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"CP2K failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
        seconds = np.loadtxt(folder / "water-1.ener", ndmin=2)[-steps:, 6].mean()
        return float(seconds), next(ase.io.iread(folder / "water-frc-1.xyz", format="xyz")).positions * Hartree / Bohr
