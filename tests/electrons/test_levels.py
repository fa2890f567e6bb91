"""The levels as scalar functions, their inverses, and where in a box they are taken."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ellpack
from sparsemd.electrons.inverse import rough_inverse
from sparsemd.electrons.level import Level
from sparsemd.electrons.schedule import levels_needed, places
from sparsemd.electrons.soft import SoftStates
from sparsemd.electrons.thresholds import Thresholds
from tests.samples import HOT, Electrons, charge_noise, reactive, relative_error, water


@settings(max_examples=100)
@given(st.floats(1, 400), st.floats(-4, 0.9), st.floats(-11, -3))
def test_the_levels_compose_to_tanh(reach, log_energy, log_tolerance):
    thermal_energy, tolerance = 10**log_energy, 10**log_tolerance
    levels, farthest = levels_needed(reach, thermal_energy, tolerance, 0), reach / thermal_energy / 2
    x = np.append(np.linspace(0, min(farthest, 30), 2000), np.linspace(0, farthest, 2000))
    w = x / 3 ** (levels - 1)
    for place in places(farthest, levels, levels):
        assert w.max() <= 1.001 * place.largest
        w = place.step(w)
    assert abs(w - np.tanh(x)).max() < tolerance


@pytest.mark.parametrize("goal", [3e-3, 1e-3, 1e-8])
@pytest.mark.parametrize(("kappa", "largest"), [(0.75, 1.0), (0.27, 3.0), (0.26, 30.0)])
def test_the_rough_inverse_reaches_its_goal(kappa, largest, goal):
    vectors = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 60)))[0]
    y = (vectors * (1 - np.linspace(0, largest, 60) ** 2)) @ vectors.T
    inverse = rough_inverse(ellpack.from_dense((y + y.T) / 2), kappa, largest, (0.0, 0.0), goal).to_dense()
    assert np.linalg.norm(inverse @ (np.eye(60) - kappa * y) - np.eye(60), 2) <= goal


def test_a_radical_takes_its_further_levels_on_its_own(monkeypatch):
    """In the cold it needs several more than the liquid around it."""
    atoms = water().repeat((3, 2, 1))
    atoms.numbers[int(np.flatnonzero(atoms.numbers == 8)[0])] = 7  # NH₂
    electrons = Electrons(atoms, solver="sparse", electronic_temperature=100)
    start = electrons.converged()

    take, work = Level.take, []

    def counted(level):
        before, result = ellpack.world().tile_products, take(level)
        work.append(ellpack.world().tile_products - before)
        return result

    def solved():
        solution = electrons.surface.solve(start.x, start.chemical_potential)
        return work[-1], solution

    monkeypatch.setattr(Level, "take", counted)
    local_work, local = solved()
    monkeypatch.setattr(Level, "unconverged", lambda _: None)
    whole_work, whole = solved()
    assert local_work < 0.5 * whole_work  # in the last level
    assert local.forces()[0].local == pytest.approx(whole.forces()[0].local, abs=1e-3)
    assert local.energy / len(atoms) == pytest.approx(whole.energy / len(atoms), abs=2e-5)
    change = charge_noise(whole, 1.0)
    assert relative_error(local.apply_jacobian(change), whole.apply_jacobian(change)) < 0.03


@pytest.mark.parametrize(("atoms", "given", "levels"), [(water, {}, (1, 2)), (reactive, HOT, (4,))])
def test_the_levels_that_the_manual_states(atoms, given, levels):
    (expansion,) = Electrons(atoms(), solver="sparse", **given).converged().density._expansions
    assert expansion.taken in levels


@pytest.mark.parametrize(("threshold", "limit"), [(2e-6, 1.4e-5), (1e-9, 3e-7)])
def test_the_entropy_of_each_state_is_fitted_as_the_manual_states(threshold, limit):
    x = np.linspace(0, 15, 400)  # β (ε − μ)/2
    early = np.cosh(x / 3) ** -2.0
    y, inverse = (ellpack.from_dense(np.diag(one)) for one in (early, 1 / (1 - 0.75 * early)))
    fitted = SoftStates(y, inverse, y, 1.0, Thresholds(threshold)).entropy().local
    occupations = 1 / (1 + np.exp(2 * x))
    exact = -occupations * np.log(occupations) - (1 - occupations) * np.log1p(-occupations)
    assert fitted == pytest.approx(exact, abs=limit)
