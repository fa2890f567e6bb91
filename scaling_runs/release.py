"""This checkout against an earlier commit, by turns, through the command line: the mean step, the set-up and memory."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from ase import Atoms
from common import HERE, Benchmark, example, hot, launcher, mio, repeated

_LIQUID, _HOT = "--temperature 300 --timestep 0.5", "--electronic-temperature 2000 --timestep 0.2"
_MEASURES = {"step": "seconds_per_step", "setup": "setup_seconds", "memory": "peak_memory_bytes"}


def cases() -> dict[str, tuple[Atoms, str, int]]:
    """The atoms, flags and ranks of each."""
    water = repeated("water", 1200)
    return {
        "water, mio": (water, f"{_LIQUID} --model {mio()} --steps 200", 1),
        "water": (repeated("water", 5400), f"{_LIQUID} --steps 10", 1),
        "water, two ranks": (repeated("water", 5400), f"{_LIQUID} --steps 10", 2),
        "water, two threads": (repeated("water", 5400), f"{_LIQUID} --steps 10 --threads 2", 1),
        "water at 1e-4": (water, f"{_LIQUID} --steps 20 --threshold 1e-4", 1),
        "water at 1e-6": (water, f"{_LIQUID} --steps 20 --threshold 1e-6", 1),
        "water at 1e-7": (water, f"{_LIQUID} --steps 10 --threshold 1e-7", 1),
        "a little water": (repeated("water", 300), f"{_LIQUID} --steps 100", 1),
        "nitromethane": (repeated("nitromethane", 1792), f"{_LIQUID} --steps 10", 1),
        "reacting": (hot(1323), f"{_HOT} --steps 30", 1),
        "water, dense": (example("water-32"), f"{_LIQUID} --steps 500", 1),
    }


def timed(code: Path, folder: str, flags: str, ranks: int) -> list[float]:
    words = f"run box.xyz --overwrite --json --seed 1 --threads 1 {flags}".split()
    variables = os.environ | {"PYTHONPATH": str(code), "OMP_NUM_THREADS": "1"}
    command = [*launcher(ranks), sys.executable, "-m", "sparsemd", *words]
    done = subprocess.run(command, cwd=folder, env=variables, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return [json.loads(done.stdout)[key] for key in _MEASURES.values()]


def main() -> None:
    benchmark = Benchmark(
        "release", __doc__, commit=("766e35d", "to compare with"), turns=(3, "of which the median counts")
    )
    with tempfile.TemporaryDirectory() as earlier, tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", benchmark.arguments.commit], cwd=HERE.parent, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", earlier], input=archive.stdout, check=True)
        codes = (Path(earlier), HERE.parent)
        for name, (atoms, flags, ranks) in cases().items():
            atoms.write(Path(folder) / "box.xyz")
            for code in codes:  # to compile
                timed(code, folder, f"{flags} --steps 2", ranks)
            turns = np.array(
                [[timed(code, folder, flags, ranks) for code in codes] for _ in range(benchmark.arguments.turns)]
            )
            ratios = dict(zip(_MEASURES, np.median(turns[:, 1] / turns[:, 0], axis=0), strict=True))
            benchmark.add("now over then", case=name, atoms=len(atoms), step_s=np.median(turns[:, 1, 0]), **ratios)
    benchmark.print_tables()


if __name__ == "__main__":
    main()
