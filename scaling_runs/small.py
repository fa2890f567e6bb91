"""Small jobs: a step of the 49-atom reactive mixture against one diagonalisation, and the start of the program."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import timeit
from pathlib import Path

import ase.build
import numpy as np
import scipy.linalg
from common import GAPLESS, SETTINGS, Benchmark, example, warm_up

import sparsemd


def add_step(benchmark: Benchmark) -> None:
    """Steps and diagonalisations take turns, so that both meet the same load."""
    atoms = example("nitromethane-7-reactive")
    orbitals = int(np.where(atoms.numbers == 1, 1, 4).sum())
    hamiltonian, noise = (part + part.T for part in np.random.default_rng(0).normal(size=(2, orbitals, orbitals)))
    overlap = np.eye(orbitals) + noise / (4 * orbitals**0.5)
    warm_up(solver="dense")
    steps, bare = [], []
    for _ in range(3):
        settings = SETTINGS | GAPLESS | {"steps": benchmark.arguments.steps}
        steps += [step.row["seconds"] for step in sparsemd.simulate(atoms, **settings)][2:]
        bare += timeit.repeat(lambda: scipy.linalg.eigh(hamiltonian, overlap), number=1, repeat=100)
    benchmark.add(
        "reactive mixture",
        atoms=len(atoms),
        orbitals=orbitals,
        eigh_ms=1000 * np.median(bare),
        median_step_ms=1000 * np.median(steps),
        median_over_eigh=np.median(steps) / np.median(bare),
        mean_step_ms=1000 * np.mean(steps),
        mean_over_eigh=np.mean(steps) / np.median(bare),
    )


def add_starts(benchmark: Benchmark) -> None:
    with tempfile.TemporaryDirectory() as folder:
        molecule = Path(folder) / "molecule.xyz"
        ase.build.molecule("CH3NO2").write(molecule)
        command = [sys.executable, "-m", "sparsemd", "energy", str(molecule)]
        variables = os.environ | {"NUMBA_CACHE_DIR": str(Path(folder) / "cache")}
        first, second, *later = timeit.repeat(
            lambda: subprocess.run(command, env=variables, capture_output=True, check=True), number=1, repeat=5
        )
    table = "seconds for sparsemd energy on one nitromethane"
    benchmark.add(table, first_start_with_compilation=first, second_start=second, later_starts=np.median(later))


def main() -> None:
    benchmark = Benchmark("small", __doc__, steps=(300, "of the mixture, in each of three runs"))
    add_step(benchmark)
    add_starts(benchmark)
    benchmark.print_tables()


if __name__ == "__main__":
    main()
