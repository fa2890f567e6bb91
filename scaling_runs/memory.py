"""The memory of each rank in a gas of N2, where the matrices are small and what grows with the whole box would show."""

from __future__ import annotations

import tempfile

import ase.io
import numpy as np
from ase import Atoms
from common import Benchmark, launch, serve

import ellpack
from sparsemd.analysis.peak_memory import peak_bytes, resident_bytes
from sparsemd.cli.main import main as command
from tests.samples import radical_in_gas

_FEW_SITES = 6  # along an edge of the box that loads the code


def gas(sites: int) -> Atoms:
    """Each molecule is moved off its site at random."""
    atoms = radical_in_gas(sites, "N2")
    atoms.positions += np.random.default_rng(0).uniform(-1.2, 1.2, (sites**3, 3)).repeat(2, axis=0)
    return atoms


def _run(small: str, large: str, steps: int) -> list[tuple[int, int]]:
    """Each rank's bytes when idle, and at the peak of `sparsemd run`."""

    def run(path: str) -> None:
        flags = (
            f"--steps {steps} --check-every {steps} --solver sparse --temperature 300 --threads 1 --overwrite".split()
        )
        if command(["run", path, "--output", f"{path}.h5", *flags]):
            raise SystemExit(1)

    run(small)
    idle = resident_bytes()
    run(large)
    return ellpack.world().allgather((idle, peak_bytes()))


def main() -> None:
    benchmark = Benchmark(
        "memory",
        __doc__,
        sites=(36, "molecules along an edge"),
        ranks=([1, 2, 8], "the first is the yardstick"),
        steps=(20, "with a frame at every tenth, and at the last a checkpoint and a check of the forces"),
    )
    arguments, needs = benchmark.arguments, []
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/{name}.xyz" for name in ("small", "large")]
        for path, sites in zip(paths, (_FEW_SITES, arguments.sites), strict=True):
            ase.io.write(path, gas(sites))
        for ranks in (1, 2):  # the compiler would count in the peak
            launch(__file__, (paths[0], paths[0], arguments.steps), ranks)
        for ranks in arguments.ranks:
            sizes = launch(__file__, (*paths, arguments.steps), ranks)
            needs.append([peak - idle for idle, peak in sizes])
            benchmark.add(
                "beyond an idle process",
                atoms=2 * arguments.sites**3,
                ranks=ranks,
                idle_MB=sizes[0][0] / 1e6,
                writer_MB=needs[-1][0] / 1e6,
                most_of_the_others_MB=max(needs[-1][1:], default=0) / 1e6,
                largest_share=max(needs[-1]) / max(needs[0]),
            )
    benchmark.print_tables()


if __name__ == "__main__":
    serve(_run)
    main()
