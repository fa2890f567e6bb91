"""Seconds to build a box of water, and to read and check it in each format."""

from __future__ import annotations

import tempfile
import time
import timeit
from functools import partial
from pathlib import Path

from common import Benchmark, built

from sparsemd.geometry.checks import checked_structure
from sparsemd.io.structure_files import read_atoms
from sparsemd.io.structure_output import write_atoms


def main() -> None:
    benchmark = Benchmark("reading", __doc__, atoms=(99_999, "in the box"))
    checked_structure(built("water", 300))  # compiles
    start = time.perf_counter()
    box = built("water", benchmark.arguments.atoms)
    benchmark.add("jobs", job="build", seconds=time.perf_counter() - start)
    with tempfile.TemporaryDirectory() as folder:
        jobs = {"check": partial(checked_structure, box)}
        for ending in ("xyz", "gen", "vasp", "lmp", "gro", "pdb", "cif"):
            write_atoms(path := Path(folder, f"box.{ending}"), box)
            jobs[f"read {ending}"] = partial(read_atoms, path)
        for name, job in jobs.items():
            benchmark.add("jobs", job=name, seconds=min(timeit.repeat(job, "gc.enable()", number=1, repeat=3)))
    benchmark.print_tables()


if __name__ == "__main__":
    main()
