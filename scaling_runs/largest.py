"""Ten steps of 100,000 atoms of water and of 50,000 reacting ones, at the default settings and with the run file."""

from __future__ import annotations

import time

from common import HOT, Benchmark, fill_cache, measure_as_users_run, repeated


def add_run(benchmark: Benchmark, liquid: str, atoms: int) -> None:
    arguments, settings, start = benchmark.arguments, HOT if liquid == "reacting" else {}, time.perf_counter()
    run = measure_as_users_run(repeated(liquid, atoms), arguments.ranks, steps=arguments.steps, **settings)
    total = time.perf_counter() - start
    energy = run.column("conserved_energy")
    benchmark.add(
        "ten steps",
        liquid=liquid,
        atoms=run.atoms,
        ranks=arguments.ranks,
        steps=len(run.rows) - 1,
        setup_s=run.rows[0]["seconds"],
        step_s=run.mean(),
        total_s=total,
        peak_GB_per_rank=max(run.peak_bytes) / 1e9,
        peak_kB_per_atom=sum(run.peak_bytes) / 1000 / run.atoms,
        energy_change_meV_per_atom=1000 * abs(energy - energy[0]).max() / run.atoms,
        largest_miscount=abs(run.column("electron_error")).max(),
        force_error=run.rows[0]["force_error"],
    )


def main() -> None:
    benchmark = Benchmark(
        "largest",
        __doc__,
        water=([100_800], "atoms, a multiple of 300"),
        reacting=([53_900], "atoms, a multiple of 49"),
        steps=(10, "of 0.25 and of 0.2 fs"),
        ranks=(2, "of one thread"),
    )
    fill_cache(benchmark.arguments.ranks, solver="sparse")
    for liquid in ("water", "reacting"):
        for atoms in getattr(benchmark.arguments, liquid):
            add_run(benchmark, liquid, atoms)
    benchmark.print_tables()


if __name__ == "__main__":
    main()
