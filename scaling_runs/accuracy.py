"""What each `force_error` gives against diagonalisation, and what a step then costs."""

from __future__ import annotations

from typing import Any

from ase import Atoms
from common import GAMMA, HOT, SYSTEMS, Benchmark, hot, plain_logarithmic, repeated, run, warm_up

import sparsemd
from sparsemd.geometry.structure import RUN_CHARGES
from sparsemd.settings import FORCE_ERROR

_GOALS = (1e-2, None, 1e-3, 2e-4)  # None is the default


def add_system(benchmark: Benchmark, name: str, atoms: Atoms, settings: dict[str, Any]) -> None:
    """Diagonalisation starts from the charges of a tight sparse run, which spares most of its iterations."""
    model = {key: settings[key] for key in ("model", "electronic_temperature") if key in settings}
    runs = {
        goal: run(atoms, solver="sparse", force_error=goal, steps=benchmark.arguments.steps, **settings)
        for goal in _GOALS
    }
    start = atoms.copy()
    start.new_array(RUN_CHARGES, runs[_GOALS[-1]].frames[0].charges)
    dense = sparsemd.SparseMD(**GAMMA, solver="dense", ewald_accuracy=1e-7, scf_tolerance=3e-7, **model)
    exact = dense.get_forces(start)
    for goal, result in runs.items():
        error = abs(result.frames[0].forces - exact).max()
        benchmark.add(
            name,
            force_error=goal or "default",
            threshold=result.rows[0]["threshold"],
            error=error,
            share=error / (goal or FORCE_ERROR),
            measured=result.rows[0]["force_error"],
            step_ms_per_atom=1000 * result.warm() / result.atoms,
        )


def draw(benchmark: Benchmark) -> None:
    cost, held = benchmark.panels(2)
    for name in benchmark.tables:
        errors, goals = benchmark.column(name, "error"), [FORCE_ERROR if goal is None else goal for goal in _GOALS]
        cost.plot(errors, benchmark.column(name, "step_ms_per_atom"), "o-", markersize=4)
        held.plot(goals, errors, "o-", markersize=4, label=name)
    held.fill_between((1.5e-4, 1.3e-2), (1.5e-5, 1.3e-3), (1.5e-4, 1.3e-2), color="#eeeeee", zorder=0)
    cost.set(xscale="log", yscale="log", xlabel="largest force error, eV/Å", ylabel="milliseconds per atom and step")
    held.set(xscale="log", yscale="log", xlabel="force_error, eV/Å", ylabel="largest force error, eV/Å")
    plain_logarithmic(cost.yaxis)
    cost.set_title("Cost against error", loc="left", fontweight="bold")
    held.set_title("From a tenth of what was asked, to all", loc="left", fontweight="bold")
    held.legend(frameon=False, fontsize=7.5, loc="upper left")
    benchmark.save_figure()


def main() -> None:
    benchmark = Benchmark(
        "accuracy",
        __doc__,
        water=([1200], "atoms, in multiples of 300"),
        reacting=([3136], "atoms, in multiples of 49"),
        systems=SYSTEMS,
        steps=(8, "of each run"),
    )
    arguments = benchmark.arguments
    systems: dict[str, tuple[Atoms, dict[str, Any]]] = {}
    systems |= {f"water-{size}": (repeated("water", size), {}) for size in arguments.water}
    systems |= {f"reacting-{size}": (hot(size), HOT) for size in arguments.reacting}
    systems |= {name: (atoms, {"model": model}) for name, atoms, model in benchmark.systems()}
    for threshold in (1e-5, 1e-7):
        warm_up(threshold=threshold)
    for name, (atoms, settings) in systems.items():
        add_system(benchmark, name, atoms, settings)
        draw(benchmark)
    benchmark.print_tables()


if __name__ == "__main__":
    main()
