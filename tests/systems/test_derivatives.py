"""Forces, virial and Jacobian against central differences, away from self-consistency."""

import numpy as np
import pytest

from tests.model.made_up import write_set
from tests.model.systems import SYSTEMS, deformed, system
from tests.samples import HOT, Electrons, charge_noise, reactive, relative_error, small_cell

SOLVERS = {"dense": {"solver": "dense"}, "sparse": {"solver": "sparse", "threshold": 1e-10}}
RESPONSE_LIMITS = {"dense": 1e-4, "sparse": 1e-3}
NAMES = ["gapped", "gapless", *SYSTEMS]  # the last have spin, shells, d orbitals and the third order
MATRIX_NAMES = ["gapped", "gapless", "dftb3-cluster", "shells-cluster"]


def electrons_of(name, solver, folder, **options):
    if name in SYSTEMS:
        atoms, settings = system(name, write_set(folder))
        settings["electronic_temperature"] = 3000
    else:
        atoms, settings = (small_cell(), {}) if name == "gapped" else (reactive(), HOT)
    return Electrons(atoms, scf_tolerance=0.03, **settings, **SOLVERS[solver], **options)


def assert_forces_and_virial(electrons, solution):
    rng, structure, step = np.random.default_rng(0), electrons.structure, 1e-4
    forces, virial = solution.forces()
    forces, virial = electrons.by_atom(forces), virial()
    assert solution.residual_max > 0.01

    def slope(move, strain):
        surfaces = (electrons.at(deformed(structure, h * move, h * strain)) for h in (step, -step))
        above, below = (surface.solve(solution.x, solution.chemical_potential).energy for surface in surfaces)
        return (above - below) / (2 * step)

    for _ in range(2):
        move = rng.normal(size=forces.shape) / len(forces) ** 0.5
        assert slope(move, 0) == pytest.approx(-np.vdot(forces, move), abs=1e-4)
    if structure.cell is not None:
        strain = rng.normal(size=(3, 3)) / 10
        assert slope(0, strain) == pytest.approx(np.vdot(virial, strain), abs=2e-4)


def residual_slope(electrons, solution, change, step=1e-4):
    above, below = (
        electrons.surface.solve(solution.x + h * change, solution.chemical_potential).residual for h in (step, -step)
    )
    return (above - below) / (2 * step)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", NAMES)
def test_charges_as_the_variable(name, solver, tmp_path):
    electrons = electrons_of(name, solver, tmp_path)
    start = electrons.converged()
    solution = electrons.surface.solve(start.x + charge_noise(start, 0.03), start.chemical_potential)
    change = charge_noise(start, 1.0, seed=1)
    expected = residual_slope(electrons, solution, change)
    assert relative_error(solution.apply_jacobian(change), expected) < RESPONSE_LIMITS[solver]
    assert_forces_and_virial(electrons, solution)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", MATRIX_NAMES)
def test_the_density_matrix_as_the_variable(name, solver, tmp_path):
    electrons = electrons_of(name, solver, tmp_path, dynamics="xl-matrix")
    start = electrons.converged()
    solution = electrons.surface.solve(0.8 * start.x + 0.2 * electrons.guess, start.chemical_potential)
    expected = residual_slope(electrons, solution, solution.residual)
    assert relative_error(solution.apply_jacobian(solution.residual), expected) < RESPONSE_LIMITS[solver]
    assert_forces_and_virial(electrons, solution)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_shadow_energy_is_off_at_second_order(solver):
    electrons = Electrons(small_cell(), **SOLVERS[solver])
    exact = electrons.converged()
    small, large = (
        exact.energy - electrons.surface.solve(exact.x + charge_noise(exact, size), np.nan).energy
        for size in (0.005, 0.01)
    )
    assert small > 0 and large / small == pytest.approx(4, rel=0.02)
