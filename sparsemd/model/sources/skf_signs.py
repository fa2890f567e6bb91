"""The signs of the orbitals in .skf files, which must be the same in all files of a model.

The sign of a shell's radial function is free, and the programs that tabulate integrals choose it differently. Each
integral carries the product of two such signs. Far apart only the outer lobes overlap, so the tail of an overlap shows
that product.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from ..sets.catalogue import Pair
from .skf_file import COLUMNS, SkfFile, closest_approach

Shell = tuple[str, int]  # an element and an angular momentum

_LEAST_PEAK = 1e-3  # a smaller overlap tells nothing
_TAIL_START, _TAIL_END = 0.2, 0.02  # shares of the peak


def _tail_sign(overlap: np.ndarray) -> int:
    """Zero where it is not clear."""
    sizes = np.abs(overlap)
    peak = sizes.max(initial=0)
    if peak < _LEAST_PEAK:
        return 0
    tail = overlap[np.flatnonzero(sizes >= _TAIL_START * peak)[-1] :]
    signs = np.sign(tail[np.abs(tail) >= _TAIL_END * peak])
    return int(signs[0]) if (signs == signs[0]).all() else 0


def _columns(first: Shell, second: Shell) -> list[int]:
    return [index for index, (low, high, _) in enumerate(COLUMNS) if (low, high) == (first[1], second[1])]


def _products(files: dict[Pair, SkfFile], shells: list[Shell]) -> dict[tuple[Shell, Shell], set[int]]:
    """What the σ, π and δ overlaps of two shells show of the product of their signs. Sound files show one value."""
    products = {}
    for first, second in itertools.product(shells, repeat=2):
        pair = first[0], second[0]
        overlaps = files[pair].integrals[files[pair].rows_beyond(closest_approach(pair)), :, 1]
        # With both outer lobes positive, the overlap has the sign (−1)^(l + m) of the second orbital.
        shown = {
            _tail_sign(overlaps[:, column]) * (-1) ** (second[1] + COLUMNS[column][2])
            for column in _columns(first, second)
        }
        if shown - {0}:
            products[first, second] = shown - {0}
    return products


def impossible(files: dict[Pair, SkfFile], shells: list[Shell]) -> list[SkfFile]:
    """The files whose overlaps have signs that no orbitals give."""
    return [
        files[first[0], second[0]]
        for (first, second), shown in _products(files, shells).items()
        if len(shown) > 1 or (first == second and shown == {-1})
    ]


def aligned(files: dict[Pair, SkfFile], shells: list[Shell]) -> dict[Pair, SkfFile]:
    """The files with one sign for each shell. A file that needs no change is returned itself.

    Which signs are kept changes no result, so each shell takes its own from the first integral that links it.
    """
    products = {link: max(shown) for link, shown in _products(files, shells).items()}
    signs: dict[Shell, int] = {}
    for shell in shells:
        if shell not in signs:
            _spread(shell, 1, products, signs)
    result = dict(files)
    for (first, second), product in products.items():
        if product != signs[first] * signs[second]:
            pair = first[0], second[0]
            integrals = result[pair].integrals.copy()
            integrals[:, _columns(first, second)] *= -1
            result[pair] = replace(result[pair], integrals=integrals)
    return result


def _spread(shell: Shell, sign: int, products: dict[tuple[Shell, Shell], int], signs: dict[Shell, int]) -> None:
    """Give this shell its sign, and so all that its integrals link it to."""
    signs[shell] = sign
    for link, product in products.items():
        for own, other in (link, link[::-1]):
            if own == shell and other not in signs:
                _spread(other, sign * product, products, signs)
