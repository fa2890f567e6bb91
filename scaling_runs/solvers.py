"""The SCF and the choice of `auto` on real systems: the set-up and ten steps, with each solver."""

from __future__ import annotations

import math
import time
from pathlib import Path

from common import SYSTEMS, Benchmark, run, warm_up
from crossover import automatic_choice

_MOST_DENSE = 1000  # atoms; beyond, diagonalisation is many times slower, and only costs time


def main() -> None:
    benchmark = Benchmark("solvers", __doc__, systems=SYSTEMS)
    for solver in ("dense", "sparse"):
        warm_up(solver=solver)
    for name, atoms, model in benchmark.systems():
        seconds, results = {"dense": math.nan}, {}
        for solver in ("sparse", "auto", "dense")[: 2 + (len(atoms) <= _MOST_DENSE)]:
            started = time.perf_counter()
            results[solver] = run(atoms, model=model, solver=solver, steps=10)
            seconds[solver] = time.perf_counter() - started
        benchmark.add(
            "set-up and ten steps",
            system=name,
            model=Path(model).name,
            density_matrices=results["auto"].rows[0]["density_builds"],
            choice=automatic_choice(atoms, model),
            **{f"{solver}_s": value for solver, value in seconds.items()},
            auto_over_better=seconds["auto"] / min(seconds["sparse"], seconds["dense"]),
        )
    benchmark.print_tables()


if __name__ == "__main__":
    main()
