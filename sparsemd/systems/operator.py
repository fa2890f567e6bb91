"""A sparse matrix between the charges of all ranks, with too few entries for tiles."""

from __future__ import annotations

import numpy as np

from ellpack import Vector

from ..electrons.interface import Triplets
from ..machine import Numbering, Route, compiled


@compiled
def _multiply(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, x: np.ndarray) -> np.ndarray:
    out = np.zeros(len(x))
    for entry in range(len(values)):
        out[np.uint32(rows[entry])] += values[entry] * x[np.uint32(columns[entry])]
    return out


class Operator:
    """The sum of all ranks' entries. Repeated ones are added up beforehand, if they are to be `merged`."""

    def __init__(self, entries: Triplets, variables: Numbering, merged: bool = False) -> None:
        (rows, columns, values), self._met = entries, None
        if variables.comm.size > 1:
            self._met = np.union1d(rows, columns)
            rows, columns = np.searchsorted(self._met, rows), np.searchsorted(self._met, columns)
        if merged:
            from scipy.sparse import csr_matrix  # a small system need not load it

            size = variables.total if self._met is None else len(self._met)
            matrix = csr_matrix((values.astype(float), (rows, columns)), shape=(size + 1,) * 2).tocoo()
            rows, columns, values = matrix.row, matrix.col, matrix.data
        self._entries = rows.astype(np.int32), columns.astype(np.int32), np.ascontiguousarray(values, float)
        self._route = Route(variables, self._met)

    @property
    def entries(self) -> Triplets:
        """This rank's."""
        rows, columns, values = self._entries
        return self._entries if self._met is None else (self._met[rows], self._met[columns], values)

    def __matmul__(self, x: Vector) -> Vector:
        return x.like(self._route.give_back(_multiply(*self._entries, self._route.fetch(x.local))))
