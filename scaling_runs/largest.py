"""Ten steps of 100,000 atoms of water at the default settings, with the run file."""

from __future__ import annotations

import tempfile
import time
from pathlib import Path

from common import Benchmark, fill_cache, measure, repeated


def main() -> None:
    benchmark = Benchmark(
        "largest", __doc__, atoms=(100_800, "a multiple of 300"), steps=(10, "of 0.25 fs"), ranks=(2, "of one thread")
    )
    arguments = benchmark.arguments
    fill_cache(arguments.ranks)
    with tempfile.TemporaryDirectory() as folder:
        output, start = str(Path(folder) / "run.h5"), time.perf_counter()
        run = measure(repeated("water", arguments.atoms), arguments.ranks, steps=arguments.steps, output=output)
        total = time.perf_counter() - start
    energy = run.column("conserved_energy")
    benchmark.add(
        "water",
        atoms=run.atoms,
        ranks=arguments.ranks,
        steps=len(run.rows) - 1,
        setup_s=run.rows[0]["seconds"],
        step_s=run.warm(),
        total_s=total,
        peak_GB_per_rank=max(run.peak_bytes) / 1e9,
        peak_kB_per_atom=sum(run.peak_bytes) / 1000 / run.atoms,
        energy_change_meV_per_atom=1000 * abs(energy - energy[0]).max() / run.atoms,
        largest_miscount=abs(run.column("electron_error")).max(),
    )
    benchmark.print_tables()


if __name__ == "__main__":
    main()
