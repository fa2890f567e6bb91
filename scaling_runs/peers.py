"""CP2K, DFTB+ and sparsemd back to back, on one core with mio-1-1: water at 0.5 fs, and a reacting box at 0.2 fs."""

from __future__ import annotations

from typing import Any

import numpy as np
from ase import Atoms
from common import GAMMA, HOT, Benchmark, Run, fill_cache, hot, installed, measure_as_users_run, mio, repeated
from cp2k import run_cp2k
from dftbplus import dftbplus_forces, time_dftbplus

import sparsemd
from sparsemd.dynamics.records import PHASES
from sparsemd.units import ASE_VELOCITY

_FILTERS = (1e-5, 1e-6)  # CP2K's; its error is that against a hundredth of the last


def ours(benchmark: Benchmark, box: Atoms, settings: dict[str, Any]) -> Run:
    return measure_as_users_run(box, model=str(mio()), solver="sparse", steps=benchmark.arguments.steps, **settings)


def diagonalised(box: Atoms, electronic_temperature: float) -> np.ndarray:
    settings = {"model": str(mio()), "solver": "dense", "electronic_temperature": electronic_temperature}
    return sparsemd.SparseMD(**GAMMA, threads=1, ewald_accuracy=1e-7, **settings).get_forces(box)


def compare(benchmark: Benchmark, name: str, box: Atoms, settings: dict[str, Any]) -> None:
    """We run before and after the others. A gap lets DFTB+ use its faster forces, for cold electrons."""
    arguments, timestep, temperature = benchmark.arguments, settings["timestep"], settings["electronic_temperature"]
    before, exact, gapped = ours(benchmark, box, settings), diagonalised(box, temperature), name == "water"
    moving, cold = box.copy(), 0.0 if gapped else temperature
    moving.set_velocities(before.frames[0].velocities / ASE_VELOCITY)
    seconds = time_dftbplus(arguments.dftbplus, moving, mio(), cold, arguments.peer_steps, timestep)
    found = {"DFTB+": (seconds, abs(dftbplus_forces(arguments.dftbplus, box, mio(), cold) - exact).max())}
    if gapped:  # CP2K's linear-scaling SCF has no electronic temperature
        tight = run_cp2k(arguments.cp2k, box, mio(), 0, timestep, _FILTERS[-1] / 100)[1]
        for cut in _FILTERS:
            seconds, forces = run_cp2k(arguments.cp2k, box, mio(), arguments.peer_steps, timestep, cut)
            found[f"CP2K, filter {cut:g}"] = seconds, abs(forces - tight).max()
    after = ours(benchmark, box, settings)
    mean = (before.mean() + after.mean()) / 2
    for program, (seconds, error) in ({"sparsemd": (mean, abs(before.frames[0].forces - exact).max())} | found).items():
        row = {"program": program, "step_s": seconds, "over_sparsemd": seconds / mean, "largest_force_error": error}
        benchmark.add(f"{name}, {len(box):,} atoms", **row)
    phases = {phase: 1000 * after.mean(f"seconds_{phase}") for phase in PHASES}
    benchmark.add("our milliseconds per step", box=name, products=after.mean("products"), **phases)


def main() -> None:
    benchmark = Benchmark(
        "peers",
        __doc__,
        water=([1200], "atoms, in multiples of 300"),
        reacting=([882], "atoms, in multiples of 49"),
        steps=(400, "of sparsemd"),
        peer_steps=(4, "that are timed, after those that each needs to get going"),
        cp2k=("cp2k.ssmp", "the program"),
        dftbplus=("dftb+", "the program"),
    )
    arguments = benchmark.arguments
    arguments.cp2k, arguments.dftbplus = installed(arguments.cp2k, "cp2k"), installed(arguments.dftbplus, "dftbplus")
    benchmark.record("cp2k", "cp2k.ssmp")
    benchmark.record("dftbplus", "dftb+")
    fill_cache(solver="sparse", model=str(mio()))
    for atoms in arguments.water:
        compare(benchmark, "water", repeated("water", atoms), {"timestep": 0.5, "electronic_temperature": 1000.0})
    for atoms in arguments.reacting:
        compare(benchmark, "reacting nitromethane", hot(atoms), HOT)
    benchmark.print_tables()


if __name__ == "__main__":
    main()
