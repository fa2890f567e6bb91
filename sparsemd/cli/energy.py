"""`sparsemd energy`: one self-consistent calculation."""

from __future__ import annotations

import argparse
import dataclasses
import math

import numpy as np

from ellpack import world

from ..dynamics.records import Result
from ..units import GIGAPASCAL
from .options import add_input, add_json, print_json, read_input


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input(parser)
    add_json(parser)


def execute(arguments: argparse.Namespace) -> int:
    comm = world()
    atoms, settings = read_input(arguments, comm)
    from ..dynamics.single_point import single_point  # slow to import, so only once the input is known to be good

    result = single_point(atoms, settings, comm)
    if atoms is not None and arguments.json:
        values = {name: value for name, value in dataclasses.asdict(result).items() if value is not None}
        print_json({"atoms": len(atoms), "ranks": comm.size, **values})
    elif atoms is not None:
        print(_table(atoms.get_chemical_symbols(), result), _totals(result, atoms.pbc.any()), sep="\n\n")
    return 0


def _row(values: np.ndarray) -> str:
    return "".join(f"{value:z12.6f}" for value in values)


def _table(symbols: list[str], result: Result) -> str:
    columns = {"charge": result.charges, "moment": result.magmoms}
    if result.forces is not None:
        columns |= {f"force {axis}": forces for axis, forces in zip("xyz", result.forces.T, strict=True)}
    known = {name: values for name, values in columns.items() if values is not None}
    rows = zip(symbols, np.transpose(list(known.values())), strict=True)
    lines = [f"{index:7} {symbol:2}{_row(row)}" for index, (symbol, row) in enumerate(rows, 1)]
    return "\n".join([f"{'atom':>7}   " + "".join(f"{name:>12}" for name in known), *lines])


def _totals(result: Result, periodic: bool) -> str:
    lines = {
        "free energy" if result.forces is not None else "electronic energy": f"{result.energy:z12.6f} eV",
        "entropy term, TS": f"{result.entropy_term:z12.6f} eV",
        "chemical potential": f"{result.chemical_potential:z12.6f} eV",
    }
    if result.forces is not None:
        lines["largest force"] = f"{np.linalg.norm(result.forces, axis=1).max():12.6f} eV/Å"
    if math.isfinite(result.gap):
        lines["gap"] = f"{result.gap:z12.6f} eV"
    if result.magmoms is not None:
        lines["magnetic moment"] = f"{result.magmoms.sum():z12.6f} Bohr magnetons"
    if not periodic:
        lines["dipole"] = f"{_row(result.dipole)} e Å"
    elif result.stress is not None:
        stress = result.stress / GIGAPASCAL
        lines["pressure"] = f"{-np.trace(stress) / 3:z12.6f} GPa"
        lines |= {f"stress {axis}": f"{_row(row)} GPa" for axis, row in zip("xyz", stress, strict=True)}
    if result.force_error > 0 and result.forces is not None:
        lines["force error"] = f"{result.force_error:12.6f} eV/Å, at a threshold of {result.threshold:g}"
    if result.kpoints is not None:
        lines["k-points"] = f"{result.kpoints[0]:5} × {result.kpoints[1]} × {result.kpoints[2]}"
    lines["SCF iterations"] = f"{result.scf_iterations:5}"
    return "\n".join(f"{label:19}{text}" for label, text in lines.items())
