"""The molecules of a box as its bonds change. Only those that a change touches are looked at again."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...geometry.cell import nearest_vectors
from .bonds import NONE
from .graphs import LARGEST_MOLECULE, Graph

Geometry = Callable[[], tuple[np.ndarray, np.ndarray | None]]  # positions and cell, read only if they are needed
Equation = tuple[tuple[int, ...], tuple[int, ...]]  # reactants and products, each in ascending order


class Class(NamedTuple):
    """What stands for the structure of a large cluster, or of anything that is bonded to its own periodic image."""

    dimensions: int  # in which it is endless
    doublings: int  # it has from 2**doublings atoms up to twice that
    tenths: tuple[tuple[int, int], ...]  # the elements, with their rounded shares of the atoms


class Turnover(NamedTuple):
    """What the changes of one frame have done."""

    atoms: np.ndarray  # of the molecules that they touched
    before: np.ndarray  # the root that each of those had
    groups: np.ndarray  # and a number that it shares with all molecules that have exchanged atoms with its own
    equations: dict[int, Equation]  # between fingerprints, by group; none where a graph has stayed the same


def equations_by_group(
    atoms: np.ndarray, groups: np.ndarray, before: tuple[np.ndarray, np.ndarray], after: tuple[np.ndarray, np.ndarray]
) -> dict[int, Equation]:
    """`before` and `after` give each atom's root, and the kind of molecule if it is a root itself."""
    sides: dict[int, tuple[list[int], list[int]]] = {}
    for side, (roots, kinds) in enumerate((before, after)):
        leading = np.flatnonzero(roots == atoms)
        leading = leading[np.argsort(kinds[leading])]
        for group, kind in zip(groups[leading].tolist(), kinds[leading].tolist(), strict=True):
            sides.setdefault(group, ([], []))[side].append(kind)
    return {group: (tuple(left), tuple(right)) for group, (left, right) in sides.items()}


class Molecules:
    """`roots` gives each atom's molecule by its lowest atom. `fingerprints`, `sizes` and `is_classed` hold at those."""

    def __init__(self, numbers: np.ndarray, pairs: np.ndarray, geometry: Geometry) -> None:
        self.numbers, self.pairs, size = numbers, pairs, len(numbers)
        self.roots, self.fingerprints, self.sizes = np.zeros((3, size), np.int64)
        self.is_classed = np.zeros(size, bool)
        self.classes: dict[int, Class] = {}  # by fingerprint
        self._survey(np.arange(size), pairs, geometry)

    def leaders(self) -> np.ndarray:
        return np.flatnonzero(self.roots == np.arange(len(self.roots)))

    def units(self, atoms: np.ndarray) -> np.ndarray:
        """What reacts as a whole: a molecule, but each atom of a large one, where something always happens."""
        roots = self.roots[atoms]
        return np.where(self.sizes[roots] > LARGEST_MOLECULE, atoms, roots)

    def graph_of(self, root: int) -> tuple[np.ndarray, np.ndarray]:
        """The elements of a molecule and its bonds (bonds, 2), with its atoms in an order that its graph decides."""
        atoms = np.flatnonzero(self.roots == root)
        pairs, numbers = np.searchsorted(atoms, self.pairs[:, self.roots[self.pairs[0]] == root]), self.numbers[atoms]
        order = np.argsort(Graph(len(atoms), pairs).colours(numbers), kind="stable")
        return numbers[order], np.unique(np.sort(np.argsort(order)[pairs.T], axis=1), axis=0)

    def change(self, rows: np.ndarray, geometry: Geometry) -> Turnover:
        """Apply rows of atom, partner before and partner after."""
        size = len(self.numbers)
        touched = np.zeros(size, bool)
        touched[self.roots[rows[rows != NONE]]] = True
        touched = touched[self.roots]
        atoms, inside = np.flatnonzero(touched), touched[self.pairs[0]]
        lost, breaking = rows[rows[:, 1] != NONE, :2].T, np.zeros(size, bool)
        breaking[lost[0]] = True
        suspects, kept = np.flatnonzero(breaking[self.pairs[0]]), inside.copy()
        kept[suspects] = ~np.isin((size, 1) @ self.pairs[:, suspects], (size, 1) @ lost)
        pairs = np.hstack([self.pairs.compress(kept, axis=1), rows[rows[:, 2] != NONE, ::2].T])
        self.pairs = np.hstack([self.pairs.compress(~inside, axis=1), pairs])
        before, old = self.roots[atoms], self.fingerprints[atoms]
        local = self._survey(atoms, pairs, geometry)
        after = self.roots[atoms]
        groups = Graph(len(atoms), local[self.roots[lost]]).roots[local[after]]
        found = equations_by_group(atoms, groups, (before, old), (after, self.fingerprints[atoms]))
        equations = {group: (left, right) for group, (left, right) in found.items() if len(left) > 1 or left != right}
        return Turnover(atoms, before, groups, equations)

    def _survey(self, atoms: np.ndarray, pairs: np.ndarray, geometry: Geometry) -> np.ndarray:
        """Find the molecules among `atoms`. Returns each atom's place among those."""
        local = np.empty(len(self.numbers), np.int64)
        local[atoms] = np.arange(len(atoms))
        first, second = ends = local[pairs]
        graph, numbers = Graph(len(atoms), ends), self.numbers[atoms]
        sizes, prints = np.bincount(graph.roots, minlength=len(atoms)), graph.fingerprints(numbers)
        dimensions = np.zeros(len(atoms), np.int64)
        if pairs.shape[1] > len(atoms) - np.count_nonzero(sizes):  # there is a ring, which may lead around the cell
            vectors = nearest_vectors(*geometry(), *pairs)
            places = graph.unfolded(vectors)
            gaps = places.take(first, axis=0) + vectors - places.take(second, axis=0)  # lattice vectors
            around = np.flatnonzero(np.einsum("px,px->p", gaps, gaps) > 1)
            owners = graph.roots[first[around]]
            for root in np.unique(owners):
                dimensions[root] = np.linalg.matrix_rank(gaps[around[owners == root]], tol=1e-3)
        is_classed = (sizes > LARGEST_MOLECULE) | (dimensions > 0)
        if len(classed := np.flatnonzero(is_classed)):
            members, width = is_classed[graph.roots], numbers.max() + 1
            cells = (np.cumsum(is_classed) - 1)[graph.roots[members]] * width + numbers[members]
            for root, counts in zip(
                classed, np.bincount(cells, None, len(classed) * width).reshape(-1, width), strict=True
            ):
                tenths = tuple((int(z), round(10 * counts[z] / sizes[root])) for z in np.flatnonzero(counts))
                kind = Class(int(dimensions[root]), int(sizes[root]).bit_length() - 1, tuple(t for t in tenths if t[1]))
                prints[root], self.classes[hash(kind)] = hash(kind), kind
        self.roots[atoms], self.fingerprints[atoms], self.sizes[atoms] = atoms[graph.roots], prints, sizes
        self.is_classed[atoms] = is_classed
        return local
