"""What the Fermi expansion gets without eigenvalues, against diagonalisation."""

import functools

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import graphene, molecule

from sparsemd.systems.bonds import merged_bonds
from sparsemd.units import BOLTZMANN
from tests.samples import (
    HOT,
    Electrons,
    charge_noise,
    forces_of,
    ground_state,
    reactive,
    relative_error,
    small_cell,
    solved_on,
    water,
    whole,
)
from tests.support import EXAMPLES, fault

RESPONSE_LIMIT = 0.05  # half of what the kernel is solved to
SYSTEMS = {"gapped": (water, {}), "gapless": (reactive, HOT), "spin": (reactive, {**HOT, "spin": True, "charge": 1})}


@functools.cache
def both_solvers(name, threshold):
    """The dense and the sparse solution, near self-consistency but not at it."""
    atoms, settings = SYSTEMS[name]
    dense = Electrons(atoms(), solver="dense", scf_tolerance=1e-3, **settings)
    start = dense.converged()
    sparse = Electrons(atoms(), solver="sparse", threshold=threshold, **settings)
    return solved_on(dense.surface, start, 0.01), solved_on(sparse.surface, start, 0.01)


@pytest.mark.parametrize("name", SYSTEMS)
def test_one_density_matrix(name):
    dense, sparse = both_solvers(name, 1e-6)
    atoms = len(dense.charges.local)
    assert sparse.energy / atoms == pytest.approx(dense.energy / atoms, abs=5e-5)
    assert sparse.entropy_term / atoms == pytest.approx(dense.entropy_term / atoms, abs=5e-6)
    assert whole(sparse.surface, sparse.residual) == pytest.approx(dense.residual.local, abs=1e-4)
    assert forces_of(sparse) == pytest.approx(forces_of(dense), abs=1e-3)
    assert name == "gapped" or dense.entropy_term > 0.1
    assert name == "gapped" or sparse.chemical_potential == pytest.approx(dense.chemical_potential, abs=1e-3)


@pytest.mark.parametrize("name", SYSTEMS)
def test_gap_estimate(name):
    dense, sparse = both_solvers(name, 1e-5)
    assert np.isnan(sparse.gap(estimate=False))
    assert sparse.gap(estimate=True) == pytest.approx(dense.gap(estimate=False), rel=0.05, abs=0.02)


@pytest.mark.parametrize("name", SYSTEMS)
def test_bonds_and_response_at_the_default_threshold(name):
    dense, sparse = both_solvers(name, 1e-5)
    lists = (merged_bonds([one.bond_orders()]) for one in (dense, sparse))
    expected, found = (dict(zip(map(tuple, pairs), orders, strict=True)) for pairs, orders in lists)
    assert len(expected) > 30
    assert max(abs(found.get(pair, 0.1) - expected.get(pair, 0.1)) for pair in expected | found) < 0.02

    for size in (1e-9, 1.0):  # a small change must not be lost to the threshold
        found, expected = (
            whole(one.surface, one.apply_jacobian(charge_noise(one, size, 1))) for one in (sparse, dense)
        )
        assert relative_error(found, expected) < RESPONSE_LIMIT


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize(("name", "order"), [("H2", 1), ("N2", 3)])
def test_bond_orders_are_those_of_the_textbook(name, order, solver):
    pairs, orders = Electrons(molecule(name), solver=solver).converged().bond_orders()
    assert pairs.tolist() == [[0, 1]] and orders[0] == pytest.approx(order, abs=0.01)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize(("symbol", "states", "share"), [("H", 2, 1 / 2), ("C", 6, 1 / 3), ("O", 6, 2 / 3)])
def test_entropy_of_an_open_shell(symbol, states, share, solver):
    entropy = -states * (share * np.log(share) + (1 - share) * np.log(1 - share))
    result = ground_state(Atoms(symbol), solver=solver, threshold=1e-7)
    assert result.entropy_term == pytest.approx(BOLTZMANN * 1000 * entropy, abs=1e-5)


def test_the_error_follows_the_threshold():
    exact = ground_state(reactive(), solver="dense", ewald_accuracy=1e-9, scf_tolerance=1e-11, **HOT).forces
    for threshold in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9):
        found = ground_state(reactive(), solver="sparse", threshold=threshold, **HOT).forces
        assert abs(found - exact).max() < 150 * threshold, threshold


STRETCHED_H2 = Atoms("H2", [[0, 0, 0], [0, 0, 6]])
HARD_CASES = {
    "H atom": (Atoms("H"), {}),
    "H atom with spin": (Atoms("H"), {"spin": True}),
    "N atom with spin": (Atoms("N"), {"spin": True}),
    "H anion, every state full": (Atoms("H"), {"charge": -1}),
    "O dianion, every state full": (Atoms("O"), {"charge": -2}),
    "hardly an electron": (molecule("H2"), {"charge": 1.99}),
    "H2": (molecule("H2"), {}),
    "H2 cation": (molecule("H2"), {"charge": 1}),
    "H2 torn apart": (STRETCHED_H2, {}),
    "H chain": (Atoms("H", cell=[1.0, 6, 6], pbc=True).repeat((12, 1, 1)), {}),
    "OH radical": (molecule("OH"), {}),
    "OH anion": (molecule("OH"), {"charge": -1}),
    "O2 without spin": (molecule("O2"), {}),
    "fractional charge": (small_cell(), {"charge": 0.3}),
    "slight charge": (small_cell(), {"charge": -0.002}),
    "odd electrons in a cell": (small_cell(), {"charge": -1}),
    "cold": (small_cell(), {"electronic_temperature": 10}),
    "coldest": (molecule("H2O"), {"electronic_temperature": 1}),
    "cold radical": (molecule("NO2"), {"electronic_temperature": 50}),
    "cold CH3": (fault("CH3"), {"electronic_temperature": 50}),
    "cold CH3 with spin": (fault("CH3"), {"electronic_temperature": 50, "spin": True}),
    "cold degenerate levels": (molecule("OH"), {"electronic_temperature": 50}),
    "cold cation": (small_cell(), {"electronic_temperature": 50, "charge": 1}),
    "cold mixture": (reactive(), {"electronic_temperature": 50}),
    "hot": (small_cell(), {"electronic_temperature": 30_000}),
    "hottest": (molecule("H2O"), {"electronic_temperature": 100_000}),
    "many levels": (small_cell(), {"expansion_levels": 12}),
    "too few levels": (small_cell(), {"expansion_levels": 1}),
}


@pytest.mark.parametrize(("threshold", "limit"), [(0, 2e-5), (1e-5, 2e-3)])
@pytest.mark.parametrize("name", HARD_CASES)
def test_hard_cases_for_the_chemical_potential(name, threshold, limit):
    atoms, settings = HARD_CASES[name]
    dense = ground_state(atoms, solver="dense", **settings)
    sparse = ground_state(atoms, solver="sparse", threshold=threshold, **settings)
    assert sparse.charges.sum() == pytest.approx(settings.get("charge", 0), abs=6 * threshold + 1e-11)  # 3τ states
    assert sparse.energy == pytest.approx(dense.energy, abs=limit)
    assert sparse.forces == pytest.approx(dense.forces, abs=limit, rel=limit / 20)
    assert sparse.charges == pytest.approx(dense.charges, abs=limit / 5)
    assert dense.magmoms is None or sparse.magmoms == pytest.approx(dense.magmoms, abs=limit / 5)


@pytest.mark.parametrize("guess", [-40.0, -3.0, 25.0])
@pytest.mark.parametrize("charge", [0, 1])
def test_a_poor_guess_of_the_chemical_potential_costs_no_accuracy(guess, charge):
    dense, sparse = (Electrons(small_cell(), solver=one, threshold=1e-8, charge=charge) for one in ("dense", "sparse"))
    expected = dense.converged()
    found = solved_on(sparse.surface, expected, mu=guess)
    assert found.residual_max < 2e-5 and found.energy == pytest.approx(expected.energy, abs=1e-4)


@pytest.mark.parametrize("miss", [0.007, -0.025])
def test_a_near_guess_of_the_chemical_potential_costs_no_accuracy_without_a_gap(miss):
    """The occupations are then shifted by a Y that is formed only roughly."""
    atoms = ase.io.read(EXAMPLES / "nitromethane-7-hot.xyz").repeat(2)
    electrons = Electrons(atoms, solver="sparse", threshold=1e-5, **HOT)
    start = electrons.converged()
    right, shifted = (forces_of(electrons.surface.solve(start.x, start.chemical_potential + by)) for by in (0, miss))
    assert shifted == pytest.approx(right, abs=1e-3)


def test_an_earlier_geometry_leaves_no_trace():
    """Forces that remember the path do work, which shows as drift."""
    atoms = water()
    electrons = Electrons(atoms, solver="sparse", threshold=1e-6)
    guess = electrons.surface.solve(electrons.guess, np.nan).chemical_potential
    before = electrons.at(electrons.structure).solve(electrons.guess, guess)  # now that it knows of the gap
    atoms.positions = np.roll(atoms.positions, 15, axis=0)  # the molecules change places
    fresh = Electrons(atoms, solver="dense")
    visit = electrons.at(fresh.structure).solve(electrons.guess, before.chemical_potential)
    assert forces_of(visit) == pytest.approx(forces_of(fresh.surface.solve(fresh.guess, np.nan)), abs=1e-3)
    back = electrons.at(electrons.structure).solve(electrons.guess, guess)
    np.testing.assert_array_equal(forces_of(back), forces_of(before))


def test_the_energy_does_not_jump_when_the_gap_stops_ending_the_expansion(monkeypatch):
    electrons = Electrons(water(), solver="sparse")
    closed = electrons.converged()
    monkeypatch.setattr("sparsemd.electrons.expansion.closed", lambda *_: None)
    for _ in range(2):  # unexpected, and then expected
        unclosed = electrons.surface.solve(closed.x, closed.chemical_potential)
        assert unclosed.energy / 96 == pytest.approx(closed.energy / 96, abs=1e-5)


def test_rows_and_energy_per_atom_do_not_grow_with_the_box():
    small, large = (Electrons(water().repeat((length, 1, 1)), solver="sparse").converged() for length in (4, 8))
    assert large.row_entries < 1.15 * small.row_entries
    assert large.energy / 768 == pytest.approx(small.energy / 384, abs=2e-5)


def test_a_sheet_in_which_all_rows_have_a_large_residual_is_refined_again():
    """The rough errors of graphene add up in every row, though no row stands out."""
    atoms = graphene(vacuum=8, size=(13, 13, 1))
    atoms.pbc = True
    dense, sparse = Electrons(atoms, solver="dense"), Electrons(atoms, solver="sparse", threshold=1e-5)
    exact = dense.surface.solve(dense.guess, np.nan)
    forces = forces_of(sparse.surface.solve(sparse.guess, exact.chemical_potential))
    assert forces == pytest.approx(forces_of(exact), abs=2e-3)
