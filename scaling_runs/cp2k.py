"""CP2K's linear-scaling SCF and sparsemd back to back: water, mio-1-1, one core, 0.5 fs."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Hartree
from common import Benchmark, Run, measure, repeated
from cp2k_input import write_input
from product import add_rates, occupation_matrix

import ellpack
from sparsemd.dynamics.records import PHASES, Result
from sparsemd.dynamics.single_point import single_point
from sparsemd.settings import Settings

TIMESTEP = 0.5
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+f16c,+lzcnt,+popcnt,+sse4.2"}


def run_cp2k(program: str, water: Atoms, parameters: Path, steps: int) -> tuple[float, float, float]:
    """The median seconds and SCF passes of the steps after the first, and the energy at the start in eV."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_input(folder, water, parameters, steps, TIMESTEP)
        variables = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        variables.pop("OPENBLAS_CORETYPE", None)
        done = subprocess.run([program, "water.inp"], cwd=folder, env=variables, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"CP2K failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
        table = np.loadtxt(folder / "water-1.ener")
    passes = [int(count) for count in re.findall(r"SCF run converged in\s+(\d+)", done.stdout)]
    return float(np.median(table[2:, 6])), float(np.median(passes[2:])), table[0, 4] * Hartree


def add_errors(benchmark: Benchmark, water: Atoms, ours: Run, model: str, their_energy: float) -> None:
    """The last frame's own forces are those of the shadow potential, so they hold the error of the dynamics too."""

    def converged(atoms: Atoms, solver: str) -> Result:
        return single_point(atoms, Settings(model=model, solver=solver, threads=1), ellpack.world())

    first, last = ours.frames
    moved = water.copy()
    moved.positions = last.positions
    at_start, at_end = converged(water, "dense"), converged(moved, "dense")
    benchmark.add(
        "against the dense solver: largest force error in eV/Å, energy in meV/atom",
        atoms=len(water),
        force_at_start=abs(first.forces - at_start.forces).max(),
        force_at_last_frame_SCF=abs(converged(moved, "sparse").forces - at_end.forces).max(),
        force_at_last_frame_MD=abs(last.forces - at_end.forces).max(),
        energy=1000 * (ours.rows[0]["potential_energy"] - at_start.energy) / len(water),
        CP2K_energy=1000 * (their_energy - at_start.energy) / len(water),
    )


def main() -> None:
    benchmark = Benchmark(
        "cp2k",
        __doc__,
        atoms=([300, 1200], "multiples of 300"),
        steps=(20, "of sparsemd"),
        cp2k_steps=(4, "of CP2K"),
        program=("cp2k.psmp", "CP2K's"),
    )
    arguments = benchmark.arguments
    parameters = Path(os.environ.get("SPARSEMD_PARAMETERS", "")).absolute() / "mio-1-1"
    if not parameters.is_dir():
        raise SystemExit("Set SPARSEMD_PARAMETERS to a folder that holds mio-1-1, which dftb.org has.")
    if not shutil.which(arguments.program):
        raise SystemExit(f"{arguments.program} was not found. On Debian: apt install cp2k libopenblas0-pthread")
    model = str(parameters)
    settings: dict[str, Any] = {"model": model, "solver": "sparse", "timestep": TIMESTEP}
    settings |= {"steps": arguments.steps, "frame_every": arguments.steps}

    for size in arguments.atoms:
        water = repeated("water", size)
        narrow, ours = measure(water, environment=AVX2, **settings), measure(water, **settings)
        theirs, passes, their_energy = run_cp2k(arguments.program, water, parameters, arguments.cp2k_steps)
        benchmark.add(
            "seconds per step",
            atoms=len(water),
            CP2K=theirs,
            CP2K_SCF_passes=passes,
            sparsemd=ours.warm(),
            times_faster=theirs / ours.warm(),
            sparsemd_AVX2=narrow.warm(),
            times_faster_AVX2=theirs / narrow.warm(),
        )
        phases = {phase: 1000 * ours.warm(f"seconds_{phase}") for phase in PHASES}
        benchmark.add("milliseconds per step", atoms=len(water), **phases)
        ranks = ours.column("kernel_rank")[2:]
        benchmark.add(
            "work in a step",
            atoms=len(water),
            products=ours.warm("products"),
            row_entries=ours.warm("row_entries"),
            kernel_rank=ranks.mean(),
            rank_1_kernel_over_density_build=ours.column("seconds_kernel")[2:].sum()
            / ranks.sum()
            / ours.warm("seconds_density"),
        )
        add_errors(benchmark, water, ours, model, their_energy)
    add_rates(benchmark, occupation_matrix(water, model=model), Settings().threshold)
    benchmark.print_tables()


if __name__ == "__main__":
    main()
