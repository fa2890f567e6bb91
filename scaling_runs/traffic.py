"""Bytes, messages and collectives per rank and step, and from them a projection to a machine that we do not have.

The counts do not depend on the machine, so the ranks may outnumber the cores. docs/clusters.md explains the model.
"""

from __future__ import annotations

import math
import time
import timeit
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from ase import Atoms
from common import SETTINGS, Benchmark, launch, repeated, serve, warm_up
from scipy import fft

import ellpack
from sparsemd.dynamics.simulation import Simulation
from sparsemd.machine import TILE
from sparsemd.settings import Settings

_STEP = 3  # the step that is counted, a warm one
_NEIGHBOURS = 26  # of a compact region among many
_ORBITALS_PER_ATOM = 2
_TABLE_BYTES = 64  # that a product writes for each tile row of the whole matrix, on every rank
_VECTOR_PASSES = 10  # assumed: how often a rank goes over a whole vector for each one that is reduced
_MEMORY_RATE = 5e9  # assumed: bytes per second for each rank


class Counting(ellpack.Communicator):
    """Tells the kinds of collective calls apart."""

    def __init__(self, mpi_comm: Any) -> None:
        super().__init__(mpi_comm)
        self.counts: Counter[str] = Counter()
        self.partners: set[int] = set()

    def _count(self, value: Any) -> None:
        kind = "mesh" if np.ndim(value) == 3 else "vector" if np.size(value) > 100 else "scalar"
        self.counts.update({f"{kind}_sums": 1, f"{kind}_bytes": np.asarray(value).nbytes})

    def sum(self, value: Any) -> Any:
        self._count(value)
        return super().sum(value)

    def max(self, value: Any) -> Any:
        self._count(value)
        return super().max(value)

    def start_exchange(self, outgoing: Mapping[int, np.ndarray]) -> Callable[[], dict[int, np.ndarray]]:
        self.counts["exchanges"] += 1
        self.partners |= outgoing.keys() - {self.rank}
        return super().start_exchange(outgoing)


def count_step(water: Atoms) -> dict[str, float]:
    """The counts of the busiest rank, and the CPU time, which means something only on one rank."""
    from mpi4py import MPI

    comm = Counting(MPI.COMM_WORLD)
    steps = Simulation(water, Settings(**SETTINGS, solver="sparse", guard=False, steps=_STEP + 1), comm).steps()
    for _ in range(_STEP):
        next(steps)
    comm.counts, comm.partners = Counter(), set()
    start, row = time.process_time(), next(steps).row
    counts = {**comm.counts, "cpu_seconds": time.process_time() - start, "atoms": len(water)}
    return row | counts | {"partners": comm.max(len(comm.partners))}


def transform_seconds(points: float) -> float:
    """Measured: there and back on a cubic mesh of this many points."""
    mesh = np.ones((fft.next_fast_len(round(points ** (1 / 3)), real=True),) * 3)
    timer = timeit.Timer(lambda: fft.irfftn(fft.rfftn(mesh), mesh.shape), timer=time.process_time)
    return min(timer.repeat(3, 1)) * points / mesh.size


def projected(counts: dict[str, float], seconds_per_atom: float, arguments: Any, ranks: int) -> dict[str, float]:
    """Seconds in a step by cause, when each of `ranks` ranks has the target's share of atoms. Nothing overlaps."""
    atoms = arguments.target_atoms * ranks / arguments.target_ranks
    latency, rate = 1e-6 * arguments.latency, 1e9 * arguments.bandwidth / arguments.ranks_per_node
    growth, rounds = atoms / counts["atoms"], math.log2(ranks)
    mesh_bytes, vector_bytes = growth * counts["mesh_bytes"], growth * counts["vector_bytes"]
    sums = counts["mesh_sums"] + counts["vector_sums"] + counts["scalar_sums"]
    tables = counts["products"] * _TABLE_BYTES * _ORBITALS_PER_ATOM * atoms / TILE
    row_bytes = counts["bytes_sent"] * atoms / ranks / (counts["atoms"] / counts["ranks"])
    return {
        "own_atoms": seconds_per_atom * atoms / ranks,
        "row_exchange": row_bytes / rate + counts["exchanges"] * _NEIGHBOURS * latency,
        "mesh_transforms": counts["mesh_sums"] * transform_seconds(mesh_bytes / counts["mesh_sums"] / 8),
        "mesh_sums": 2 * mesh_bytes / rate,
        "vector_sums": 2 * vector_bytes / rate,
        "whole_vectors_and_tables": (_VECTOR_PASSES * vector_bytes + tables) / _MEMORY_RATE,
        "latency_and_sizes": rounds * (2 * sums * latency + counts["exchanges"] * (latency + 4 * ranks / rate)),
    }


def add_projection(benchmark: Benchmark, counts: dict[str, float]) -> None:
    arguments = benchmark.arguments
    alone = launch(__file__, (repeated("water", arguments.serial_atoms),))
    seconds_per_atom = alone["cpu_seconds"] / alone["atoms"]
    for ranks in (arguments.target_ranks // 16, arguments.target_ranks // 4, arguments.target_ranks):
        parts = projected(counts, seconds_per_atom, arguments, ranks)
        total, atoms = sum(parts.values()), arguments.target_atoms * ranks // arguments.target_ranks
        causes = {name: seconds for name, seconds in parts.items() if name != "own_atoms"}
        benchmark.add(
            "PROJECTION, not a measurement: seconds per step",
            ranks=ranks,
            atoms=atoms,
            **parts,
            total=total,
            efficiency=parts["own_atoms"] / total,
            bottleneck=max(causes, key=causes.__getitem__).replace("_", " "),
        )


def main() -> None:
    benchmark = Benchmark(
        "traffic",
        __doc__,
        ranks=([2, 4, 8, 16], "the last is the basis of the projection"),
        atoms_per_rank=(900, "of water"),
        serial_atoms=(2400, "of the run on one rank that gives the time per atom"),
        target_atoms=(1_000_000, "of the projection"),
        target_ranks=(1024, "of the projection"),
        ranks_per_node=(32, "which share one link"),
        bandwidth=(25.0, "of a node's link, GB/s each way"),
        latency=(2.0, "of a message, µs"),
    )
    warm_up()
    for ranks in benchmark.arguments.ranks:
        counts = launch(__file__, (repeated("water", ranks * benchmark.arguments.atoms_per_rank),), ranks)
        benchmark.add(
            "counted in one step, on the busiest rank",
            ranks=ranks,
            atoms=counts["atoms"],
            MB_sent=counts["bytes_sent"] / 1e6,
            messages=counts["messages_sent"],
            **{name: counts[name] for name in ("partners", "products", "exchanges", "scalar_sums", "vector_sums")},
            vector_MB=counts["vector_bytes"] / 1e6,
            mesh_sums=counts["mesh_sums"],
            mesh_MB=counts["mesh_bytes"] / 1e6,
        )
    add_projection(benchmark, counts | {"ranks": ranks})
    benchmark.print_tables()


if __name__ == "__main__":
    serve(count_step)
    main()
