"""The library under MPI, and without it."""

import os

import pytest

from tests.support import ROOT, python


@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_operations_on_several_ranks(ranks):
    done = python("-m", "mpi4py", "-m", "tests.ellpack.ranks", ranks=ranks, cwd=ROOT)  # an error ends all ranks
    assert done.returncode == 0, done.stderr
    assert done.stdout.strip() == f"passed on {ranks} ranks"


def test_one_rank_needs_neither_mpi_nor_sparsemd():
    script = (
        "import sys; sys.modules['mpi4py'] = sys.modules['sparsemd'] = None; import ellpack;"
        "a = ellpack.from_dense([[1, 2], [3, 4]]); print((a @ a).trace())"
    )
    done = python("-c", script)
    assert done.stdout.strip() == "29.0", done.stderr


def test_a_launcher_of_another_mpi_is_noticed():
    done = python("-c", "import ellpack; ellpack.world()", env={**os.environ, "OMPI_COMM_WORLD_SIZE": "2"})
    assert done.returncode != 0 and "Use the mpirun of the MPI library" in done.stderr
