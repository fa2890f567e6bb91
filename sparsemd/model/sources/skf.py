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
from ..tables import TERMS, Radial, fade, fit, interpolator, sample_points
from .fortran import files_in
from .skf_elements import describe
from .skf_file import COLUMNS, Repulsion, SkfFile, read_skf
from .skf_sets import identify

_TAIL = 1.0  # bohr, over which the integrals go to zero after their last row
_LARGEST_STEP = 1e-3  # eV; a repulsion that jumps by more draws a warning


def load(folder: Path, symbols: list[str], options: ModelOptions) -> ParameterSet:
    """The model that the files in `folder` give for these elements."""
    files = {pair: read_skf(path, pair[0] == pair[1]) for pair, path in _find_files(folder, symbols).items()}
    atoms = {symbol: files[symbol, symbol] for symbol in symbols}
    warnings: list[str] = []
    result = describe(identify(folder, atoms, warnings), atoms, options, str(folder))
    result.warnings += warnings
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
        result.warnings += _repulsion_warnings(forward, backward)
        result.pair_values += [np.array(forward.spacing), forward.integrals, backward.integrals]
        result.pair_values += vars(forward.repulsion).values()
    return result


def _find_files(folder: Path, symbols: list[str]) -> dict[tuple[str, str], Path]:
    present = files_in(folder)
    names = {(first, second): f"{first}-{second}.skf" for first in symbols for second in symbols}
    lacking = [symbol for symbol in symbols if not any(symbol.lower() in name[:-4].split("-") for name in present)]
    if lacking:
        pairs = (name.removesuffix(".skf").partition("-") for name in present)
        known = ", ".join(first.capitalize() for first, _, second in pairs if first == second) or "no element"
        raise InputError(
            f"The set {folder} has no parameters for {', '.join(lacking)} (no {names[lacking[0], lacking[0]]}); "
            f"it has {known}. Set model to a set that covers all of {', '.join(symbols)}."
        )
    missing = [name for name in names.values() if name.lower() not in present]
    if missing:
        raise InputError(
            f"The set {folder} lacks {', '.join(missing)}. Every ordered pair of the structure's elements needs "
            "its file: add them, or set model to another set."
        )
    return {pair: present[name.lower()] for pair, name in names.items()}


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


def _repulsion_warnings(forward: SkfFile, backward: SkfFile) -> list[str]:
    repulsion, warnings = forward.repulsion, []
    breaks = repulsion.breaks[repulsion.breaks > 0]
    steps = HARTREE * np.abs(repulsion(breaks + 1e-9) - repulsion(breaks - 1e-9))
    r = np.linspace(breaks[0] / 2, 2 * breaks[-1], 200)
    if not repulsion.coefficients.any():
        warnings.append(f"{forward.path} has no repulsion, so total energies and forces mean little.")
    if steps.max() > _LARGEST_STEP:
        warnings.append(
            f"The repulsion in {forward.path} jumps by {steps.max():.2g} eV at {BOHR * breaks[steps.argmax()]:.3f} Å, "
            "so dynamics will not conserve energy there. Check that the file is complete."
        )
    if HARTREE * np.abs(repulsion(r) - backward.repulsion(r)).max() > _LARGEST_STEP:
        warnings.append(f"{forward.path} and {backward.path} differ in their repulsion. The first is used.")
    return warnings
