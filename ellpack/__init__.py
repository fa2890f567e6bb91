"""Thresholded sparse matrices of small dense tiles, on vector instructions, threads and MPI ranks.

The public names are those in `__all__`.
"""

from .comm import Communicator, world
from .entries import Entries, from_dense, from_entries, from_scipy, identity
from .matrix import Matrix, combine
from .partition import Partition
from .threads import set_threads
from .vector import Vector

__all__ = [
    "Communicator",
    "Entries",
    "Matrix",
    "Partition",
    "Vector",
    "combine",
    "from_dense",
    "from_entries",
    "from_scipy",
    "identity",
    "set_threads",
    "world",
]
