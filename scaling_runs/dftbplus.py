"""DFTB+'s extended-Lagrangian dynamics with mio-1-1, with one diagonalisation a step: its fastest way."""

from __future__ import annotations

import itertools
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree, fs

_CONVERGED_STEPS = 7  # with which it starts, and which are not timed
_SHELLS = {"H": "s", "C": "p", "N": "p", "O": "p"}
_INPUT = """\
Geometry = GenFormat {{
  <<< "box.gen"
}}
{driver}
Hamiltonian = DFTB {{
  SCC = Yes
  SCCTolerance = 1e-5
  MaxSCCIterations = 200
  Solver = DivideAndConquer {{}}
  ForceEvaluation = {forces}
  Filling = Fermi {{ Temperature [K] = {temperature} }}
  SlaterKosterFiles = Type2FileNames {{ Prefix = "{parameters}/"; Separator = "-"; Suffix = ".skf" }}
  MaxAngularMomentum {{ {shells} }}
  KPointsAndWeights {{ 0 0 0 1 }}
}}
Options {{ WriteDetailedOut = {single}; WriteResultsTag = {single}; WriteCharges = No }}
Analysis {{ PrintForces = Yes; WriteBandOut = No }}
ParserOptions {{ ParserVersion = 14 }}
"""
_DRIVER = """\
Driver = VelocityVerlet {{
  Steps = {steps}
  TimeStep [fs] = {timestep}
  Thermostat = None {{}}
  Velocities [AA/ps] {{
    <<< "velocities"
  }}
  XlbomdFast {{ Scale = 0.5; TransientSteps = 0 }}
}}"""


def _start(
    folder: Path, program: str, atoms: Atoms, parameters: Path, temperature: float, driver: str
) -> subprocess.Popen:
    atoms.write(folder / "box.gen")
    np.savetxt(folder / "velocities", atoms.get_velocities() * 1000 * fs)
    shells = "; ".join(f'{symbol} = "{_SHELLS[symbol]}"' for symbol in sorted(set(atoms.symbols)))
    settings = {
        "forces": ("Dynamics" if temperature else "DynamicsT0") if driver else "Traditional",
        "single": "No" if driver else "Yes",
    }
    text = _INPUT.format(driver=driver, temperature=temperature, parameters=parameters, shells=shells, **settings)
    (folder / "dftb_in.hsd").write_text(text)
    variables = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "GFORTRAN_UNBUFFERED_ALL": "1"}
    return subprocess.Popen(
        [program], cwd=folder, env=variables, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def time_dftbplus(
    program: str, atoms: Atoms, parameters: Path, temperature: float, steps: int, timestep: float
) -> float:
    """The mean seconds of `steps` steps after the converged ones."""
    with tempfile.TemporaryDirectory() as name:
        driver = _DRIVER.format(steps=_CONVERGED_STEPS + steps, timestep=timestep)
        with _start(Path(name), program, atoms, parameters, temperature, driver) as process:
            lines = [(line, time.perf_counter()) for line in process.stdout or ()]
    if process.returncode:
        raise SystemExit("DFTB+ failed:\n" + "".join(line for line, _ in lines[-30:]))
    starts = [moment for line, moment in lines if "Geometry step" in line]
    return float(np.mean([b - a for a, b in itertools.pairwise(starts[-steps - 1 :])]))


def dftbplus_forces(program: str, atoms: Atoms, parameters: Path, temperature: float) -> np.ndarray:
    """Self-consistent, in eV/Å."""
    with tempfile.TemporaryDirectory() as name:
        with _start(Path(name), program, atoms, parameters, temperature, "") as process:
            output = process.communicate()[0]
        if process.returncode:
            raise SystemExit(f"DFTB+ failed:\n{output[-2000:]}")
        words = (Path(name) / "results.tag").read_text().partition("forces  ")[2].split()[1:]
    return np.array(words[: 3 * len(atoms)], float).reshape(-1, 3) * Hartree / Bohr
