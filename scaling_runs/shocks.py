"""A shock of 6 km/s in 32 waters by MSST, by the Hugoniostat and by LAMMPS; and the energy while a box is halved."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units
from common import BLUE, GREEN, ORANGE, Benchmark, example, installed, run
from lammps_msst import lammps_shock

from sparsemd.systems.layout import Layout

_SPEED, _TIMESTEP = 6.0, 0.25
_WAIT = 250  # fs for which our shocks hold the cell still
_MSST = {"shock": "msst", "shock_speed": _SPEED, "temperature": None}
_COLUMNS = ("volume", "pressure_xx", "temperature", "total_energy", "conserved_energy", "unshocked_pressure")
Columns = dict[str, np.ndarray]


def ours(atoms: Atoms, steps: int, timestep: float = _TIMESTEP, **settings: Any) -> tuple[Columns, Atoms]:
    """The columns of these steps after the wait, and the atoms from which the cell sets out."""
    wait = round(_WAIT / timestep)
    result, waited = run(atoms, **settings, timestep=timestep, steps=wait + steps, frame_every=wait), atoms.copy()
    waited.positions = result.frames[1].positions
    waited.set_velocities(result.frames[1].velocities / units.fs)
    return {name: result.column(name)[wait:] for name in _COLUMNS}, waited


def warm(masses: float | None = None) -> Atoms:
    atoms = example("water-32")
    atoms.set_masses("defaults" if masses is None else [masses] * len(atoms))
    atoms.set_velocities(run(atoms, steps=0).frames[0].velocities / units.fs)
    return atoms


def end_state(columns: Columns, start: Columns, mass: float) -> dict[str, float]:
    """Means over the last third, against the jump conditions from the first row of `start`."""
    volume_0, stress_0, energy_0 = (start[name][0] for name in ("volume", "unshocked_pressure", "total_energy"))
    volume, stress, temperature, energy = (np.array_split(columns[name], 3)[2].mean() for name in _COLUMNS[:4])
    rayleigh = mass * (_SPEED / 100 / units.fs) ** 2 * (volume_0 - volume) / volume_0**2 / units.GPa
    hugoniot = (stress + stress_0) * units.GPa * (volume_0 - volume) / 2
    conserved = columns.get("conserved_energy", np.full(1, np.nan))
    return {
        "relative_volume": volume / volume_0,
        "stress_GPa": stress,
        "temperature": temperature,
        "off_rayleigh": (stress - stress_0) / rayleigh - 1,
        "off_hugoniot": (energy - energy_0) / hugoniot - 1,
        "conserved_meV_per_atom": abs(conserved - conserved[0]).max() / 96 * 1e3,
    }


def same_path(benchmark: Benchmark, prefix: Path, axes: Any) -> None:
    """LAMMPS shares the viscous heat out by 1/m, and we evenly. With equal masses, the equations are the same."""
    atoms, steps = warm(6.0), min(1600, benchmark.arguments.steps)
    columns, waited = ours(atoms, **_MSST, dynamics="bomd", timestep=0.5, steps=steps)
    found = columns["volume"]
    expected = lammps_shock(prefix, waited, columns["unshocked_pressure"][0], _SPEED, 0.5, steps)["volume"]
    for step in range(steps // 4, steps + 1, steps // 4):
        apart = abs(found / expected - 1)[: step + 1].max()
        benchmark.add("equal masses", fs=step / 2, relative_volume=found[step] / found[0], largest_difference=apart)
    axes.plot(np.arange(steps + 1) / 2e3, found / found[0], color=BLUE, label="sparsemd")
    axes.plot(np.arange(steps + 1) / 2e3, expected / expected[0], "--", color=ORANGE, label="LAMMPS")
    axes.set(title="Equal masses: one trajectory")


def end_states(benchmark: Benchmark, prefix: Path, axes: Any) -> None:
    steps, atoms = benchmark.arguments.steps, warm()
    mass = atoms.get_masses().sum()
    at_rest, _ = ours(example("water-32"), **_MSST, steps=steps)
    msst, waited = ours(atoms, **_MSST, steps=steps)
    for name, start, shock in (("from rest", example("water-32"), at_rest), ("from 300 K", atoms, msst)):
        benchmark.add("end states", run=f"MSST {name}", **(state := end_state(shock, shock, mass)))
        held, _ = ours(start, shock="hugoniostat", pressure=state["stress_GPa"], temperature=None, steps=steps)
        benchmark.add("end states", run=f"Hugoniostat {name}", **end_state(held, held, mass))
    theirs = lammps_shock(prefix, waited, msst["unshocked_pressure"][0], _SPEED, _TIMESTEP, steps)
    benchmark.add("end states", run="LAMMPS from 300 K", **end_state(theirs, msst, mass))  # its row 0 has the push
    for label, columns, colour in (("MSST", msst, BLUE), ("LAMMPS", theirs, ORANGE), ("Hugoniostat", held, GREEN)):
        axes.plot(
            np.arange(steps + 1) * _TIMESTEP / 1e3, columns["volume"] / atoms.get_volume(), color=colour, label=label
        )
    axes.set(title="Water from 300 K")


def compression(benchmark: Benchmark) -> None:
    """The change of the conserved energy in the steps after a new mesh or order, against that in all others."""
    renewed, changes = Layout.renewed, list[bool]()

    def watched(*given: Any) -> Any:
        changes.append((new := renewed(*given)) is not None and new[0].mesh_cell is not given[0].mesh_cell)
        return new

    Layout.renewed = watched  # type: ignore[method-assign]
    steps, atoms = min(1000, benchmark.arguments.steps), example("water-100").repeat((2, 1, 1))
    rate = math.log(0.5) / (steps * _TIMESTEP / 1e3)
    for name, rates in {
        "along x": (rate, 0, 0),
        "all round": (rate / 3,) * 3,
        "shear of 1": (0, 0, 0, 0, 0, rate / math.log(0.5)),
    }.items():
        changes.clear()
        result = run(atoms, solver="sparse", strain_rate=rates, steps=steps)
        energy = result.column("conserved_energy") * 1e3 / len(atoms)
        after, jumps = 20 * np.flatnonzero(changes), abs(np.diff(energy))
        after = after[after < steps]
        benchmark.add(
            "600 atoms on the sparse solver, meV/atom",
            strain=name,
            final_GPa=result.rows[-1]["pressure"],
            meshes=len(after),
            step_at_a_new_mesh=jumps[after].max(),
            largest_other_step=np.delete(jumps, after).max(),
            largest_error=abs(energy - energy[0]).max(),
            force_error=np.nanmax(result.column("force_error")),
        )


def main() -> None:
    benchmark = Benchmark(
        "shocks", __doc__, steps=(12_000, "of each shock"), lammps=("lmp", "the program, with its Python module beside")
    )
    prefix = Path(installed(benchmark.arguments.lammps, "lammps")).resolve().parents[1]
    benchmark.record("lammps", "lmp")
    panels = benchmark.panels(2)
    compression(benchmark)
    same_path(benchmark, prefix, panels[0])
    end_states(benchmark, prefix, panels[1])
    for axes in panels:
        axes.set(xlabel="time (ps)", ylabel="V/V₀")
        axes.legend(frameon=False)
    benchmark.save_figure()
    benchmark.print_tables()


if __name__ == "__main__":
    main()
