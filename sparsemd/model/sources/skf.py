"""Models from a folder of Slater-Koster files, with the tables interpolated as DFTB+ does."""

from __future__ import annotations

import itertools
import math
from pathlib import Path

import numpy as np
from numpy.polynomial import polynomial

from ...errors import InputError
from ...units import BOHR, HARTREE
from ..options import ModelOptions
from ..parameters import INTEGRALS, ParameterSet, TwoCentreTable
from ..sets import store
from ..sets.catalogue import Pair, find, some
from ..tables import TERMS, Radial, fade, fit, interpolator, sample_points
from .skf_consistency import reconcile, with_tables_of_base
from .skf_elements import describe
from .skf_file import COLUMNS, Repulsion, SkfFile, read_skf
from .skf_names import layered
from .skf_repulsion import inspect
from .skf_sets import recognise

_TAIL = 1.0  # bohr, over which the integrals go to zero after their last row


def load(folders: list[Path], symbols: list[str], options: ModelOptions, name: str, as_written: bool) -> ParameterSet:
    """The model that the files give for these elements. Each pair is taken from the first folder that has it.

    `as_written` takes the numbers as they stand, even where the files do not agree with each other.
    """
    pairs = [(first, second) for first in symbols for second in symbols]
    if not (present := layered(folders)).keys() >= set(pairs):
        folders = _with_base(folders, present, pairs, name)
        _check_complete(present := layered(folders), symbols, pairs, name)
    files = {pair: read_skf(present[pair], pair[0] == pair[1]) for pair in pairs}
    recognition = recognise(files, folders)
    result = describe(recognition, files, options, name)
    if as_written:
        reconciled, faults = reconcile(files, result.elements, recognition)
        if faults or any(reconciled[pair] is not files[pair] for pair in pairs):
            result.warnings.append(
                f"This run began with files of {name} that do not agree with each other. It goes on as it began, but "
                "its results are wrong: start a new run."
            )
    else:
        files, faults = reconcile(with_tables_of_base(files, recognition, folders), result.elements, recognition)
        if faults:
            raise InputError(faults[0])
    inspect(result, files, recognition, name)
    pieces = {pair: _interpolate(file) for pair, file in files.items()}
    for (a, first), (b, second) in itertools.combinations_with_replacement(enumerate(symbols), 2):
        forward, backward = files[first, second], files[second, first]
        if abs(forward.spacing - backward.spacing) > 1e-9:
            raise InputError(
                f"{forward.path} and {backward.path} have different grid steps, so they are not from one set. "
                "Fetch a fresh copy of the set."
            )
        cutoff = BOHR * (forward.spacing * max(len(forward.integrals), len(backward.integrals)) + _TAIL)
        both = pieces[first, second], pieces[second, first]
        result.two_centre[a, b] = TwoCentreTable(BOHR * forward.spacing, cutoff, _combine(*both))
        result.two_centre[b, a] = TwoCentreTable(BOHR * forward.spacing, cutoff, _combine(*both[::-1]))
        result.repulsions[a, b] = result.repulsions[b, a] = _convert(forward.repulsion)
        result.pair_values += [np.array(forward.spacing), forward.integrals, backward.integrals]
        result.pair_values += vars(forward.repulsion).values()
    return result


def _with_base(folders: list[Path], present: dict[Pair, Path], pairs: list[Pair], name: str) -> list[Path]:
    """The folder of an add-on alone is completed by its installed base."""
    sample = [pair for pair in pairs if pair in present] or list(present)[:1]
    sets = recognise({pair: read_skf(present[pair], pair[0] == pair[1]) for pair in sample}, folders).sets
    base = next((known.family for known in sets if known.base), None)
    if base is None or (folder := store.installed(base.name)) in folders:
        return folders
    if folder is None and base.fingerprints.keys() >= set(pairs) - present.keys():
        raise InputError(
            f"The set {name} holds an add-on that needs the files of {base.name}. "
            f"Run `sparsemd models install {base.name}`, or copy them into its folder."
        )
    return [*folders, folder] if folder else folders


def _check_complete(present: dict[Pair, Path], symbols: list[str], pairs: list[Pair], name: str) -> None:
    absent = [pair for pair in pairs if pair not in present]
    if absent and (named := find(name)) and not store.holds_parameters(name):
        for whole in (named, named.family):
            if whole.fingerprints.keys() >= set(absent):
                raise InputError(
                    f"Only a part of {whole.name} is installed, without {some(['-'.join(pair) for pair in absent])}. "
                    f"Run `sparsemd models install {whole.name}` for the rest."
                )
    if lacking := [symbol for symbol in symbols if not any(symbol in pair for pair in present)]:
        known = ", ".join(sorted(first for first, second in present if first == second)) or "no element"
        raise InputError(
            f"The set {name} has no parameters for {', '.join(lacking)} (no {lacking[0]}-{lacking[0]}.skf); "
            f"it has {known}. Set model to a set that covers all of {', '.join(symbols)}; `sparsemd models` lists some."
        )
    if missing := [f"{first}-{second}.skf" for first, second in absent]:
        raise InputError(
            f"The set {name} lacks {some(missing, 12)}. Every ordered pair of the structure's elements needs "
            "its file: add them, or set model to another set."
        )


def _interpolate(file: SkfFile) -> np.ndarray:
    """Coefficients (intervals, COLUMNS, H or S, 8), with H in eV.

    Each interval has the polynomial through the eight nearest rows. A quintic continues the last one to zero.
    """
    rows, step = file.integrals * [HARTREE, 1.0], file.spacing
    intervals = np.arange(len(rows))
    first_row = np.clip(intervals - TERMS // 2, 0, len(rows) - TERMS)
    shifts, which = np.unique(first_row - intervals, return_inverse=True)
    matrices = np.array([interpolator(shift + 0.5 + np.arange(TERMS)) for shift in shifts])
    windows = np.lib.stride_tricks.sliding_window_view(rows, TERMS, axis=0)[first_row]
    inside = windows @ matrices[which, None]
    last = np.moveaxis(inside[-1], -1, 0)[..., None]
    value, slope, curvature = (
        np.asarray(polynomial.polyval(0.5, polynomial.polyder(last, order, _TAIL / step))) for order in range(3)
    )
    x = sample_points(step / _TAIL * np.arange(math.ceil(_TAIL / step) + 2))[:, None, None]
    return np.concatenate([inside, fit(fade(value, slope, curvature, x))])


def _combine(forward: np.ndarray, backward: np.ndarray) -> np.ndarray:
    """The INTEGRALS from A to B, out of those of A-B and B-A. Both hold like shells; their mean keeps H symmetric."""
    table = np.zeros((max(len(forward), len(backward)), len(INTEGRALS), 2, TERMS))
    for index, (left, right, m) in enumerate(INTEGRALS):
        column, share = COLUMNS.index((min(left, right), max(left, right), m)), 0.5 if left == right else 1.0
        if left <= right:
            table[: len(forward), index] += share * forward[:, column]
        if left >= right:
            table[: len(backward), index] += share * (-1) ** (left + right) * backward[:, column]
    return table


def _convert(repulsion: Repulsion) -> Radial:
    return Radial(lambda r: HARTREE * repulsion(r / BOHR), BOHR * repulsion.breaks)
