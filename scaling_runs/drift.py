"""The drift of liquids in boxes that are large enough to be truncated, at the default settings and 0.5 fs."""

from __future__ import annotations

from common import BLUE, Benchmark, repeated, run
from conservation import energy_change


def main() -> None:
    benchmark = Benchmark(
        "drift", __doc__, water=([1200], "atoms"), nitromethane=([896], "atoms"), femtoseconds=(1000.0, "of each run")
    )
    arguments = benchmark.arguments
    boxes = [(liquid, size) for liquid in ("water", "nitromethane") for size in getattr(arguments, liquid)]
    for (liquid, size), axes in zip(boxes, benchmark.panels(len(boxes)), strict=True):
        result = run(repeated(liquid, size), timestep=0.5, steps=round(arguments.femtoseconds / 0.5))
        time, change, drift, rms = energy_change(result)
        row = {"liquid": liquid, "atoms": result.atoms, "ps": time[-1], "drift_per_ps": drift, "rms": rms}
        benchmark.add("meV/atom", **row, largest_miscount=abs(result.column("electron_error")).max())
        axes.plot(time, change, color=BLUE, linewidth=0.5)
        axes.set(xlabel="time, ps", ylabel="change of the total energy, meV/atom")
        axes.set_title(f"{liquid.capitalize()}, {result.atoms:,} atoms", loc="left", fontweight="bold")
        benchmark.save_figure()
    benchmark.print_tables()


if __name__ == "__main__":
    main()
