"""The force error of the steps between the usual checks, at the loosest threshold that the default accuracy takes."""

from __future__ import annotations

import numpy as np
from common import BLUE, GREEN, GREY, HOT, Benchmark, hot, repeated, run

from sparsemd.settings import FORCE_ERROR
from sparsemd.systems.accuracy import Accuracy

_EVERY = 7  # steps, and so at any age of the order of the atoms


def main() -> None:
    benchmark = Benchmark(
        "between",
        __doc__,
        water=(1200, "atoms, a multiple of 300"),
        reacting=(3136, "atoms, a multiple of 49"),
        steps=(1000, "of each run"),
    )
    arguments, threshold = benchmark.arguments, Accuracy.chosen(None, None, FORCE_ERROR).loosest
    boxes = {
        "reacting nitromethane": (hot(arguments.reacting), HOT, GREEN),
        "water": (repeated("water", arguments.water), {"timestep": 0.5}, BLUE),
    }
    (axes,) = benchmark.panels(1)
    for name, (atoms, settings, colour) in boxes.items():
        result = run(atoms, solver="sparse", threshold=threshold, check_every=_EVERY, steps=arguments.steps, **settings)
        steps, errors = (result.column(column)[::_EVERY] for column in ("step", "force_error"))
        benchmark.add(
            "largest force error of a step",
            box=name,
            atoms=len(atoms),
            steps_measured=len(errors),
            median=np.median(errors),
            nine_in_ten=np.quantile(errors, 0.9),
            worst=errors.max(),
            steps_above_the_default=(errors > FORCE_ERROR).sum(),
        )
        axes.plot(steps, 1000 * errors, "o", markersize=3, color=colour, label=f"{name}, {len(atoms):,} atoms")
    axes.axhline(1000 * FORCE_ERROR, color=GREY, linestyle=":", label="the default force_error")
    axes.set(xlabel="step", ylabel="largest force error, meV/Å", ylim=(0, 1.35 * axes.get_ylim()[1]))
    axes.legend(frameon=False, loc="upper left", fontsize=9)
    benchmark.save_figure()
    benchmark.print_tables()


if __name__ == "__main__":
    main()
