"""The guard on the 49-atom reactive mixture, at time steps that are too long for it."""

from __future__ import annotations

from common import GAPLESS, Benchmark, example, run

_RUNS = ((1.0, None), (1.0, 10.0), (0.5, None), (0.5, 1.5))  # fs, and guard_energy or no guard


def main() -> None:
    benchmark = Benchmark("guard", __doc__, femtoseconds=(1000.0, "of each run"), model=("chno", "as the setting"))
    arguments = benchmark.arguments
    for timestep, limit in _RUNS:
        settings = GAPLESS | {"model": arguments.model, "timestep": timestep}
        settings |= {"guard": False} if limit is None else {"guard_energy": limit}
        result = run(example("nitromethane-7-reactive"), **settings, steps=round(arguments.femtoseconds / timestep))
        energy = result.column("conserved_energy")
        benchmark.add(
            "reactive mixture",
            timestep_fs=timestep,
            guard_energy="off" if limit is None else limit,
            reached_fs=result.rows[-1]["time"],
            largest_change_meV_per_atom=1000 * abs(energy - energy[0]).max() / result.atoms,
            force_evaluations=result.column("force_evaluations").sum(),
        )
    benchmark.print_tables()


if __name__ == "__main__":
    main()
