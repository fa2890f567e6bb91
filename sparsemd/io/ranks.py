"""Files are read and written by rank 0 alone. This keeps the other ranks in step with it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from ellpack import Communicator

from ..errors import CalculationError, InputError

T = TypeVar("T")


def on_root(comm: Communicator, work: Callable[[], T]) -> T:
    """Call `work` on rank 0. Every rank gets its result, or raises its InputError or CalculationError."""
    if comm.size == 1:
        return work()
    result: Any = None
    failure = None
    if comm.rank == 0:
        try:
            result = work()
        except (InputError, CalculationError) as error:
            failure = error
    result, failure = comm.broadcast((result, failure))
    if failure is not None:
        raise failure
    return result
