"""Self-consistency with each mixer, and its failures."""

import numpy as np
import pytest
from ase.build import molecule

from sparsemd import CalculationError
from tests.samples import HOT, Electrons, ground_state, reactive, small_cell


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


@pytest.mark.parametrize(("spin", "most"), [(False, 20), (True, 80)])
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
