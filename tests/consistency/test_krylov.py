"""The Krylov solve against dense linear algebra."""

from dataclasses import replace

import numpy as np
import pytest

from ellpack import Communicator, Vector
from sparsemd import CalculationError
from sparsemd.consistency import krylov
from tests.samples import relative_error


def solve(jacobian, residual, tolerance, dimensions, precondition=None, flexible=None):
    """With arrays for vectors."""

    def wrapped(operator):
        return operator and (lambda x: x.like(operator(x.local)))

    given = Vector(residual, Communicator())
    result = krylov.solve(wrapped(jacobian), given, tolerance, dimensions, wrapped(precondition), wrapped(flexible))
    return replace(result, vector=result.vector.local)


def problem(size, seed=0):
    rng = np.random.default_rng(seed)
    return 0.7 * rng.normal(size=(size, size)) / size**0.5 - np.eye(size), rng.normal(size=size)


@pytest.mark.parametrize("size", [1, 2, 7, 40])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e6])
def test_full_dimension_is_the_exact_solution(size, scale):
    jacobian, residual = problem(size)
    result = solve(jacobian.dot, scale * residual, 0, 60)
    assert result.dimension <= size + 1 or result.errors[size - 1] < 1e-9
    assert relative_error(result.vector / scale, np.linalg.solve(jacobian, residual)) < 1e-9


@pytest.mark.parametrize("dimension", [1, 2, 5])
def test_each_dimension_is_the_least_squares_solution_in_its_space(dimension):
    jacobian, residual = problem(30)
    kernel = np.linalg.inv(jacobian + 0.4 * problem(30, seed=1)[0])
    matrix, target = kernel @ jacobian, kernel @ residual
    space = np.transpose([np.linalg.matrix_power(matrix, power) @ target for power in range(dimension)])
    expected = space @ np.linalg.lstsq(matrix @ space, target, rcond=None)[0]
    result = solve(jacobian.dot, residual, 0, dimension, kernel.dot)
    assert result.dimension == dimension and relative_error(result.vector, expected) < 1e-8
    assert result.error == pytest.approx(relative_error(matrix @ expected, target))


@pytest.mark.parametrize("tolerance", [0.3, 0.1, 1e-3])
def test_it_stops_at_the_first_dimension_that_is_enough(tolerance):
    (jacobian, residual), calls = problem(50), []
    result = solve(lambda x: calls.append(x) or jacobian @ x, residual, tolerance, 50)
    assert result.errors[-1] <= tolerance < result.errors[-2] and len(calls) == result.dimension
    assert relative_error(jacobian @ result.vector, residual) <= tolerance


def test_the_inverse_as_preconditioner_takes_one_dimension():
    jacobian, residual = problem(20)
    result = solve(jacobian.dot, residual, 1e-8, 20, np.linalg.inv(jacobian).dot)
    assert result.dimension == 1 and relative_error(jacobian @ result.vector, residual) < 1e-10


@pytest.mark.parametrize("spread", [1e2, 1e4, 1e6])
def test_the_error_is_told_truly_in_a_large_ill_conditioned_space(spread):
    jacobian, residual = problem(80)
    jacobian *= np.geomspace(1, spread, 80)
    for tolerance in (0.1, 1e-3, 1e-7):
        result = solve(jacobian.dot, residual, tolerance, 90)
        assert relative_error(jacobian @ result.vector, residual) == pytest.approx(result.error, rel=0.01, abs=1e-8)
        assert result.error <= tolerance


def test_no_residual_takes_no_dimension():
    result = solve(problem(5)[0].dot, np.zeros(5), 0.1, 5)
    assert result.dimension == 0 and not result.vector.any()


def test_matrices_serve_as_vectors():
    jacobian, residual = problem(16)
    result = solve(lambda x: (jacobian @ x.ravel()).reshape(4, 4), residual.reshape(4, 4), 1e-10, 16)
    assert relative_error(result.vector.ravel(), np.linalg.solve(jacobian, residual)) < 1e-8


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("where", ["jacobian", "residual"])
def test_what_is_not_finite_is_an_error(where, bad):
    jacobian, residual = problem(6)
    (jacobian if where == "jacobian" else residual).flat[3] = bad
    with np.errstate(invalid="ignore"), pytest.raises(CalculationError, match="not finite"):
        solve(jacobian.dot, residual, 0.1, 6)


def test_one_entry_is_not_lost_among_a_million():
    diagonal, residual = -np.ones(10**6), np.random.default_rng(0).uniform(-1, 1, 10**6)
    diagonal[5], residual[5] = -30.0, 1.0
    result = solve(lambda x: diagonal * x, residual, 0.1, 12)
    assert result.vector[5] == pytest.approx(-1 / 30, rel=0.3)


@pytest.mark.parametrize("seed", range(5))
def test_a_flexible_preconditioner_may_change_from_call_to_call(seed):
    (jacobian, residual), rng = problem(30, seed), np.random.default_rng(seed)
    jacobian *= np.geomspace(1, 1e3, 30)

    def roughly(vector):
        return np.linalg.solve(jacobian, vector * rng.uniform(0.9, 1.1, 30))

    result = solve(jacobian.dot, residual, 1e-6, 30, flexible=roughly)
    assert result.dimension <= 6 and relative_error(jacobian @ result.vector, residual) <= 1e-6
