"""Andersson, fig. 2: the time of a density matrix and of a rank-1 kernel in boxes of water. Needs a quiet machine."""

import numpy as np
from ase import Atoms
from ase.io import read
from harness import Lab, Summary, command, exponent, legend, main

THESIS = {"solver": "sparse", "threshold": 1e-6, "electronic_temperature": 1000, "expansion_levels": 10}
MOTION = {"temperature": 300, "timestep": 0.25, "preconditioner_update": "never"}
SETTLED = 3  # the steps before this one start the extended dynamics


def boxes(lab: Lab) -> dict[int, Atoms]:
    paths = {count: lab.work / f"water-{count}.xyz" for count in lab.size((99, 129, 158, 195, 231), (8, 16))}
    for count, path in paths.items():
        if not path.exists():
            command("build", "water", "--molecules", count, "--output", path)
    return {count: read(path) for count, path in paths.items()}


def water_timing(lab: Lab) -> Summary:
    table: Summary = {
        "molecules": [],
        "density_seconds": [],
        "kernel_seconds": [],
        "step_seconds": [],
        "row_entries": [],
    }
    for count, atoms in boxes(lab).items():
        run = lab.run(atoms, **THESIS, **MOTION, preconditioner="local", kernel_max_rank=1, steps=lab.size(30, 5))
        table["molecules"].append(count)
        table["row_entries"].append(run["row_entries"][-1])
        for name, column in (("density", "seconds_density"), ("kernel", "seconds_kernel"), ("step", "seconds")):
            table[f"{name}_seconds"].append(np.median(run[column][SETTLED:]))
    (panel,) = lab.figure("water_timing", 1)
    for name, label in (("step", "whole step"), ("density", "density matrix"), ("kernel", "rank-1 kernel")):
        panel.plot(table["molecules"], table[f"{name}_seconds"], "o-", label=label)
        table[f"{name}_exponent"] = exponent(table["molecules"], table[f"{name}_seconds"])
    panel.set(xlabel="water molecules", ylabel="seconds per step", xlim=(0, None), ylim=(0, None))
    legend(panel)
    return table | {"kernel_over_density": np.divide(table["kernel_seconds"], table["density_seconds"])}


if __name__ == "__main__":
    main(water_timing)
