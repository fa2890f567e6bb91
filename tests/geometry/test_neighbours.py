"""Neighbour lists against ASE's and against a new search at every step."""

from unittest.mock import Mock

import ase
import numpy as np
import pytest
from ase.neighborlist import neighbor_list
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsemd.errors import CalculationError
from sparsemd.geometry.neighbours import NeighbourList, find_pairs
from sparsemd.geometry.structure import Structure

BASES = [np.eye(3), np.diag([1, 1, -1]), np.array([[1, 0, 0], [7, 1, 0], [-12, 5, 1]])]


def scattered(seed, atoms, length):
    random = np.random.default_rng(seed)
    cell = length * (np.eye(3) + random.uniform(-0.25, 0.25, (3, 3)))
    return Structure(np.ones(atoms, int), random.uniform(0, 1, (atoms, 3)) @ cell, cell)


def in_order(first, second, vectors):
    return sorted(zip(first.tolist(), second.tolist(), *np.round(vectors, 5).T.tolist(), strict=True))


def pairs(found):
    first = np.repeat(found.centres, np.diff(found.starts).astype(int))
    return found.point[first], found.point[found.others], found.positions[found.others] - found.positions[first]


@settings(max_examples=40)
@given(st.integers(0, 999), st.integers(1, 20), st.floats(2.5, 12), st.floats(0.5, 7), st.integers(0, len(BASES)))
def test_pairs_are_those_of_ase_in_any_basis_and_from_any_image(seed, atoms, length, cutoff, basis):
    structure, periodic = scattered(seed, atoms, length), basis < len(BASES)
    plain = ase.Atoms(structure.numbers, structure.positions, cell=structure.cell, pbc=periodic)
    if periodic:
        far = np.random.default_rng(seed).integers(-500, 500, (atoms, 3)) @ structure.cell
        structure = Structure(structure.numbers, structure.positions + far, BASES[basis] @ structure.cell)
    else:
        structure = Structure(structure.numbers, structure.positions, None)
    found, expected = in_order(*find_pairs(structure, cutoff)), in_order(*neighbor_list("ijD", plain, cutoff))
    np.testing.assert_allclose(found, expected, atol=2e-5)


@pytest.mark.parametrize("length", [3.0, 14.0])
def test_half_lists_of_any_shares_hold_each_pair_once(length):
    structure = scattered(0, 30, length)
    shares = np.split(np.random.default_rng(0).permutation(30), [11, 11, 12])
    halves = [pairs(NeighbourList(5.0, share, half=True).at(structure)) for share in shares]
    first, second, vectors = (np.concatenate(part) for part in zip(*halves, strict=True))
    both = in_order(np.append(first, second), np.append(second, first), np.concatenate([vectors, -vectors]))
    assert both == in_order(*find_pairs(structure, 5.0))


def test_cutoffs_by_kind():
    structure, kinds, cutoffs = scattered(1, 40, 7.0), np.arange(40) % 2, np.array([[2.0, 3.0], [3.0, 4.0]])
    first, second, vectors = find_pairs(structure, 4.0)
    near = np.linalg.norm(vectors, axis=1) < cutoffs[kinds[first], kinds[second]]
    found = NeighbourList(cutoffs, np.arange(40), kinds=kinds).at(structure)
    assert in_order(*pairs(found)) == in_order(first[near], second[near], vectors[near])


@pytest.mark.parametrize("half", [False, True])
@pytest.mark.parametrize("basis", BASES)
def test_a_kept_list_is_exactly_a_new_one_while_atoms_and_cell_move(basis, half):
    start, random = scattered(2, 25, 4.5), np.random.default_rng(2)
    positions, cell, centres = start.positions, basis @ start.cell, np.arange(25)[::-2]
    kept, velocities = NeighbourList(5.0, centres, half), random.normal(0, 0.02, (25, 3))
    search = kept._search = Mock(wraps=kept._search)
    for _ in range(60):
        strain = np.eye(3) + np.array([[-0.003, 0.004, 0], [0, 0.001, 0], [0, 0, 0]])
        positions, cell = (positions + velocities) @ strain, cell @ strain
        structure = Structure(start.numbers, positions, cell)
        new = NeighbourList(5.0, centres, half).at(structure)
        for found, expected in zip(pairs(kept.at(structure)), pairs(new), strict=True):
            np.testing.assert_array_equal(found, expected)
    assert 2 < search.call_count < 20


def test_a_cluster_with_a_lost_atom():
    positions = np.array([[0, 0, 0], [1, 0, 0], [1e9, -1e9, 1e9]], float)
    first, second, _ = find_pairs(Structure(np.ones(3, int), positions, None), 3.0)
    assert (first.tolist(), second.tolist()) == ([0, 1], [1, 0])


def test_positions_that_are_no_longer_finite_stop_the_calculation():
    structure, kept = scattered(3, 5, 6.0), NeighbourList(3.0, np.arange(5))
    kept.at(structure)
    structure.positions[2, 1] = np.nan
    with pytest.raises(CalculationError, match="timestep"):
        kept.at(structure)
