"""The largest force error against diagonalisation, as the threshold falls."""

from __future__ import annotations

from typing import Any

import numpy as np
from ase import Atoms
from common import GAMMA, Benchmark, example

from sparsemd import SparseMD


def forces(atoms: Atoms, **settings: Any) -> np.ndarray:
    return SparseMD(**GAMMA, threads=1, **settings).get_forces(atoms)


def main() -> None:
    benchmark = Benchmark("thresholds", __doc__, digits=([4, 5, 6, 7, 8], "of each threshold"))
    boxes: dict[str, tuple[Atoms, dict[str, Any]]] = {
        "water_300": (example("water-100"), {}),
        "nitromethane_224": (example("nitromethane-32"), {}),
        "reacting_392": (example("nitromethane-7-reactive").repeat(2), {"electronic_temperature": 2000.0}),
    }
    tight = {"solver": "dense", "ewald_accuracy": 1e-8, "scf_tolerance": 1e-10}
    exact = {name: forces(atoms, **settings, **tight) for name, (atoms, settings) in boxes.items()}
    for digits in benchmark.arguments.digits:
        sparse = {"solver": "sparse", "threshold": 10.0**-digits}
        found = {name: forces(atoms, **settings, **sparse) for name, (atoms, settings) in boxes.items()}
        errors = {name: abs(found[name] - exact[name]).max() for name in boxes}
        benchmark.add("eV/Å", threshold=sparse["threshold"], **errors)
    benchmark.print_tables()


if __name__ == "__main__":
    main()
