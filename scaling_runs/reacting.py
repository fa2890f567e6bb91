"""A long run of reacting nitromethane on one core, taking turns with LAMMPS's ReaxFF on the same frames."""

from __future__ import annotations

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import fs
from common import (
    BLUE,
    HOT,
    ORANGE,
    SETTINGS,
    USUAL,
    Benchmark,
    Run,
    fill_cache,
    hot,
    installed,
    launch,
    serve,
    warm_up,
)
from reaxff import run_reaxff

import sparsemd
from sparsemd.analysis.peak_memory import peak_bytes
from sparsemd.dynamics.records import PHASES

_TURN = 100  # steps of ours between those of ReaxFF
_THEIR_STEPS, _THEIR_TIMESTEP = 40, 0.1


def _in_turns(atoms: Atoms, steps: int, peer: tuple[str, str]) -> dict[str, Any]:
    """Our times are those of the clock, with the run file, less the turns of ReaxFF.

    Each turn falls on a checkpoint, since the guard may have computed some steps ahead at any other.
    """
    warm_up()
    rows, turns, theirs, moved = [], [], [], atoms.copy()
    settings = SETTINGS | USUAL | HOT | {"steps": steps, "checkpoint_every": _TURN}
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        for step in sparsemd.simulate(atoms, Path(folder) / "run.h5", **settings):
            rows.append(step.row)
            if step.frame and step.row["step"] % _TURN == 0:
                turns.append(time.perf_counter() - started)
                moved.positions = step.frame.positions
                moved.set_velocities(step.frame.velocities / fs)
                theirs.append(run_reaxff(*peer, moved, _THEIR_STEPS, _THEIR_TIMESTEP).seconds)
                started = time.perf_counter()
    return {"rows": rows, "turns": turns, "theirs": theirs, "peak": peak_bytes()}


def draw(benchmark: Benchmark, run: Run, ours: np.ndarray, theirs: np.ndarray) -> None:
    cost, energy, error = benchmark.panels(3)
    time, conserved, errors = (run.column(name) for name in ("time", "conserved_energy", "force_error"))
    turns = time[::_TURN]
    cost.stairs(ours, turns, baseline=None, color=BLUE, linewidth=2, label="sparsemd")
    cost.plot(turns, theirs, "o-", color=ORANGE, label="ReaxFF")
    cost.set(xlabel="time, fs", ylabel="seconds per step", ylim=(0, 1.2 * ours.max()))
    cost.set_title(f"{run.atoms:,} reacting atoms, one core", loc="left", fontweight="bold")
    cost.legend(frameon=False, loc="upper left", ncols=2)
    energy.plot(time, 1000 * (conserved - conserved[0]) / run.atoms, color=BLUE, linewidth=0.8)
    energy.set(xlabel="time, fs", ylabel="change of the conserved energy, meV/atom")
    error.plot(time[np.isfinite(errors)], 1000 * errors[np.isfinite(errors)], "o", color=BLUE)
    error.set(xlabel="time, fs", ylabel="largest force error, meV/Å", ylim=(0, 1200 * np.nanmax(errors)))
    benchmark.save_figure()


def main() -> None:
    benchmark = Benchmark(
        "reacting",
        __doc__,
        atoms=(3136, "a multiple of 49"),
        steps=(1000, f"of 0.2 fs; a multiple of {_TURN}"),
        lammps=("lmp", "the program"),
        force_field=("/usr/share/lammps/potentials/ffield.reax.lg", "as in Debian's lammps-data"),
    )
    arguments = benchmark.arguments
    peer, box = (installed(arguments.lammps, "lammps"), arguments.force_field), hot(arguments.atoms)
    benchmark.record("lammps", Path(peer[0]).name)
    benchmark.record("force_field", Path(peer[1]).name)
    fill_cache(solver="sparse")
    answer = launch(__file__, (box, arguments.steps, peer))
    run, theirs = Run(len(box), answer["rows"]), np.array(answer["theirs"])
    setup, ours, energy = answer["turns"][0], np.array(answer["turns"][1:]) / _TURN, run.column("conserved_energy")
    benchmark.add(
        "a step, mean of the run",
        atoms=run.atoms,
        sparsemd_s=ours.mean(),
        ReaxFF_s=theirs.mean(),
        ratio=ours.mean() / theirs.mean(),
        setup_in_steps=setup / ours.mean(),
        peak_kB_per_atom=answer["peak"] / 1000 / run.atoms,
        energy_change_meV_per_atom=1000 * abs(energy - energy[0]).max() / run.atoms,
        largest_force_error=np.nanmax(run.column("force_error")),
    )
    counts = ("products", "density_builds", "kernel_rank", "preconditioner_builds", "row_entries", "threshold")
    benchmark.add("work in a step", **{name: run.mean(name) for name in counts})
    phases = {phase: 1000 * run.mean(f"seconds_{phase}") for phase in PHASES if phase != "other"}
    benchmark.add("milliseconds per step", **phases, other=1000 * ours.mean() - sum(phases.values()))
    draw(benchmark, run, ours, theirs)

    small = hot(392)
    small.calc = sparsemd.SparseMD(solver="dense", electronic_temperature=HOT["electronic_temperature"])
    for timestep in (0.1, 0.2):
        found = run_reaxff(*peer, small, round(200 / timestep), timestep)
        benchmark.add(
            "ReaxFF, 392 atoms, 200 fs",
            timestep=timestep,
            energy_change_meV_per_atom=1000 * abs(found.energies - found.energies[0]).max(),
            rms_force_difference_from_DFTB=(found.forces - small.get_forces()).std(),
            rms_force_of_DFTB=small.get_forces().std(),
        )
    benchmark.print_tables()


if __name__ == "__main__":
    serve(_in_turns)
    main()
