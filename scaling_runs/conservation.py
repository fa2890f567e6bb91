"""Energy conservation over a picosecond, for each kind of model. Needs lanl1, 3ob-3-1 and pbc-0-3 for some cases."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk
from common import BLUE, GAPLESS, Benchmark, Run, example, measure, run


def cases() -> dict[str, tuple[Atoms, dict[str, Any]]]:
    sets = Path(os.environ.get("SPARSEMD_PARAMETERS", "")).absolute()
    iron = bulk("Fe", "bcc", a=3.15, cubic=True).repeat(2)  # the model's zero pressure; at 2.87 Å it collapses
    iron.set_initial_magnetic_moments([2.5] * len(iron))
    water, mixture = example("water-32"), example("nitromethane-7-reactive")
    reactive = GAPLESS | {"model": str(sets / "lanl1"), "threshold": 1e-6}
    magnetic = {"spin": True, "electronic_temperature": 2000.0, "temperature": 200.0}
    return {
        "water": (water, {"timestep": 0.25, "ranks": 2}),
        "water, DFTB3": (water, {"timestep": 0.25, "model": str(sets / "3ob-3-1")}),
        "iron": (iron, magnetic | {"timestep": 1.0, "model": str(sets / "pbc-0-3")}),
        "reactive": (mixture, reactive),
        "reactive, spin": (mixture, reactive | {"spin": True, "solver": "dense"}),
    }


def energy_change(result: Run) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Time in ps and the change in meV/atom; the slope of its best line, and the rms about that line."""
    time, energy = result.column("time") / 1000, result.column("conserved_energy")
    change = 1000 * (energy - energy[0]) / result.atoms
    line = np.polyfit(time, change, 1)
    return time, change, line[0], float(np.std(change - np.polyval(line, time)))


def main() -> None:
    everything = cases()
    benchmark = Benchmark(
        "conservation",
        __doc__,
        femtoseconds=(1000.0, "of each run"),
        cases=(list(range(len(everything))), f"places in the list {list(everything)}"),
    )
    chosen = [list(everything)[place] for place in benchmark.arguments.cases]
    for name, axes in zip(chosen, benchmark.panels(len(chosen)), strict=True):
        atoms, settings = everything[name]
        settings = {"solver": "sparse"} | settings
        timestep = settings["timestep"]
        execute = measure if "ranks" in settings else run
        result = execute(atoms, **settings, steps=round(benchmark.arguments.femtoseconds / timestep))
        time, change, drift, rms = energy_change(result)
        benchmark.add(
            "meV/atom",
            case=name,
            solver=settings["solver"],
            timestep_fs=timestep,
            ps=time[-1],
            drift_per_ps=drift,
            rms=rms,
            largest_change=abs(change).max(),
            mean_rank=result.column("kernel_rank")[1:].mean(),
            force_evaluations=result.column("force_evaluations").sum(),
        )
        axes.plot(time, change, color=BLUE, linewidth=0.5)
        axes.set(xlabel="time, ps", ylabel="change of the total energy, meV/atom")
        axes.set_title(f"{name}, {timestep:g} fs", loc="left", fontweight="bold")
        benchmark.save_figure()
    benchmark.print_tables()


if __name__ == "__main__":
    main()
