"""Work that rank 0 does alone, such as that on files. This keeps the other ranks in step with it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from ellpack import Communicator

from .errors import CalculationError, InputError

T = TypeVar("T")


def _nothing(_: Any) -> None:
    return None


def root_and_all(comm: Communicator, work: Callable[[], T], tell: Callable[[T], Any]) -> tuple[T | None, Any]:
    """Call `work` on rank 0, which keeps the result. All ranks get what there is to `tell` of it, or its failure."""
    if comm.size == 1:
        return (result := work()), tell(result)
    kept, news, failure = None, None, None
    if comm.rank == 0:
        try:
            news = tell(kept := work())
        except (InputError, CalculationError) as error:
            failure = error
    news, failure = comm.broadcast((news, failure))
    if failure is not None:
        raise failure
    return kept, news


def on_root(comm: Communicator, work: Callable[[], T]) -> T:
    """Every rank gets the result, or raises the InputError or CalculationError."""
    return root_and_all(comm, work, lambda result: result)[1]


def kept_on_root(comm: Communicator, work: Callable[[], T]) -> T | None:
    """The same, but the other ranks get None."""
    return root_and_all(comm, work, _nothing)[0]
