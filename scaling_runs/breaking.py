"""Bonds that break with spin, against an SCF at every step; and what one collision costs in a large box."""

from __future__ import annotations

import numpy as np
from common import Benchmark, run

from tests.samples import breaking, collision, radical_in_gas


def main() -> None:
    benchmark = Benchmark("breaking", __doc__, sites=([4, 9, 18], "along an edge of the gas around the collision"))
    for bond in ("C-H", "C-N", "O-H"):
        settings = {"spin": True, "timestep": 0.1, "steps": 400, "frame_every": 400, "temperature": None}
        exact = run(breaking(bond), **settings, dynamics="bomd")
        for solver in ("dense", "sparse"):
            result = run(breaking(bond), **settings, solver=solver)
            moments, expected = (np.asarray(one.frames[-1].magmoms) for one in (result, exact))
            benchmark.add(
                "after 40 fs, against bomd",
                bond=bond,
                solver=solver,
                energy_error_eV=result.rows[-1]["potential_energy"] - exact.rows[-1]["potential_energy"],
                moment_error=abs(moments - expected).max(),
                largest_moment=abs(moments).max(),
                densities_per_step=result.column("density_builds")[1:].mean(),
            )
    for sites in benchmark.arguments.sites:
        settings = {"timestep": 1.0, "steps": 14, "temperature": None, "solver": "sparse", "threshold": 1e-7}
        result = run(radical_in_gas(sites, collision(15)), **settings)
        costs = {name: result.column(name)[1:].sum() for name in ("force_evaluations", "density_builds", "patches")}
        spread = np.ptp(result.column("conserved_energy"))
        benchmark.add("H2 hits water with 15 eV, 14 steps of 1 fs", atoms=result.atoms, energy_range_eV=spread, **costs)
    benchmark.print_tables()


if __name__ == "__main__":
    main()
