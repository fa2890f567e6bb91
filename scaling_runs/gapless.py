"""The local preconditioner in reactive nitromethane without a gap: from rest, electrons at 2000 K, 0.1 fs."""

from __future__ import annotations

import numpy as np
from common import BLUE, GAPLESS, ORANGE, Benchmark, Run, built, measure

from sparsemd.geometry.builder import REACTIVE_SHARE

_GAP_EVERY = 100


def add_run(benchmark: Benchmark, size: int, steps: int) -> Run:
    """The share of the builds leaves out the set-up's SCF, and counts the first build."""
    box = built("nitromethane", size, REACTIVE_SHARE)
    settings = GAPLESS | {"solver": "sparse", "preconditioner": "local", "gap_every": _GAP_EVERY}
    run = measure(box, benchmark.arguments.ranks, steps=steps, **settings)
    building, energy = run.column("seconds_preconditioner"), run.column("conserved_energy")
    benchmark.add(
        "reactive nitromethane",
        atoms=run.atoms,
        steps=len(run.rows) - 1,
        median_gap_eV=np.median(run.column("gap")[::_GAP_EVERY]),
        mean_rank=run.column("kernel_rank")[1:].mean(),
        builds=run.column("preconditioner_builds").sum(),
        share_of_builds=building.sum() / (building[0] + run.column("seconds")[1:].sum()),
        K0_row_entries_first=run.rows[0]["preconditioner_row_entries"],
        K0_row_entries_most=run.column("preconditioner_row_entries").max(),
        force_evaluations=run.column("force_evaluations").sum(),
        step_s=run.warm(),
        energy_change_meV_per_atom=1000 * abs(energy - energy[0]).max() / run.atoms,
    )
    return run


def draw(benchmark: Benchmark, run: Run) -> None:
    rank, energy = benchmark.panels(2)
    time, conserved = run.column("time"), run.column("conserved_energy")
    rank.plot(time[1:], run.column("kernel_rank")[1:], ".", color=BLUE, markersize=3)
    builds = time[run.column("preconditioner_builds") > 0]
    rank.plot(builds, 0 * builds, "^", color=ORANGE, clip_on=False, label="preconditioner built")
    rank.set(xlabel="time, fs", ylabel="kernel rank", ylim=(0, rank.get_ylim()[1] + 1))
    rank.yaxis.get_major_locator().set_params(integer=True)
    rank.set_title(f"{run.atoms:,} atoms without a gap", loc="left", fontweight="bold")
    rank.legend(frameon=False)
    energy.plot(time, 1000 * (conserved - conserved[0]) / run.atoms, color=BLUE)
    energy.set(xlabel="time, fs", ylabel="change of the total energy, meV/atom")
    benchmark.save_figure()


def main() -> None:
    benchmark = Benchmark(
        "gapless",
        __doc__,
        atoms=(1008, "of the long run"),
        steps=(500, "of the long run"),
        others=([504, 2016], "atoms of the boxes that take two steps"),
        ranks=(2, "of one thread"),
    )
    draw(benchmark, add_run(benchmark, benchmark.arguments.atoms, benchmark.arguments.steps))
    for size in benchmark.arguments.others:
        add_run(benchmark, size, 2)
    benchmark.print_tables()


if __name__ == "__main__":
    main()
