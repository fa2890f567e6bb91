"""Self-consistency with each mixer, and its failures."""

import logging

import numpy as np
import pytest
from ase.build import molecule

from sparsemd import CalculationError, SparseMD
from sparsemd.systems.charges import ChargeSolution
from tests.samples import HOT, Electrons, ground_state, reactive, small_cell, water
from tests.support import fault


@pytest.mark.parametrize(
    ("solver", "settings"), [("dense", {}), ("sparse", {}), ("dense", {"spin": True, "charge": 1})]
)
def test_the_mixers_agree_and_the_kernel_is_fastest(solver, settings):
    common = {"solver": solver, "threshold": 1e-9, "scf_tolerance": 1e-6, "scf_max_iterations": 500, **settings}
    kernel, diis, linear = (ground_state(molecule("CH3OH"), mixer=m, **common) for m in ("kernel", "diis", "linear"))
    for other in (diis, linear):
        assert other.energy == pytest.approx(kernel.energy, abs=1e-6)
        assert other.charges == pytest.approx(kernel.charges, abs=1e-5)
    assert kernel.scf_iterations < diis.scf_iterations < linear.scf_iterations


@pytest.mark.parametrize(("spin", "most"), [(False, 12), (True, 60)])
@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_the_reactive_mixture_converges_from_neutral_atoms(solver, spin, most):
    assert ground_state(reactive(), solver=solver, spin=spin, **HOT).scf_iterations <= most


@pytest.mark.parametrize("seed", range(4))
def test_disturbed_and_cold_mixtures_converge(seed):
    atoms = reactive()
    atoms.rattle(0.1, seed=seed)
    assert Electrons(atoms, solver="dense", electronic_temperature=300).converged().residual_max < 1e-6


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6, 1e-11])
def test_the_tolerance_is_met(tolerance):
    electrons = Electrons(small_cell(), solver="dense", scf_tolerance=tolerance)
    assert electrons.surface.solve(electrons.converged().x, np.nan).residual_max <= tolerance


@pytest.mark.parametrize("start", [None, [1, 1], [-0.2, -0.2]])
def test_oxygen_finds_its_triplet(start):
    atoms = molecule("O2")
    atoms.set_initial_magnetic_moments(start)
    assert ground_state(atoms, spin=True).magmoms == pytest.approx(np.sign(start or [1, 1]), abs=0.01)


def test_a_closed_shell_loses_its_starting_moments():
    result = ground_state(small_cell(), spin=True)
    assert abs(result.magmoms).max() < 1e-6
    assert result.energy == pytest.approx(ground_state(small_cell()).energy, abs=1e-8)


@pytest.mark.parametrize(
    ("settings", "cure"),
    [
        ({"scf_max_iterations": 3}, "scf_max_iterations"),
        ({"mixer": "linear", "mixing": 1.0, "scf_max_iterations": 30}, "Set mixer to kernel"),
        ({"solver": "sparse", "threshold": 1e-4, "scf_tolerance": 1e-12, "scf_max_iterations": 25}, "the threshold"),
    ],
)
def test_an_scf_that_cannot_converge_says_so(settings, cure):
    with pytest.raises(CalculationError, match=f"did not converge.*{cure}"):
        ground_state(reactive(), **HOT, **settings)


def test_a_stall_is_not_convergence():
    """At this threshold tiles come and go between iterations, so a residual of 1e-9 e is out of reach."""
    with pytest.raises(CalculationError, match=r"after [1-5]\d density matrices.*Truncation keeps it"):
        ground_state(reactive(), solver="sparse", threshold=1e-3, scf_tolerance=1e-9, **HOT)


@pytest.mark.parametrize("threshold", [1e-2, 3e-3])
def test_the_default_tolerance_never_gives_way(threshold):
    electrons = Electrons(reactive().repeat(2), solver="sparse", threshold=threshold, **HOT)
    assert electrons.converged().residual_max <= 5 * threshold


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_a_long_box_without_a_gap_falls_steadily_in_few_responses(solver, caplog, monkeypatch):
    """Charge sloshes along the box, which an unpreconditioned solve pays for with tens of responses an iteration."""
    responses, apply = [], ChargeSolution.apply_jacobian
    monkeypatch.setattr(ChargeSolution, "apply_jacobian", lambda *given: responses.append(1) or apply(*given))
    with caplog.at_level(logging.INFO, "sparsemd"):
        result = ground_state(reactive().repeat((4, 1, 1)), solver=solver, scf_tolerance=1e-4, **HOT)
    residuals = [float(line.split()[3]) for line in caplog.messages if line.startswith("SCF")]
    assert len(residuals) == result.scf_iterations <= 9 and len(responses) <= 3 * len(residuals)
    assert residuals == sorted(residuals, reverse=True)


def test_the_coulomb_sums_of_an_iteration_do_not_grow_with_the_box(monkeypatch):
    sums, potential = [], ChargeSolution.site_potential
    monkeypatch.setattr(ChargeSolution, "site_potential", lambda *given: sums.append(1) or potential(*given))

    def sums_per_iteration(copies):
        atoms = reactive().repeat((copies, 1, 1))
        atoms.rattle(0.02, seed=1)
        sums.clear()
        iterations = ground_state(atoms, solver="sparse", threshold=1e-4, **HOT).scf_iterations
        return len(sums) / iterations

    assert sums_per_iteration(18) < 1.3 * sums_per_iteration(3)


def test_a_gapped_liquid_takes_few_iterations():
    assert ground_state(water().repeat((2, 1, 1)), solver="sparse").scf_iterations <= 6


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_a_stretched_bond_finds_opposed_moments(solver):
    result = ground_state(fault("stretched-nitromethane"), spin=True, electronic_temperature=300, solver=solver)
    assert result.energy == pytest.approx(-33.018, abs=1e-3)
    assert result.magmoms[[0, 2, 3, 4]].sum() == pytest.approx(-result.magmoms[[1, 5, 6]].sum(), abs=1e-3)


def test_given_moments_are_kept_where_they_are_stable():
    atoms = fault("stretched-nitromethane")
    atoms.set_initial_magnetic_moments([1, 1, 0, 0, 0, 0, 0])
    result = ground_state(atoms, spin=True, electronic_temperature=300)
    assert result.magmoms.sum() > 1.9 and result.energy == pytest.approx(-32.892, abs=1e-3)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_a_bond_that_stretches_between_calls_leaves_zero_moment(solver):
    atoms = molecule("H2")
    atoms.calc = SparseMD(spin=True, solver=solver, threads=1)
    assert abs(atoms.get_magnetic_moments()).max() < 1e-3
    atoms.set_distance(0, 1, 3.0)
    assert atoms.get_magnetic_moments() == pytest.approx([1, -1], abs=0.03)
