"""Bytes, messages and each rank's own time in a step, and from them a projection to a machine that we do not have.

The ranks may outnumber the cores, but the machine must be idle otherwise. 64 ranks need 18 GB.
"""

from __future__ import annotations

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase import Atoms
from common import HOT, Benchmark, fill_cache, repeated
from projection import Basis, Network
from tracing import Case, replay, trace

_FIRST_STEP = 3  # that is counted
_SETTINGS = {"water": {}, "reacting": HOT | {"preconditioner": "local"}}  # which is then built in the set-up
_TAPED = (0.2, 0.5, 0.8)  # the ranks that repeat their part alone, as shares of their number


def near_cube(system: str, atoms: int) -> Atoms:
    """Within 4 % of so many atoms. A rank in a thin box would be its own neighbour, and send too little."""
    boxes = (repeated(system, round(share * atoms)) for share in np.linspace(0.96, 1.04, 33))
    return min(boxes, key=lambda box: box.cell.lengths().sum() / box.cell.volume ** (1 / 3))


def counted(benchmark: Benchmark, system: str, ranks: int) -> tuple[Basis, float]:
    """A run, with its own time in units of the seconds per atom of one rank alone; and those seconds.

    The two take turns. The machine's noise only ever slows a step, so each has its least time.
    """
    arguments = benchmark.arguments
    atoms = near_cube(system, ranks * arguments.atoms_per_rank)
    case = Case(atoms, range(_FIRST_STEP, _FIRST_STEP + arguments.steps), _SETTINGS[system])
    lone = replace(case, atoms=near_cube(system, arguments.serial_atoms))
    with tempfile.TemporaryDirectory() as folder:
        tapes = {int(share * ranks): Path(folder, str(share)) for share in _TAPED}
        traced = trace(case, ranks, tapes)
        turns = [
            [trace(lone, 1).seconds[0], *(replay(case, traced, *tape) for tape in tapes.items())]
            for _ in range(arguments.turns)
        ]
    alone, *replayed = np.min(turns, axis=0).mean(axis=1)
    own, per_atom = np.mean(replayed), alone / len(lone.atoms)
    benchmark.add(
        "counted in a step, on the busiest rank",
        system=system,
        ranks=ranks,
        atoms=len(atoms),
        MB_sent=traced.mean("bytes_sent") / 1e6,
        most_MB_sent=traced.most("bytes_sent") / 1e6,
        messages=traced.mean("messages_sent"),
        partners=(traced.bytes_to > 0).sum(axis=1).max(),
        products=traced.mean("products"),
        collectives=traced.mean("collectives"),
        most_collectives=traced.most("collectives"),
        collective_MB=traced.mean("collective_bytes") / 1e6,
    )
    benchmark.add(
        "seconds of a mean rank in a step",
        system=system,
        ranks=ranks,
        sharing_a_core=traced.seconds.mean(),
        on_an_idle_core=own,
        its_atoms_on_one_rank=per_atom * len(atoms) / ranks,
    )
    return Basis(traced, own / per_atom), per_atom


def add_check(benchmark: Benchmark, system: str, bases: list[Basis], per_atom: float, network: Network) -> None:
    """The largest run, as each run predicts it. Its own row has the measured slowest rank."""
    last = bases[-1].trace
    for basis in bases:
        one, growth = basis.trace, last.atoms / last.ranks / (basis.trace.atoms / basis.trace.ranks)
        measured = last.seconds.max(axis=0).sum() / last.seconds.mean(axis=0).sum()
        step = replace(basis, own_seconds=per_atom * basis.own_seconds).step(last.atoms, last.ranks, network)
        benchmark.add(
            f"{last.ranks} ranks, predicted and measured",
            system=system,
            source="measured" if one is last else f"from {one.ranks}",
            mean_MB_sent=growth ** (2 / 3) * one.bytes_to.sum() / one.ranks / 1e6,
            messages=one.mean("messages_sent"),
            collectives=one.mean("collectives"),
            own_work_s=step["own_work"],
            slowest_over_mean=measured if one is last else basis.slowest(last.ranks),
            step_on_the_network_s=sum(step.values()),
        )


def add_projection(benchmark: Benchmark, system: str, basis: Basis, per_atom: float, network: Network) -> None:
    arguments, basis = benchmark.arguments, replace(basis, own_seconds=per_atom * basis.own_seconds)
    per_rank = arguments.target_atoms / arguments.target_ranks
    node = sum(basis.step(round(per_rank * network.ranks_per_node), network.ranks_per_node, network).values())
    for atoms_factor, ranks_factor in ((1, 1), (10, 10), (10, 1)):
        atoms, ranks = atoms_factor * arguments.target_atoms, ranks_factor * arguments.target_ranks
        parts, alone = basis.step(atoms, ranks, network), per_atom * atoms / ranks
        # What a rank does beyond the work for its atoms is done at its surface.
        exchange = (parts.pop("own_work") - alone) * (atoms_factor / ranks_factor) ** (-1 / 3)
        parts = {"packing_and_lists": exchange, **parts}
        total = alone + sum(parts.values())
        benchmark.add(
            "PROJECTION, not a measurement: seconds per step",
            system=system,
            atoms=atoms,
            ranks=ranks,
            atoms_on_one_rank=alone,
            **parts,
            total=total,
            efficiency_against_one_rank=alone / total,
            efficiency_against_one_node=node / total if atoms_factor == ranks_factor else None,
            bottleneck=max(parts, key=parts.__getitem__).replace("_", " "),
        )


def main() -> None:
    benchmark = Benchmark(
        "traffic",
        __doc__,
        systems=("water,reacting", "separated by commas"),
        ranks=([8, 27, 64], "the last is the basis of the projection"),
        atoms_per_rank=(900, "about"),
        steps=(6, "that are counted"),
        turns=(3, "how often a rank repeats its part alone"),
        serial_atoms=(2400, "of the run on one rank that gives the time per atom"),
        target_atoms=(1_000_000, "of the projection"),
        target_ranks=(1024, "of the projection"),
        ranks_per_node=(32, "which share one link"),
        bandwidth=(25.0, "of a node's link, GB/s each way"),
        latency=(2.0, "of a message, µs"),
    )
    arguments = benchmark.arguments
    network = Network(1e-6 * arguments.latency, 1e9 * arguments.bandwidth, arguments.ranks_per_node)
    fill_cache(2, solver="sparse", preconditioner="local")
    for system in arguments.systems.split(","):
        bases, per_atom = zip(*(counted(benchmark, system, ranks) for ranks in arguments.ranks), strict=True)
        add_check(benchmark, system, list(bases), min(per_atom), network)
        add_projection(benchmark, system, bases[-1], min(per_atom), network)
    benchmark.print_tables()


if __name__ == "__main__":
    main()
