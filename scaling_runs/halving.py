"""Whether the energy's fluctuation falls fourfold with half the time step, once truncation noise is out of the way."""

from __future__ import annotations

from common import Benchmark, run
from conservation import cases, energy_change

_RUNS = (("water, DFTB3", 1e-7, 200), ("iron", 1e-8, 100))  # the threshold, and the steps at the full time step


def main() -> None:
    benchmark = Benchmark("halving", __doc__)
    for name, threshold, steps in _RUNS:
        atoms, settings = cases()[name]
        timestep, settings = settings["timestep"], settings | {"solver": "sparse", "threshold": threshold}
        full, half = (
            energy_change(run(atoms, **settings | {"timestep": timestep / parts}, steps=parts * steps))[3]
            for parts in (1, 2)
        )
        benchmark.add(
            "rms, meV/atom",
            case=name,
            threshold=threshold,
            timestep_fs=timestep,
            full=full,
            half=half,
            ratio=full / half,
        )
    benchmark.print_tables()


if __name__ == "__main__":
    main()
