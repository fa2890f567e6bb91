"""Time and memory per atom as a box grows, on one core: the mean step of a run with its file, and the set-up."""

from __future__ import annotations

import numpy as np
from common import (
    BLUE,
    GREEN,
    GREY,
    HOT,
    ORANGE,
    Benchmark,
    fill_cache,
    measure_as_users_run,
    plain_logarithmic,
    repeated,
)

COLOURS = {"water": BLUE, "nitromethane": ORANGE, "reacting": GREEN}
TIMES = ("step_ms", "setup_ms")


def draw(benchmark: Benchmark) -> None:
    total, per_atom = benchmark.panels(2)
    for liquid, colour in COLOURS.items():
        table = f"{liquid}, per atom"
        if table not in benchmark.tables:
            continue
        atoms, step = benchmark.column(table, "atoms"), benchmark.column(table, "step_ms")
        total.plot([0, atoms[-1]], [0, step[0] * atoms[-1] / 1000], ":", color=GREY, linewidth=1)
        total.plot(atoms, atoms * step / 1000, "o-", color=colour, linewidth=2, label=liquid)
        for name, style, label in zip(TIMES, ("o-", "s--"), ("step", "set-up"), strict=True):
            times = benchmark.column(table, name)
            per_atom.plot(atoms, times, style, color=colour, markersize=5, label=None if per_atom.lines[1:] else label)
    total.plot([], [], ":", color=GREY, linewidth=1, label="exactly linear")
    total.set(xlabel="atoms", ylabel="seconds on one core", xlim=0, ylim=0)
    total.xaxis.set_major_formatter("{x:,g}")
    total.set_title("One step of quantum MD", loc="left", fontweight="bold")
    total.legend(frameon=False, loc="upper left")
    per_atom.set(xscale="log", yscale="log", xlabel="atoms", ylabel="milliseconds per atom")
    per_atom.set_ylim(np.multiply(per_atom.get_ylim(), (0.55, 1.2)))
    plain_logarithmic(per_atom.xaxis)
    plain_logarithmic(per_atom.yaxis)
    per_atom.set_title("Cost per atom", loc="left", fontweight="bold")
    for line in per_atom.legend(frameon=False, loc="lower center", ncols=3, columnspacing=1).get_lines():
        line.set_color(GREY)
    benchmark.save_figure()


def add_liquid(benchmark: Benchmark, liquid: str) -> None:
    """A set-up is short beside the machine's moods, so the boxes take turns at it before each has its run."""
    table, arguments = f"{liquid}, per atom", benchmark.arguments
    boxes = [repeated(liquid, size) for size in getattr(arguments, liquid)]
    settings = {"solver": "sparse"} | (HOT if liquid == "reacting" else {})
    turns = [[measure_as_users_run(box, steps=0, **settings) for box in boxes] for _ in range(arguments.setups - 1)]
    for box, *earlier in zip(boxes, *turns, strict=True):
        run, milli = measure_as_users_run(box, steps=arguments.steps, **settings), 1000 / len(box)
        setups = [milli * one.rows[0]["seconds"] for one in (*earlier, run)]
        benchmark.add(
            table,
            atoms=run.atoms,
            step_ms=milli * run.mean(),
            setup_ms=np.median(setups),
            fastest_setup_ms=min(setups),
            slowest_setup_ms=max(setups),
            peak_kB=run.peak_bytes[0] / 1000 / run.atoms,
            above_idle_kB=(run.peak_bytes[0] - run.idle_bytes) / 1000 / run.atoms,
            row_entries=run.mean("row_entries"),
            products=run.mean("products"),
            kernel_rank=run.mean("kernel_rank"),
            threshold=run.mean("threshold"),
            builds=run.column("preconditioner_builds").sum(),
            SCF_densities=run.rows[0]["density_builds"],
        )
        draw(benchmark)
    if boxes:
        columns = {name.removesuffix("_ms"): benchmark.column(table, name) for name in TIMES}
        growth = {name: 100 * (times[-1] / times[0] - 1) for name, times in columns.items()}
        benchmark.add("growth of the time per atom from the first box to the last, %", liquid=liquid, **growth)


def main() -> None:
    benchmark = Benchmark(
        "size",
        __doc__,
        water=([2400, 5400, 10800, 24000], "atoms, in multiples of 300"),
        nitromethane=([1792, 4032, 8064], "atoms, in multiples of 224"),
        reacting=([1323, 3136, 8820, 21952], "atoms, in multiples of 49"),
        steps=(60, "enough for frames, a new order of the atoms and a new preconditioner"),
        setups=(3, "of each box; the median counts"),
    )
    fill_cache(solver="sparse", preconditioner="local")
    for liquid in COLOURS:
        add_liquid(benchmark, liquid)
    benchmark.print_tables()


if __name__ == "__main__":
    main()
