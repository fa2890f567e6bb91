"""From .skf files as they are written to files that describe one model, or to the reason why they do not."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...units import HARTREE
from ..parameters import Element
from ..sets.catalogue import Pair
from .skf_file import COLUMNS, SkfFile, closest_approach, read_skf
from .skf_names import pair_files
from .skf_sets import Recognition
from .skf_signs import aligned, impossible

_INTEGRAL_TOLERANCE = 2e-3  # hartree, or of an overlap; in the published sets, A-B and B-A agree to 2e-5
_REPULSION_TOLERANCE = 1e-3  # eV


def reconcile(
    files: dict[Pair, SkfFile], elements: list[Element], recognition: Recognition
) -> tuple[dict[Pair, SkfFile], list[str]]:
    """The files with the same signs of the orbitals in all, and the faults that remain, each with its cure."""
    shells = [(element.symbol, shell) for element in elements for shell in range(element.shells)]
    faults = [
        f"The overlaps in {file.path} have signs that no orbitals give. Fetch a fresh copy of the set."
        for file in impossible(files, shells)
    ]
    files = aligned(files, shells)
    for first, second in itertools.combinations(elements, 2):
        faults += _disagreements(files, first, second, recognition)
    return files, faults


def with_tables_of_base(
    files: dict[Pair, SkfFile], recognition: Recognition, folders: list[Path]
) -> dict[Pair, SkfFile]:
    """An add-on whose tables are an older edition of its base's keeps its repulsions, and takes the base's tables."""
    result = dict(files)
    for pair in recognition.published:
        add_on = recognition.origins[pair]
        for folder in folders if add_on.older_tables else ():
            path = pair_files(folder).get(pair)
            if path and (base := read_skf(path, pair[0] == pair[1])).fingerprint == add_on.family.fingerprints[pair]:
                result[pair] = replace(files[pair], integrals=base.integrals)
    return result


def _disagreements(
    files: dict[Pair, SkfFile], first: Element, second: Element, recognition: Recognition
) -> Iterator[str]:
    """A-B and B-A both hold the repulsion, and the integrals between like shells."""
    pair = first.symbol, second.symbol
    forward, backward = files[pair], files[pair[::-1]]
    both = f"{forward.path} and {backward.path}"
    rows = forward.rows_beyond(closest_approach(pair))
    shared = min(len(forward.integrals), len(backward.integrals))
    like = [index for index, (low, high, _) in enumerate(COLUMNS) if low == high < min(first.shells, second.shells)]
    difference = (forward.integrals[:shared] - backward.integrals[:shared])[rows, like]
    if np.abs(difference).max(initial=0) > _INTEGRAL_TOLERANCE:
        yield f"{both} differ in the integrals that both hold, so they are not from one set. Take both from the same."
    makers = {recognition.origins[one] if one in recognition.published else None for one in (pair, pair[::-1])}
    if repulsions_differ(forward, backward, pair) and (None in makers or len(makers) > 1):
        yield f"{both} differ in their repulsion. Take both from the same set, or give both the same Spline."


def repulsions_differ(forward: SkfFile, backward: SkfFile, pair: Pair) -> bool:
    end = max(forward.repulsion.breaks[-1], backward.repulsion.breaks[-1])
    r = np.linspace(closest_approach(pair), end, 200)
    return bool(HARTREE * np.abs(forward.repulsion(r) - backward.repulsion(r)).max() > _REPULSION_TOLERANCE)
