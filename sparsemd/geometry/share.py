"""Which atoms a rank owns, and the way between its arrays and the whole ones of the input, which only rank 0 holds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ellpack import Communicator, Vector

from ..machine import Numbering, Route
from .structure import Structure


@dataclass(frozen=True)
class Share:
    """Atoms, or their variables, have places that run through the ranks. Every method is collective."""

    places: Numbering
    ids: np.ndarray  # of this rank's: their indices in the input

    @classmethod
    def dealt(cls, order: np.ndarray | None, comm: Communicator, ranks: int | None = None) -> Share:
        """Rank 0's list of ids, in equal parts for the first `ranks`, or for all."""
        parts = [] if order is None else np.array_split(np.asarray(order, np.int64), ranks or comm.size)
        ids = comm.deliver(dict(enumerate(parts))).get(0, np.empty(0, np.int64))
        return cls(Numbering.counted(len(ids), comm), ids)

    @classmethod
    def ranked(cls, places: Numbering, keys: np.ndarray) -> Share:
        """Of items that the input has in the order of their keys. Those with one key keep theirs."""
        ids = None
        if parts := places.comm.gather(keys):
            ids = np.empty(places.total, np.int64)
            ids[np.argsort(np.concatenate(parts), kind="stable")] = np.arange(places.total)
        outgoing = {} if ids is None else dict(enumerate(np.split(ids, places.bounds[1:-1])))
        return cls(places, places.comm.deliver(outgoing)[0])

    @property
    def comm(self) -> Communicator:
        return self.places.comm

    def assembled(self, parts: list[tuple[Any, ...]]) -> list[Any]:
        """Whole arrays from each rank's ids and arrays. None stays None."""
        wholes = [
            None if one is None else np.empty((self.places.total, *one.shape[1:]), one.dtype) for one in parts[0][1:]
        ]
        for ids, *arrays in parts:
            for whole, array in zip(wholes, arrays, strict=True):
                if whole is not None:
                    whole[ids] = array
        return wholes

    def collect(self, *arrays: np.ndarray | None) -> list[Any]:
        """The whole of each on rank 0, and None on the others."""
        parts = self.comm.gather((self.ids, *arrays))
        return self.assembled(parts) if parts else [None] * len(arrays)

    def distribute(self, *wholes: np.ndarray | None) -> list[Any]:
        """This rank's part of each of rank 0's arrays. None stays None."""
        asked = enumerate(self.comm.gather(self.ids))
        return self.comm.deliver({rank: [None if one is None else one[ids] for one in wholes] for rank, ids in asked})[
            0
        ]

    def own(self, whole: Structure | None) -> Structure:
        """This rank's atoms of rank 0's structure."""
        numbers, positions = self.distribute(*(() if whole is None else (whole.numbers, whole.positions)))
        return Structure(numbers, positions, self.comm.broadcast(None if whole is None else whole.cell))

    def ids_of(self, places: np.ndarray) -> np.ndarray:
        """Of any ranks' items."""
        return Route(self.places, places).fetch(self.ids)

    def worst(self, values: Vector) -> int:
        """The first id with the largest value."""
        return -int(values.like(-self.ids[values.local == values.max()]).max())
