"""Run on several ranks: the checks of every operation, and what only shows between ranks."""

import itertools

import numpy as np
import pytest
import scipy.sparse

import ellpack
from tests.ellpack.properties import CHECKS, SHAPES, Trial


def operations():
    """The smaller sizes have fewer tile rows than there are ranks."""
    sizes = [(0, 5, 1), (1, 1, 1), (9, 16, 3), (50, 3, 70), (131, 97, 120), (64, 64, 64), (100, 100, 100)]
    for seed, (check, size) in enumerate(itertools.product(CHECKS, sizes)):
        dtype = (np.float32, np.float64)[seed % 2]
        check(Trial(size, dtype, SHAPES[seed % 5], seed, uneven=seed % 3 > 0))


def collectives(comm):
    assert comm.sum(comm.rank + 1) == comm.size * (comm.size + 1) // 2
    assert comm.max(np.array([comm.rank, -comm.rank])).tolist() == [comm.size - 1, 0]
    assert comm.broadcast({"from": comm.rank}) == {"from": 0}
    assert comm.allgather(comm.rank) == list(range(comm.size))


def shares_follow_the_work(comm):
    work = np.linspace(0, 1, 200) ** 3
    partition = ellpack.Partition(1597, work=work)
    rows = comm.allgather(np.arange(1597)[partition.local])
    assert np.array_equal(np.concatenate(rows), np.arange(1597))
    assert abs(work[partition.first : partition.last].sum() - work.sum() / comm.size) <= work.max()
    with pytest.raises(ValueError, match="same partition"):
        ellpack.identity(partition) + ellpack.identity(ellpack.Partition(1597))


def only_needed_rows_travel(comm):
    def traffic(size, outer=0.0, threshold=0.0):
        band = scipy.sparse.diags([1.0, 2.0, 3.0], [-3, 0, 3], (size, size))
        band += scipy.sparse.diags([outer], [size // 2], (size, size))
        matrix = ellpack.from_scipy(band)
        matrix.multiply(matrix, threshold=threshold)  # finds the partners, and makes room
        before, collectives = (comm.bytes_sent, comm.messages_sent), comm.collectives
        square = matrix.multiply(matrix, threshold=threshold)
        assert comm.collectives == collectives
        sent = comm.max(np.array([comm.bytes_sent, comm.messages_sent]) - before)
        assert abs(square.to_scipy() - band @ band).max() <= threshold
        return sent

    small, large = traffic(480), traffic(9600)
    assert small.tolist() == large.tolist()
    assert 0 < large[0] < 2 * 3 * 600 and large[1] <= 2  # to each neighbour a row of three tiles
    screened, needed = traffic(9600, 1e-9, 1e-5), traffic(9600, 1.0, 1e-5)
    assert screened[0] < needed[0] / 20


def a_rank_on_its_own(comm):
    alone = ellpack.from_dense(np.eye(10 + comm.rank), comm=ellpack.Communicator())
    assert (alone @ alone).trace() == 10 + comm.rank


if __name__ == "__main__":
    ellpack.set_threads(1)
    world = ellpack.world()
    operations()
    for collective_check in (collectives, shares_follow_the_work, only_needed_rows_travel, a_rank_on_its_own):
        collective_check(world)
    if world.rank == 0:
        print(f"passed on {world.size} ranks")
