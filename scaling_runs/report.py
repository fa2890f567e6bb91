"""The time and the memory of `sparsemd report`, as the atoms and the frames grow.

No run of that size is computed. A small box of nitromethane reacts at 3,500 K, and each of its frames is repeated in
space, with the bonds that cross its faces. So a run has the reactions per atom of a real one, but fewer species.
The largest file takes 8 GB in the temporary folder.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import Benchmark, example

import sparsemd
from sparsemd.dynamics.records import Frame, Step
from sparsemd.io.run_writer import RunWriter
from sparsemd.settings import Settings

_EVERY = 8
_SETTINGS = {"electronic_temperature": 3000, "temperature": 3500, "thermostat": "csvr", "thermostat_time": 20}
_SETTINGS |= {"seed": 1, "threads": 1, "timestep": 0.25, "frame_every": _EVERY}


def repeated(frame: Frame, shape: tuple[int, int, int]) -> Frame:
    copies, count = np.indices(shape).reshape(3, -1).T, len(frame.positions)
    first, second = frame.bonds.T
    images = -np.rint((frame.positions[second] - frame.positions[first]) @ np.linalg.inv(frame.cell)).astype(int)
    others = np.ravel_multi_index(np.moveaxis(copies[:, None] + images, 2, 0), shape, mode="wrap")
    bonds = np.stack([np.arange(len(copies))[:, None] * count + first, others * count + second], axis=2).reshape(-1, 2)
    bonds.sort(axis=1)
    order = np.argsort(bonds[:, 0] * count * len(copies) + bonds[:, 1], kind="stable")
    return replace(
        frame,
        positions=(frame.positions + (copies @ frame.cell)[:, None]).reshape(-1, 3),
        cell=frame.cell * np.array(shape)[:, None],
        bonds=bonds[order],
        bond_orders=np.tile(frame.bond_orders, len(copies))[order],
        **{name: np.concatenate([getattr(frame, name)] * len(copies)) for name in ("velocities", "forces", "charges")},
    )


def write(path: Path, steps: list[Step], shape: tuple[int, int, int]) -> int:
    """Returns the number of atoms."""
    box = example("nitromethane-16").repeat(shape)
    with RunWriter(path) as writer:
        writer.begin(Settings(steps=len(steps) - 1, **_SETTINGS), box.numbers, box.get_masses(), "")
        for number, step in enumerate(steps):
            frame = step.frame and repeated(step.frame, shape)
            writer.append(Step(step.row, frame, [], None if number else {"step": 0}))
    return len(box)


def report(path: Path) -> tuple[float, int, dict]:
    """Seconds, peak bytes and findings of the command, in a process of its own."""
    words = ["report", path, "--output", path.with_suffix(".html"), "--csv", path.with_suffix("")]
    words += ["--overwrite", "--json"]
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, "-m", "sparsemd", *map(str, words)], stdout=subprocess.PIPE) as process:
        printed = process.stdout.read()
        usage = os.wait4(process.pid, 0)[2]
    return time.perf_counter() - start, usage.ru_maxrss * 1024, json.loads(printed)["runs"][path.name]


def main() -> None:
    benchmark = Benchmark("report", __doc__, frames=(1000, "of the longest run"), edge=(10, "copies along an edge"))
    frames, edge = benchmark.arguments.frames, benchmark.arguments.edge
    stages = [{"steps": 600, "strain_rate": [-1.22] * 3}, {"steps": max((frames - 1) * _EVERY - 600, 1)}]
    steps = list(sparsemd.simulate(example("nitromethane-16"), stage=stages, **_SETTINGS))
    whole, part = (edge, edge, edge - 1), (edge // 2, edge // 2, edge - 1)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.h5"
        write(path, steps[: 20 * _EVERY], (1, 1, 1))
        report(path)  # compiles
        for shape, count in (((1, 1, 1), frames), (part, frames), (whole, frames // 2), (whole, frames)):
            path.unlink()
            atoms = write(path, steps[: (count - 1) * _EVERY + 1], shape)
            seconds, peak, found = report(path)
            counts = {"reactions": found["sensitivity"][0]["gross"], "species": len(found["species"])}
            sizes = {"peak_MB": peak / 1e6, "page_MB": path.with_suffix(".html").stat().st_size / 1e6}
            benchmark.add("report", atoms=atoms, frames=count, **counts, seconds=seconds, **sizes)
    benchmark.print_tables()


if __name__ == "__main__":
    main()
