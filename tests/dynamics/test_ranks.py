"""One, two and three ranks agree, from the first SCF on, and resume each other's runs."""

import pickle
from dataclasses import replace

import pytest

from tests.dynamics.ranks import CASES, simulate
from tests.dynamics.runs import assert_identical, column, resumed
from tests.support import ROOT, python


@pytest.fixture(scope="module")
def one_rank():
    return {name: simulate(name) for name in CASES}


def assert_agree(found, expected, name):
    for quantity in ("conserved_energy", "potential_energy", "pressure", "gap"):
        assert column(found, quantity) == pytest.approx(column(expected, quantity), abs=5e-4, nan_ok=True), name
    for one, other in zip(found, expected, strict=True):
        for quantity, value in vars(other.frame).items() if other.frame else ():
            limit = {"positions": 1e-6, "forces": 2e-4, "bond_orders": 2e-3}.get(quantity, 2e-5)
            assert getattr(one.frame, quantity) == pytest.approx(value, abs=limit), f"{name}: {quantity}"


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree(ranks, one_rank, tmp_path):
    (tmp_path / "one-rank").write_bytes(pickle.dumps(one_rank))
    done = python("-m", "mpi4py", "-m", "tests.dynamics.ranks", tmp_path, ranks=ranks, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    first, *others = (pickle.loads((tmp_path / str(rank)).read_bytes()) for rank in range(ranks))
    for name, (settings, expected) in one_rank.items():
        steps, taken_over = first[name]
        for other in others:
            assert_identical(other[name][0], [replace(step, frame=None) for step in steps])
        assert_agree(steps, expected, name)
        assert_agree(taken_over, expected[3:], name)
        assert_agree(resumed(settings, steps[2]), expected[3:], name)
    assert column(first["water"][0], "bytes_sent").all()
    assert column(first["patches"][0], "patches").any()
