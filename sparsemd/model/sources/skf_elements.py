"""The elements of an .skf model: the files' values, completed by the settings and the set's defaults."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np
from ase.data import atomic_masses, atomic_numbers

from ...errors import InputError
from ...units import HARTREE
from ..options import ModelOptions
from ..parameters import SHELLS, SMALLEST_HUBBARD, Element, ParameterSet
from ..sets.catalogue import FREE_ATOMS, Pair
from .skf_file import COLUMNS, SkfFile
from .skf_sets import Recognition

_TABLES = ("max_angular_momentum", "hubbard_derivatives", "spin_constants")


def describe(found: Recognition, files: dict[Pair, SkfFile], options: ModelOptions, name: str) -> ParameterSet:
    """The model for the elements of these files, still without its pairs. Its notes say what was assumed."""
    atoms = {first: file for (first, second), file in files.items() if first == second}
    result = _choose_physics(found, list(atoms), options, name)
    if found.sets:
        result.notes += found.doubts(files)
    if mixed := found.mismatched():
        mixture = f"{name} mixes files of {' and '.join(mixed)}, which were not fitted together."
        if options.third_order is None:
            raise InputError(f"{mixture} Use one set, or set third_order to say which physics the mixture has.")
        result.warnings.append(mixture)
    if not found.sets and options.third_order is None and any(file.tag("HubbDerivative") for file in atoms.values()):
        raise InputError(
            f"The files of {name} state Hubbard derivatives, so the set was probably fitted for DFTB3. "
            "Set third_order to true or false, and damping_exponent, as its documentation says."
        )
    given = {table: getattr(options, table) for table in _TABLES}
    result.tables = {table: {} for table in _TABLES}
    for symbol, file in atoms.items():
        basis = _basis(symbol, files, found, given["max_angular_momentum"].get(symbol), result.warnings)
        result.tables["max_angular_momentum"][symbol] = basis
        shells, derivative, constants = SHELLS.index(basis) + 1, 0.0, None
        energies, hubbard, occupations = _checked_atom(symbol, file, shells, result.shell_resolved)
        if result.third_order:
            derivative = _constant("hubbard_derivatives", symbol, given, found, file)
            result.tables["hubbard_derivatives"][symbol] = derivative
        if options.spin:
            values = _constant("spin_constants", symbol, given, found, file)
            constants = _spin_matrix(symbol, values, shells, symbol in given["spin_constants"])
            result.tables["spin_constants"][symbol] = tuple(constants.ravel().tolist())
            constants = constants * HARTREE
        mass = _mass(symbol, file, result.notes)
        result.elements.append(
            Element(
                symbol, mass, energies * HARTREE, occupations, hubbard * HARTREE, 0, derivative * HARTREE, constants
            )
        )
    for table, values in result.tables.items():
        assumed = [f"{symbol} {_spell(value)}" for symbol, value in values.items() if symbol not in given[table]]
        if assumed:
            units = "" if table == "max_angular_momentum" else " (atomic units)"
            result.notes.append(f"Assumed {table}{units}: {', '.join(assumed)}.")
        if given[table] and not values:
            switch = "spin" if table == "spin_constants" else "third_order"
            raise InputError(f"The setting {table} has no effect while {switch} is off. Set {switch}, or remove it.")
    return result


def _spell(value: Any) -> str:
    return f"[{' '.join(map(str, value))}]" if isinstance(value, tuple) else str(value)


def _physics(third_order: bool, damping_exponent: float, shell_resolved: bool) -> str:
    order = "third-order DFTB3" if third_order else "second-order SCC-DFTB"
    damping = f"X-H damping with exponent {damping_exponent:g}" if damping_exponent else "no X-H damping"
    return f"{order}, {damping}, one charge per {'shell' if shell_resolved else 'atom'}"


def _choose_physics(found: Recognition, symbols: list[str], options: ModelOptions, name: str) -> ParameterSet:
    known = found.family
    fitted: dict[str, Any] = {
        "third_order": known.third_order,
        "damping_exponent": known.damping_exponent,
        "shell_resolved": any(symbol in known.shell_resolved_for for symbol in symbols),
    }
    chosen = fitted | {key: value for key in fitted if (value := getattr(options, key)) is not None}
    result = ParameterSet(**chosen, published_dispersion=known.dispersion)
    if result.third_order and result.shell_resolved:
        raise InputError(
            f"third_order and shell_resolved are both on for {name}, but the third-order term is supported only "
            "with one charge per atom. Set one of them to false."
        )
    if not known.name:
        result.notes.append(
            f"Model {name}: {_physics(**chosen)}. This is not a set that sparsemd knows, so check its documentation "
            "against these choices, and cite it as its authors ask."
        )
        return result
    result.notes.append(f"Model {name}, taken to be {found.title}: {_physics(**chosen)}.")
    result.notes += found.citations()
    changed = [key for key in fitted if chosen[key] != fitted[key]]
    if changed:
        result.warnings.append(
            f"The {known.name} set was fitted for {_physics(**fitted)}, so these results may be poor. "
            f"Leave {' and '.join(changed)} unset to use it as fitted."
        )
    return result


def _overlapping(file: SkfFile) -> list[tuple[int, int, int]]:
    """The COLUMNS that hold overlaps, beyond the rows of filler at the start."""
    beyond_filler = file.integrals[len(file.integrals) // 4 :, :, 1]
    return [integral for integral, column in zip(COLUMNS, beyond_filler.T, strict=True) if column.any()]


def _tabulated(file: SkfFile) -> int:
    """The highest shell of the second element that has overlaps in the file."""
    return max((high for _, high, _ in _overlapping(file)), default=0)


def _basis(symbol: str, files: dict[Pair, SkfFile], found: Recognition, given: str | None, warnings: list[str]) -> str:
    """The highest shell: as given, or by the set, the A-A file's documentation, or the overlaps that it tabulates."""
    file = files[symbol, symbol]
    tabulated = max((shell for shell in (1, 2) if (shell, shell, 0) in _overlapping(file)), default=0)
    documented = [SHELLS.index(letter) for letter in re.findall(r"\d([spd])", file.tag("Shells")[:100])]
    published, known = found.basis(symbol) or (None, found.family)
    basis = given or published or SHELLS[min(max(documented, default=tabulated), tabulated)]
    # A shell can have an energy and serve only beside another element, as silicon's d does in pbc.
    partners = [one for (_, second), one in files.items() if second == symbol and one is not file]
    wider = [one for one in partners if tabulated < _tabulated(one) and file.atom[0, _tabulated(one)]]
    highest = max(map(_tabulated, wider), default=tabulated)
    if SHELLS.index(basis) > highest:
        lack = (
            f"{file.path} has no integrals for the {basis} shell of {symbol}, so the set was not fitted with it. "
            f'Set max_angular_momentum = {{{symbol} = "{SHELLS[highest]}"}}.'
        )
        if not given:
            raise InputError(lack)
        warnings.append(lack)
    elif published not in (None, basis):
        warnings.append(
            f"The {known.name} set was fitted with shells up to {published} on {symbol}, but max_angular_momentum "
            f"says {basis}, so these results may be poor."
        )
    elif wider and not (given or published):
        raise InputError(
            f"{wider[0].path} has integrals for a {SHELLS[highest]} shell of {symbol}, which {file.path.name} lacks. "
            f'Set max_angular_momentum = {{{symbol} = "{SHELLS[highest]}"}} if the set was fitted with it, '
            f'and else to "{basis}".'
        )
    return basis


def _checked_atom(symbol: str, file: SkfFile, shells: int, shell_resolved: bool) -> np.ndarray:
    """The energies, Hubbard values and occupations of the shells in use."""
    _, hubbard, occupations = file.atom
    if occupations[3:].any():
        raise InputError(f"{file.path} gives {symbol} f electrons, but only s, p and d shells are supported.")
    if occupations[shells:].any():
        needed = SHELLS[np.flatnonzero(occupations)[-1]]
        raise InputError(
            f"{file.path} gives {symbol} {needed} electrons, but its basis ends at {SHELLS[shells - 1]}. "
            f'Set max_angular_momentum = {{{symbol} = "{needed}"}}.'
        )
    if occupations.min() < 0 or (occupations > 4 * np.arange(len(occupations)) + 2).any() or not occupations.any():
        raise InputError(
            f"{file.path} gives {symbol} impossible occupations on its second line. Fetch a fresh copy of the set."
        )
    lowest = int(hubbard[: shells if shell_resolved else 1].argmin())
    if hubbard[lowest] * HARTREE < SMALLEST_HUBBARD:
        cure = "Set shell_resolved to false." if lowest else "Correct its second line."
        raise InputError(
            f"{file.path} gives the {SHELLS[lowest]} shell of {symbol} a Hubbard value of {hubbard[lowest]:g}, "
            f"which is too small for self-consistent charges. {cure}"
        )
    return file.atom[:, :shells]


def _constant(table: str, symbol: str, given: dict[str, dict[str, Any]], found: Recognition, file: SkfFile) -> Any:
    """A value from the settings, the set, the file's documentation or the free atom, in that order."""
    stated = re.fullmatch(r"-?\d*\.\d+", file.tag("HubbDerivative")[:100]) if table == "hubbard_derivatives" else None
    documented = {symbol: float(stated[0])} if stated else {}
    published = [getattr(known, table) for known in found.sources(symbol)]
    for source in (given[table], *published, documented, getattr(FREE_ATOMS, table)):
        if symbol in source:
            if np.abs(source[symbol]).max(initial=0) > 0.6:
                raise InputError(f"{table} of {symbol} is far too large. Give it in atomic units (hartree), not eV.")
            return source[symbol]
    example = "[-0.02]" if table == "spin_constants" else "-0.1"
    raise InputError(
        f"No {table} are known for {symbol} in {file.path.parent}. Take them from the set's documentation, and give "
        f"them in atomic units, in the form {table} = {{{symbol} = {example}}}."
    )


def _spin_matrix(symbol: str, values: list[float], shells: int, given: bool) -> np.ndarray:
    size = math.isqrt(len(values))
    if size**2 != len(values) or not (size >= shells or (size == 1 and given)):
        raise InputError(
            f"spin_constants of {symbol} has {len(values)} values, but its basis has {shells} shells. "
            f"Give one value for one moment per atom, or the {shells} x {shells} matrix row by row."
        )
    matrix = np.reshape(np.array(values, float), (size, size))[:shells, :shells]
    if np.abs(matrix - matrix.T).max() > 0.05 * np.abs(matrix).max():  # published ones differ in their last digits
        raise InputError(f"spin_constants of {symbol} is not a symmetric matrix. Give it row by row: s, p, then d.")
    return (matrix + matrix.T) / 2


def _mass(symbol: str, file: SkfFile, notes: list[str]) -> float:
    """The file's mass, unless it is a placeholder that no isotope could have."""
    standard = float(atomic_masses[atomic_numbers[symbol]])
    if abs(file.mass - standard) < (0.1 * standard + 2) and file.mass > standard / 2:
        return file.mass
    notes.append(f"{file.path} gives {symbol} the mass {file.mass:g}; assumed {standard:g} instead.")
    return standard
