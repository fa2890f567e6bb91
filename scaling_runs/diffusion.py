"""Whether a step in hot water costs more after 10 ps than at the start.

The machine's load may change during so long a run. So the first and the last checkpoint are also resumed side by
side, with the orders of the atoms that the run had there; and the last once more with the first one's order.
"""

from __future__ import annotations

import time

import numpy as np
from common import SETTINGS, Benchmark, built, warm_up

import ellpack
from sparsemd.dynamics.simulation import Simulation
from sparsemd.settings import Settings
from sparsemd.systems.interface import Saved

_CHECKPOINTS = 20
_TIMED_STEPS = 20


def compare(benchmark: Benchmark, states: dict[str, Saved], settings: Settings) -> None:
    """One step of each state in turn, by the process's CPU time. Without the guard, no step is held back."""
    endless = settings.model_copy(update={"guard": False, "steps": 10**9, "checkpoint_every": 10**9})
    # A communicator counts products, so each run has its own.
    runs = {name: Simulation(None, endless, ellpack.Communicator(), state).steps() for name, state in states.items()}
    samples: dict[str, list[tuple[float, ...]]] = {name: [] for name in states}
    for _ in range(2 + _TIMED_STEPS):
        for name, steps in runs.items():
            start, row = time.process_time(), next(steps).row
            samples[name].append((time.process_time() - start, row["row_entries"], row["products"]))
    medians = {name: np.median(sampled[2:], axis=0) for name, sampled in samples.items()}
    for name, (seconds, row_entries, products) in medians.items():
        benchmark.add(
            "side by side",
            state=name,
            ps=states[name]["step"] * settings.timestep / 1000,
            step_s=seconds,
            over_first=seconds / medians["first"][0],
            row_entries=row_entries,
            products=products,
        )


def main() -> None:
    benchmark = Benchmark(
        "diffusion",
        __doc__,
        atoms=(648, "of water"),
        picoseconds=(10.0, "of the run"),
        temperature=(1000.0, "K"),
        timestep=(0.5, "fs; hydrogen's mass grows with the square, so that 1.0 takes half as long"),
        minutes=(120.0, "after which the run ends where it is"),
    )
    arguments = benchmark.arguments
    water = built("water", arguments.atoms)
    water.set_masses(water.get_masses() * np.where(water.numbers == 1, max(1, arguments.timestep / 0.5) ** 2, 1))
    steps = round(1000 * arguments.picoseconds / arguments.timestep)
    chosen = {"solver": "sparse", "steps": steps, "checkpoint_every": max(1, steps // _CHECKPOINTS)}
    chosen |= {"thermostat": "csvr", "thermostat_time": 20.0, "temperature": arguments.temperature}
    settings = Settings(**(SETTINGS | chosen), timestep=arguments.timestep)

    warm_up()
    end, rows, checkpoints = time.monotonic() + 60 * arguments.minutes, [], []
    for step in Simulation(water, settings, ellpack.Communicator()).steps(lambda _: time.monotonic() > end):
        rows.append(step.row)
        if step.checkpoint and step.row["step"]:
            checkpoints.append(step.checkpoint)
            moved = step.checkpoint["positions"] - water.positions
            means = {name: np.mean([row[name] for row in rows]) for name in ("temperature", "row_entries", "products")}
            benchmark.add(
                "since the row before",
                ps=step.row["time"] / 1000,
                rms_displacement_A=np.sqrt((moved**2).sum(axis=1).mean()),
                step_s=np.median([row["seconds"] for row in rows]),
                **means,
            )
            rows = []
    first, last = checkpoints[0], checkpoints[-1]
    stale = last | {"layout.order": first["layout.order"], "layout.ordered_at": last["positions"]}
    compare(benchmark, {"first": first, "last": last, "last, never reordered": stale}, settings)
    benchmark.print_tables()


if __name__ == "__main__":
    main()
