"""The local preconditioner in reactive nitromethane without a gap: from rest, electrons at 2000 K, 0.1 fs."""

from __future__ import annotations

from typing import Any

import numpy as np
from ase import Atoms
from common import BLUE, GAMMA, GAPLESS, ORANGE, Benchmark, Run, built, measure

import ellpack
from sparsemd.dynamics.records import Frame
from sparsemd.dynamics.setup import make_system
from sparsemd.geometry.builder import REACTIVE_SHARE
from sparsemd.geometry.structure import Structure
from sparsemd.ledger import Ledger
from sparsemd.settings import Settings

LOCAL: dict[str, Any] = GAPLESS | {"solver": "sparse", "preconditioner": "local"}


def gap(box: Atoms, frame: Frame) -> float:
    """From one diagonalisation with the frame's charges."""
    structure = Structure(box.numbers, frame.positions, frame.cell)
    settings = Settings(**GAMMA, solver="dense", threads=1, electronic_temperature=GAPLESS["electronic_temperature"])
    system = make_system(structure, settings, ellpack.world(), Ledger())
    surface = system.at(system.share.own(structure))
    return surface.solve(surface.guess(None, *system.share.distribute(frame.charges)), np.nan).gap(estimate=False)


def add_run(benchmark: Benchmark, box: Atoms, steps: int) -> Run:
    """The share of the builds leaves out the set-up's SCF, and counts the first build."""
    run = measure(box, benchmark.arguments.ranks, steps=steps, frame_every=steps, **LOCAL)
    building, energy = run.column("seconds_preconditioner"), run.column("conserved_energy")
    benchmark.add(
        "reactive nitromethane",
        atoms=run.atoms,
        steps=len(run.rows) - 1,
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
        others=([504, 2016], "atoms of the boxes for which only K0 is built"),
        ranks=(2, "of one thread"),
    )
    arguments = benchmark.arguments
    box = built("nitromethane", arguments.atoms, REACTIVE_SHARE)
    run = add_run(benchmark, box, arguments.steps)
    draw(benchmark, run)
    benchmark.add("gap, eV", first_frame=gap(box, run.frames[0]), last_frame=gap(box, run.frames[-1]))
    for size in arguments.others:
        other = measure(built("nitromethane", size, REACTIVE_SHARE), arguments.ranks, steps=0, **LOCAL)
        entries = other.rows[0]["preconditioner_row_entries"]
        benchmark.add("other boxes", atoms=other.atoms, K0_row_entries_first=entries)
    benchmark.print_tables()


if __name__ == "__main__":
    main()
