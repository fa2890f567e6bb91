"""The kernel and its preconditioners, against the inverse of the full Jacobian of a gapless mixture."""

import functools

import numpy as np
import pytest

from sparsemd import InputError
from sparsemd.consistency.kernel import Kernel, KernelOptions
from sparsemd.dynamics.setup import options_of
from sparsemd.geometry.checks import checked_structure
from sparsemd.ledger import Ledger
from sparsemd.settings import Settings
from tests.samples import HOT, Electrons, charge_noise, long_mixture, reactive, relative_error, solved_on, water, whole


@functools.cache
def mixture(solver="dense", spin=False, length=1):
    """The surface, and a solution with a small residual."""
    atoms = reactive().repeat((length, 1, 1))
    start = Electrons(atoms, solver="dense", spin=spin, scf_tolerance=3e-3, **HOT).converged()
    surface = Electrons(atoms, solver=solver, spin=spin, threshold=1e-6, **HOT).surface
    return surface, solved_on(surface, start, 0.003, start.chemical_potential)


def units(solution):
    return map(solution.x.like, np.eye(len(solution.x.local)))


@functools.cache
def exact_inverse(spin=False):
    _, solution = mixture(spin=spin)
    return np.linalg.inv(np.transpose([solution.apply_jacobian(unit).local for unit in units(solution)]))


def steps(surface, solution, count=1, state=None, **settings):
    """The kernel's result and the number of builds so far, at each of `count` steps on one solution; and its state."""
    ledger, builds, history = Ledger(), 0, []
    kernel = Kernel(options_of(KernelOptions, Settings(**settings)), len(solution.charges.local), ledger)
    state = state or kernel.initial(solution)
    for step in range(1, count + 1):
        result, state = kernel.apply(solution, state, step)
        builds += ledger.take().get("preconditioner_builds", 0)
        history.append((result, builds))
    return history, state


def action(surface, solution, **settings):
    return steps(surface, solution, **settings)[0][0][0]


def matrix_of(solution, **settings):
    preconditioner = steps(solution.surface, solution, **settings)[1].preconditioner
    return np.transpose([preconditioner.apply(unit).local for unit in units(solution)])


@pytest.mark.parametrize(("solver", "spin"), [("dense", False), ("dense", True), ("sparse", False)])
def test_preconditioners_save_dimensions_and_keep_the_answer(solver, spin):
    surface, solution = mixture(solver, spin)
    dimensions = {}
    for name in ("none", "exact", "local"):
        result = action(surface, solution, preconditioner=name, kernel_tolerance=0.01, kernel_max_rank=40)
        found, residual = whole(surface, result.vector), whole(surface, solution.residual)
        if name == "none":  # it then bounds the miss in f, which a soft mode can magnify in K f
            assert relative_error(np.linalg.solve(exact_inverse(spin), found), residual) < 0.03
        else:
            assert relative_error(found, exact_inverse(spin) @ residual) < (0.1 if solver == "sparse" else 0.03)
        assert abs(found[:49].sum()) < 1e-12
        dimensions[name] = result.dimension
    assert max(dimensions["exact"], dimensions["local"]) <= 0.6 * dimensions["none"]


def test_the_exact_preconditioner_without_truncation_is_the_inverse():
    found = matrix_of(mixture()[1], preconditioner="exact", preconditioner_threshold=0)
    assert found == pytest.approx(exact_inverse(), abs=1e-9)


@pytest.mark.parametrize("name", ["exact", "local"])
@pytest.mark.parametrize("way", ["rank-one", "rescale"])
def test_columns_sum_to_minus_one(name, way):
    found = matrix_of(mixture()[1], preconditioner=name, preconditioner_renormalisation=way)
    assert found.sum(axis=0) == pytest.approx(-1, abs=1e-10)


def test_both_renormalisations_follow_their_formulas():
    cut = np.where((abs(exact_inverse()) > 0.005) | np.eye(49, dtype=bool), exact_inverse(), 0)
    settings, sums = {"preconditioner": "exact", "preconditioner_threshold": 0.005}, cut.sum(axis=0)
    assert matrix_of(mixture()[1], **settings) == pytest.approx(cut + (-1 - sums) / 49, abs=1e-9)
    rescaled = matrix_of(mixture()[1], preconditioner_renormalisation="rescale", **settings)
    assert rescaled[:, sums < 0] == pytest.approx((cut / -sums)[:, sums < 0], abs=1e-9)


def test_the_local_preconditioner_does_not_grow_with_the_box():
    runs = [steps(*mixture(length=length), preconditioner="local") for length in (2, 4)]
    small, large = (state.preconditioner.row_entries for _, state in runs)
    assert large < min(60, 1.15 * small)
    assert all(history[0][0].dimension <= 3 for history, _ in runs)


def test_a_long_box_takes_no_more_dimensions_than_a_short_one():
    """The Jacobian magnifies its longest waves of charge a hundredfold. To first order, K f is the way to the SCF."""
    atoms = long_mixture(24)
    electrons = Electrons(atoms, solver="sparse", scf_tolerance=2e-5, **HOT)
    start = electrons.converged()
    atoms.rattle(1e-4, seed=2)
    electrons.surface = surface = electrons.at(checked_structure(atoms))
    electrons.guess = start.x
    solution = surface.solve(start.x, start.chemical_potential)
    result, way = action(surface, solution), start.x - electrons.converged().x
    assert result.dimension <= 3 and relative_error(result.vector.local, way.local) < 0.1


def test_constant_and_scaled_delta_kernels():
    surface, solution = mixture()
    history, _ = steps(surface, solution, 4, kernel="constant", kernel_scale=0.3, kernel_switch_step=2)
    assert [builds for _, builds in history] == [0, 0, 1, 1]
    assert history[1][0].vector.local == pytest.approx(-0.3 * solution.residual.local)
    assert history[2][0].vector.local == pytest.approx(exact_inverse() @ solution.residual.local, abs=1e-10)
    assert action(surface, solution, kernel="scaled-delta").vector.local == pytest.approx(
        -0.5 * solution.residual.local
    )


@pytest.mark.parametrize(("rule", "rebuilds"), [("never", 0), ("rank-2", 1), ("adaptive", 1)])
def test_a_stale_preconditioner_is_rebuilt_by_the_rule(rule, rebuilds):
    surface, solution = mixture()
    settings = {"preconditioner": "exact", "preconditioner_threshold": 0, "preconditioner_update": rule}
    history, state = steps(surface, solution, 60, **settings)
    assert history[-1][1] == 1  # a good one is kept

    atoms = reactive()
    atoms.rattle(0.25, seed=1)
    other = Electrons(atoms, solver="dense", scf_tolerance=1e-3, **HOT)
    start = other.converged()
    moved = other.surface.solve(start.x + charge_noise(start, 0.003), np.nan)
    history, _ = steps(other.surface, moved, 60, state, **settings)
    assert history[0][0].dimension > 2 and history[-1][1] == rebuilds
    assert history[-1][0].dimension == (1 if rebuilds else history[0][0].dimension)
    assert history[1][1] == (rule == "rank-2")  # the cost model waits until a build pays


def test_auto_builds_only_where_it_helps():
    electrons = Electrons(water(), solver="dense")
    start = electrons.converged()
    history, _ = steps(electrons.surface, electrons.surface.solve(start.x + charge_noise(start, 0.003), np.nan), 40)
    assert history[-1][1] == 0 and history[-1][0].dimension <= 2
    history, _ = steps(*mixture(), 40)
    assert history[-1][1] == 1 and history[-1][0].dimension < history[0][0].dimension


def test_the_exact_jacobian_is_refused_for_a_large_box():
    with pytest.raises(InputError, match="limited to 5,000 atoms"):
        Kernel(options_of(KernelOptions, Settings(preconditioner="exact")), 5001, Ledger())
