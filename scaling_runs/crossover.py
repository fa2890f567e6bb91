"""The size at which the sparse solver overtakes the dense one on one core, and what `auto` chooses."""

from __future__ import annotations

import numpy as np
from ase import Atoms
from common import BLUE, GAMMA, GREEN, ORANGE, Benchmark, built, plain_logarithmic, run, warm_up

import ellpack
from sparsemd.dynamics.setup import make_system
from sparsemd.geometry.checks import checked_structure
from sparsemd.ledger import Ledger
from sparsemd.settings import Settings

SOLVERS = {"sparse": BLUE, "dense": ORANGE}
_CLEAR_LEAD = 2.5  # once sparse is this much faster, larger boxes only cost time


def automatic_choice(atoms: Atoms, model: str = "chno") -> str:
    settings = Settings(**GAMMA, threads=1, model=model)
    return make_system(checked_structure(atoms), settings, ellpack.world(), Ledger()).resolved["solver"]


def crossing(atoms: np.ndarray, dense_over_sparse: np.ndarray) -> int | None:
    """Interpolated in logarithms after the last size at which dense wins. None if it is not among the sizes."""
    dense_wins = np.flatnonzero(dense_over_sparse < 1)
    if not len(dense_wins) or dense_wins[-1] == len(atoms) - 1:
        return None
    around = slice(dense_wins[-1], dense_wins[-1] + 2)
    return round(np.exp(np.interp(0, np.log(dense_over_sparse[around]), np.log(atoms[around]))))


def draw(benchmark: Benchmark, liquids: list[str]) -> None:
    for axes, liquid in zip(benchmark.panels(len(liquids)), liquids, strict=True):
        atoms = benchmark.column(liquid, "atoms")
        for solver, colour in SOLVERS.items():
            axes.loglog(atoms, benchmark.column(liquid, f"{solver}_s"), "o-", color=colour, label=solver)
        chosen = [row[row["auto"] + "_s"] for row in benchmark.tables[liquid]]
        axes.loglog(atoms, chosen, "o", color=GREEN, markersize=12, fillstyle="none", label="chosen by auto")
        axes.set(xlabel="atoms", ylabel="seconds per step")
        axes.set_title(liquid.capitalize(), loc="left", fontweight="bold")
        plain_logarithmic(axes.xaxis)
        plain_logarithmic(axes.yaxis)
        axes.legend(frameon=False)
    benchmark.save_figure()


def main() -> None:
    benchmark = Benchmark(
        "crossover",
        __doc__,
        water=([60, 96, 150, 210, 300, 399, 510, 699], "atoms"),
        nitromethane=([70, 105, 140, 210, 280, 399, 560, 770, 1001], "atoms"),
        steps=(8, "the first is not timed"),
    )
    liquids = [liquid for liquid in ("water", "nitromethane") if getattr(benchmark.arguments, liquid)]
    for solver in SOLVERS:
        warm_up(solver=solver)
    for liquid in liquids:
        for size in getattr(benchmark.arguments, liquid):
            box = built(liquid, size)
            sparse, dense = (run(box, solver=solver, steps=benchmark.arguments.steps).warm() for solver in SOLVERS)
            times = {"sparse_s": sparse, "dense_s": dense, "dense_over_sparse": dense / sparse}
            benchmark.add(liquid, atoms=len(box), **times, auto=automatic_choice(box))
            if dense > _CLEAR_LEAD * sparse:
                break
        size = crossing(benchmark.column(liquid, "atoms"), benchmark.column(liquid, "dense_over_sparse"))
        benchmark.add("sparse overtakes dense", liquid=liquid, atoms=size)
    draw(benchmark, liquids)
    benchmark.print_tables()


if __name__ == "__main__":
    main()
