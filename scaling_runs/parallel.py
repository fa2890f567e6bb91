"""Two ranks and two threads against one core, for a box of water; and the balance where the density is uneven."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from ase import Atoms
from common import Benchmark, built, fill_cache, measure, repeated

_VAPOUR_SPACING = 7.0  # Å


def droplet(atoms: int) -> Atoms:
    """A sphere of whole molecules about the origin, without a cell."""
    box = built("water", 3 * atoms)
    positions = box.positions - box.cell.lengths() / 2
    nearest = np.linalg.norm(positions.reshape(-1, 3, 3).mean(axis=1), axis=1).argsort()[: atoms // 3]
    chosen = (3 * nearest[:, None] + np.arange(3)).ravel()
    return Atoms(box.numbers[chosen], positions[chosen])


def beside_vapour(liquid: Atoms) -> Atoms:
    """As many molecules again, on a wide grid to one side. Equal shares of the rows would leave one rank idle."""
    count, molecule = len(liquid) // 3, liquid.positions[:3] - liquid.positions[0]
    edge = int(np.ceil(count ** (1 / 3)))
    sites = _VAPOUR_SPACING * (np.indices((edge,) * 3).reshape(3, -1).T[:count] + (1, -edge / 2, -edge / 2))
    sites[:, 0] += liquid.positions[:, 0].max()
    return liquid + Atoms(np.tile(liquid.numbers[:3], count), (sites[:, None] + molecule).reshape(-1, 3))


def compare(benchmark: Benchmark, system: str, atoms: Atoms, layouts: list[tuple[int, int]]) -> None:
    """Each layout is a number of ranks and of threads. They take turns, and the first is the yardstick."""
    settings = {"solver": "sparse", "steps": benchmark.arguments.steps}
    turns = [
        [measure(atoms, ranks, threads=threads, **settings) for ranks, threads in layouts]
        for _ in range(benchmark.arguments.turns)
    ]
    for index, (ranks, threads) in enumerate(layouts):
        runs = [turn[index] for turn in turns]
        gains = [turn[0].warm() / turn[index].warm() for turn in turns]
        peak = max(runs[0].peak_bytes)
        benchmark.add(
            "parallel",
            system=system,
            atoms=runs[0].atoms,
            ranks=ranks,
            threads=threads,
            step_s=np.median([run.warm() for run in runs]),
            speed_up=np.median(gains),
            least_speed_up=min(gains),
            most_speed_up=max(gains),
            setup_s=np.median([run.rows[0]["seconds"] for run in runs]),
            peak_GB_per_rank=peak / 1e9,
            memory_share=peak / turns[0][0].peak_bytes[0],
        )


def side_by_side(benchmark: Benchmark, atoms: Atoms, cores: int) -> None:
    """Ranks against as many runs of the whole box at once, which compete for the memory as ranks do."""
    settings, turns = {"solver": "sparse", "steps": benchmark.arguments.steps}, []
    for _ in range(benchmark.arguments.turns):
        with ThreadPoolExecutor(cores) as pool:
            runs = list(pool.map(lambda _: measure(atoms, **settings), range(cores)))
        turns.append((1 / sum(1 / run.warm() for run in runs), measure(atoms, cores, **settings).warm()))
    apart, together = np.array(turns).T
    benchmark.add(
        "ranks against independent runs",
        atoms=len(atoms),
        cores=cores,
        independent_steps_per_s=np.median(1 / apart),
        ranks_steps_per_s=np.median(1 / together),
        share=np.median(apart / together),
        least_share=min(apart / together),
        most_share=max(apart / together),
    )


def main() -> None:
    benchmark = Benchmark(
        "parallel",
        __doc__,
        atoms=(14400, "in the box, a multiple of 300; 0 for none"),
        droplet=(3000, "atoms in the droplet; 0 for none"),
        cores=(2, "ranks, and threads"),
        steps=(6, "the first is not timed"),
        turns=(5, "how often each layout is timed"),
    )
    arguments, cores = benchmark.arguments, benchmark.arguments.cores
    fill_cache(cores)
    if arguments.atoms:
        compare(benchmark, "box", repeated("water", arguments.atoms), [(1, 1), (cores, 1), (1, cores)])
        side_by_side(benchmark, repeated("water", arguments.atoms), cores)
    if arguments.droplet:
        liquid = droplet(arguments.droplet)
        measure(liquid[:30], solver="sparse", steps=0)  # compiles the Coulomb sum of a cluster
        compare(benchmark, "droplet", liquid, [(1, 1), (cores, 1)])
        compare(benchmark, "droplet beside vapour", beside_vapour(liquid), [(1, 1), (cores, 1)])
    benchmark.print_tables()


if __name__ == "__main__":
    main()
