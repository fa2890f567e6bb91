"""`sparsemd relax`: geometry optimisation with ASE's optimisers."""

from __future__ import annotations

import argparse
import itertools
import logging
import math
import shlex
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ellpack import Communicator, world

from ..errors import CalculationError, InputError
from ..io.outputs import check_output
from ..io.stated import stamp_for
from ..io.structure_output import check_holds, output_format, write_atoms
from ..ranks import on_root
from ..settings import FORCE_ERROR, MAKE_THE_START, Settings
from ..stopping import STOPPED, Stopped, StopRequest, interruptible
from ..units import GIGAPASCAL
from .options import add_input, add_json, print_json, read_input

if TYPE_CHECKING:
    from ase import Atoms

_LOG = logging.getLogger("sparsemd")
_OPTIMISERS = ("lbfgs", "fire", "bfgs")
_UPHILL = 0.005  # eV for one atom; truncation noise in the energy adds up as the root of their number
_SAVE_SECONDS = 30.0
_FMAX = 0.01  # eV/Å
_SMAX = 0.02  # GPa
_LEAST_FORCE_ERROR = 1e-8  # eV/Å, where that setting's range ends


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input(parser)
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="FILE", help="the relaxed structure; its ending tells the format")
    add("--overwrite", action="store_true", help="replace the output if it exists")
    add("--fmax", type=_positive, default=_FMAX, metavar="X", help=f"largest force at the end, eV/Å (default: {_FMAX})")
    add("--relax-cell", action="store_true", help="relax the cell's size and shape too, at --pressure or else at 0")
    add("--smax", type=_positive, metavar="X", help=f"largest stress error then, GPa (default: {_SMAX})")
    add("--optimiser", "--optimizer", choices=_OPTIMISERS, default="lbfgs", help="default: lbfgs; bfgs is O(N³)")
    add_json(parser)


def execute(arguments: argparse.Namespace) -> int:
    comm, path = world(), arguments.output
    on_root(comm, lambda: _check_options(arguments))
    loaded, settings = read_input(arguments, comm)
    atoms = on_root(comm, lambda: _start(cast("Atoms", loaded), arguments, settings))
    best, state, stopped, due = None, dict[str, Any](), "", 0.0
    with StopRequest() as request:
        try:
            for best, state in _optimise(atoms, arguments, settings, comm):
                _LOG.info(f"step {state['steps']}: {_in_words(state)}")
                stopped = next(filter(None, comm.allgather(request.reason(settings.time_limit))), "")
                if state["converged"] or stopped or state["steps"] == settings.steps:
                    break
                if comm.broadcast(time.monotonic() > due):  # so that a kill loses little
                    _save(path, best, comm)
                    due = time.monotonic() + _SAVE_SECONDS
        except Stopped as stop:
            _LOG.info(f"{stop} Nothing is written: the same command starts again.")
            if arguments.json:
                print_json({"output": None, "atoms": len(atoms), "ranks": comm.size, "steps": 0, "converged": False})
            return STOPPED
        except (CalculationError, InputError) as error:  # once a geometry is written, nothing is a refusal
            if best is None:
                raise
            _save(path, best, comm)
            raise CalculationError(f"{error} The geometry of step {state['steps']} is in {path}.") from error
        _save(path, best, comm)
    again = f"Go on from {shlex.quote(path)}, which holds the last geometry"
    if arguments.json:
        print_json({"output": path, "atoms": len(atoms), "ranks": comm.size, **state})
    elif state["converged"]:
        print(f"Converged in {state['steps']} steps: {_in_words(state)}. Wrote {path}.")
    if state["converged"]:
        return 0
    if stopped:
        _LOG.info(f"Stopped by {stopped}. {again}.")
        return STOPPED
    raise CalculationError(
        f"Not converged in {settings.steps} steps: {_in_words(state)}. {again}, with more --steps, a larger --fmax "
        "or --optimiser fire."
    )


def _check_options(arguments: argparse.Namespace) -> None:
    output_format(arguments.output)
    check_output(arguments.output, arguments.overwrite)
    if arguments.smax is not None and not arguments.relax_cell:
        raise InputError("The cell stays fixed, so --smax would do nothing. Add --relax-cell, or remove --smax.")


def _start(atoms: Atoms, arguments: argparse.Namespace, settings: Settings) -> Atoms:
    """The atoms at rest, with the stamp that the output will carry."""
    if arguments.relax_cell and not atoms.pbc.any():
        raise InputError(f"{settings.structure} has no periodic cell. Give the setting cell, or remove --relax-cell.")
    if settings.pressure is not None and not arguments.relax_cell:
        raise InputError("The cell stays fixed, so pressure would do nothing. Add --relax-cell, or --pressure none.")
    atoms.set_array("momenta", None)
    atoms.info |= stamp_for(atoms, settings)
    check_holds(arguments.output, atoms)
    return atoms


def _calculator_settings(settings: Settings, fmax: float) -> dict[str, Any]:
    """By default, forces are exact enough to tell that they lie below `fmax`."""
    values = settings.model_dump(exclude_unset=True, exclude=set(MAKE_THE_START))
    may_truncate = settings.solver != "dense" and settings.model != "hartree-fock"
    if may_truncate and settings.threshold is None and settings.force_error is None and fmax < _FMAX:
        values["force_error"] = max(FORCE_ERROR * fmax / _FMAX, _LEAST_FORCE_ERROR)
    return values


def _optimise(
    atoms: Atoms, arguments: argparse.Namespace, settings: Settings, comm: Communicator
) -> Iterator[tuple[Atoms, dict[str, Any]]]:
    """Each geometry from the first on, with its results attached, and its measures.

    Forces also vanish on top of a barrier, to which a quasi-Newton step may climb. From an end that lies above an
    earlier geometry, the search goes back to that one, and on with FIRE, which follows the forces.

    The end must hold on the k-points that a new calculation of it would choose, unless those were tried before.
    """
    import ase.optimize
    from ase.calculators.singlepoint import SinglePointCalculator
    from ase.filters import FrechetCellFilter

    from ..calculator import SparseMD

    atoms.calc = SparseMD(**_calculator_settings(settings, arguments.fmax))
    pressure = (settings.pressure or 0.0) * GIGAPASCAL
    moving = FrechetCellFilter(atoms, scalar_pressure=pressure) if arguments.relax_cell else atoms
    optimiser = getattr(ase.optimize, arguments.optimiser.upper())(moving, logfile=None)
    lowest, lowest_enthalpy = atoms.copy(), math.inf
    tried: set[Any] = set()
    with interruptible(comm):
        atoms.get_forces()
    for step in itertools.count():
        state = comm.broadcast({"steps": step} | _measures(atoms, arguments, pressure))
        tried.add(atoms.calc.kpoints)
        if state["converged"] and step and settings.kpoints == "auto" and atoms.calc.kpoints not in (None, (1, 1, 1)):
            anew = SparseMD(**atoms.calc.parameters)
            anew.get_forces(atoms)
            if anew.kpoints not in tried:
                atoms.calc, lowest_enthalpy = anew, math.inf
                state = comm.broadcast({"steps": step} | _measures(atoms, arguments, pressure))
        geometry = atoms.copy()
        geometry.calc = SinglePointCalculator(geometry, **atoms.calc.results)
        enthalpy = state["energy"] + pressure * state.get("volume", 0.0)
        if enthalpy < lowest_enthalpy:
            lowest, lowest_enthalpy = geometry, enthalpy
        climbed = enthalpy > lowest_enthalpy + _UPHILL * len(atoms) ** 0.5
        if state["converged"] and climbed and not isinstance(optimiser, ase.optimize.FIRE):
            yield geometry, state | {"converged": False}
            _LOG.info(f"An earlier step was {enthalpy - lowest_enthalpy:.2g} eV lower. Going on from it with FIRE.")
            atoms.positions, atoms.cell = lowest.positions, lowest.cell
            optimiser = ase.optimize.FIRE(moving, logfile=None)
            continue
        yield geometry, state
        optimiser.step()
        atoms.positions, atoms.cell = comm.broadcast((atoms.positions, atoms.cell.array.copy()))  # to the last bit


def _measures(atoms: Atoms, arguments: argparse.Namespace, pressure: float) -> dict[str, Any]:
    force = float(np.linalg.norm(atoms.get_forces(), axis=1).max())
    state = {"converged": force <= arguments.fmax, "energy": atoms.get_potential_energy(), "fmax": force}
    if arguments.relax_cell:
        error = float(np.abs(atoms.get_stress(voigt=False) + pressure * np.eye(3)).max()) / GIGAPASCAL
        state |= {"smax": error, "volume": atoms.get_volume(), "cell": atoms.cell.array.copy()}
        state["converged"] &= error <= (arguments.smax or _SMAX)
    return state


def _save(path: str, atoms: Any, comm: Communicator) -> None:
    on_root(comm, lambda: write_atoms(path, atoms))


def _in_words(state: dict[str, Any]) -> str:
    cell = f", stress error {state['smax']:.3g} GPa, volume {state['volume']:.2f} Å³" if "smax" in state else ""
    return f"free energy {state['energy']:.6f} eV, largest force {state['fmax']:.3g} eV/Å{cell}"
