"""Run on several ranks: the checks of every operation, and what only shows between ranks."""

import itertools
from unittest import mock

import numpy as np
import pytest
import scipy.sparse

import ellpack
from ellpack.route import Numbering, Route, sent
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


def vectors(comm):
    """The last rank has no part."""
    whole, other = np.random.default_rng(0).normal(size=(2, 101))
    own = [*np.array_split(np.arange(101), comm.size - 1), slice(0)][comm.rank]
    x, y = ellpack.Vector(whole[own], comm), ellpack.Vector(other[own], comm)
    before, laters = comm.collectives, [(2 * x - y).sum_later(), (-abs(x)).max_later(), x.dot_later(y / 3)]
    expected = [(2 * whole - other).sum(), (-abs(whole)).max(), whole @ other / 3]
    assert [later() for later in laters] == pytest.approx(expected) and comm.collectives == before + 1
    assert [x.sorted_entry(place) for place in (0, 37, 100)] == np.sort(whole)[[0, 37, 100]].tolist()
    assert np.isnan((x * (np.nan if comm.rank == 0 else 1)).max())


def routes(comm):
    numbering = Numbering.counted(20 * (comm.rank != 1), comm)
    wanted = np.random.default_rng(comm.rank).integers(numbering.total, size=50 * (comm.rank > 0))
    route, asked = Route(numbering, wanted), np.concatenate(comm.allgather(wanted))
    assert route.fetch(np.outer(numbering.own, [1, -2])).tolist() == np.outer(wanted, [1, -2]).tolist()
    counts = np.bincount(asked, minlength=numbering.total)[numbering.own]
    assert route.give_back(np.ones(len(wanted))).tolist() == counts.tolist()
    (arrived,) = sent(comm, numbering.owners(wanted), wanted)
    assert arrived.tolist() == asked[numbering.owners(asked) == comm.rank].tolist()


def rounding_spares_bytes(comm):
    size, threshold, results = 160 * comm.size, 1e-6, []
    apart, noise = abs(np.arange(size) - np.arange(size)[:, None]), np.random.default_rng(0).normal(size=(size, size))
    dense = (noise + noise.T) * np.exp(-apart / 4) * (apart < 60)
    rows, columns = np.nonzero(dense)
    for rounding in (0, 0.1):
        entries = ellpack.Entries(rows, columns, ellpack.Partition(size, rounding=rounding))
        matrix, before = entries.assemble(dense[rows, columns], 0, symmetric=True), comm.bytes_sent
        square = matrix.multiply(matrix, symmetric=True, threshold=threshold)
        results.append((comm.sum(comm.bytes_sent - before), square.to_dense()))
    (plain, exact), (rounded, rough) = results
    assert abs(exact - dense @ dense).max() < 5 * threshold
    assert rounded < 0.6 * plain and 0 < abs(rough - exact).max() < threshold and np.array_equal(rough, rough.T)


def no_message_is_too_long(_):
    """With a limit of a few hundred bytes, in place of MPI's 2 GB."""
    from mpi4py import MPI

    class Limited(MPI.Intracomm):
        def Dup(self):
            return Limited(super().Dup())

        def __getattribute__(self, name):
            def checked(*arguments):
                buffers = [one[0] if isinstance(one, tuple) else one for one in arguments]
                assert all(getattr(one, "nbytes", 0) <= 400 for one in buffers), name
                return method(*arguments)

            method = super().__getattribute__(name)
            return checked if name.startswith(("I", "Recv")) else method

    with mock.patch("ellpack.wire.LARGEST_MESSAGE", 400):
        comm, array = ellpack.Communicator(Limited(MPI.COMM_WORLD)), np.arange(1000.0)
        assert np.array_equal(comm.broadcast(array if comm.rank == 0 else None), array)
        assert np.array_equal(comm.sum(array), comm.size * array)
        assert np.array_equal(comm.allgather(array + comm.rank)[-1], array + comm.size - 1)
        assert np.array_equal(comm.deliver({(comm.rank + 1) % comm.size: array})[(comm.rank - 1) % comm.size], array)
        dense = np.random.default_rng(0).normal(size=(50, 50))
        matrix = ellpack.from_dense(dense, comm=comm)
        assert (matrix @ matrix.T @ matrix).to_dense() == pytest.approx(dense @ dense.T @ dense)


def a_rank_on_its_own(comm):
    alone = ellpack.from_dense(np.eye(10 + comm.rank), comm=ellpack.Communicator())
    assert (alone @ alone).trace() == 10 + comm.rank


if __name__ == "__main__":
    ellpack.set_threads(1)
    world = ellpack.world()
    operations()
    for check in (collectives, shares_follow_the_work, only_needed_rows_travel, vectors, routes):
        check(world)
    for check in (rounding_spares_bytes, no_message_is_too_long, a_rank_on_its_own):
        check(world)
    if world.rank == 0:
        print(f"passed on {world.size} ranks")
