"""K₀ ≈ J⁻¹ as a sparse matrix, and its construction from the full Jacobian."""

from __future__ import annotations

import numpy as np

from ellpack import Vector

from ..electrons.interface import Triplets
from ..machine import Route, sent
from ..model.domain import Domain
from ..systems.charges import ChargeSolution, Placement
from ..systems.operator import Operator


class Preconditioner:
    """Of the entries that the ranks give. Each goes to the owner of its column.

    J and its inverse conserve charge: their columns sum to −1. Without a gap most of that sum lies in the tail that
    truncation cuts off, so `apply` gives it back as an even background, K₀ + u (−1 − column sums)ᵀ with u = 1/N.
    """

    def __init__(self, entries: Triplets, placement: Placement) -> None:
        variables, self._placement = placement.domain.variables, placement
        rows, columns, values = sent(placement.comm, variables.owners(entries[1]), *entries)
        self.matrix = Operator((rows, columns, values), variables)
        self.row_entries = placement.comm.sum(len(values)) / variables.total

    def apply(self, vector: Vector) -> Vector:
        result = self.matrix @ vector
        return result - self._placement.spread_evenly(result + vector)


def rescaled(entries: Triplets, domain: Domain) -> Triplets:
    """The columns of charges scaled to sum to −1, as in Andersson's thesis. One whose sum has lost its sign stays."""
    (rows, columns, values), is_charge = entries, domain.space.is_charge
    by_column = Route(domain.variables, columns)
    sums = by_column.give_back(values * Route(domain.variables, rows).fetch(is_charge))
    return rows, columns, values / by_column.fetch(np.where(is_charge & (sums < -1e-8), -sums, 1))


def exact_entries(solution: ChargeSolution, threshold: float) -> Triplets:
    """The inverse of the Jacobian, from one response for each variable: O(N²) and worse. Rank 0 inverts it."""
    variables = solution.surface.placement.domain.variables
    units = (solution.x.like(1.0 * (variables.own == column)) for column in range(variables.total))
    parts = variables.comm.gather(np.transpose([solution.apply_jacobian(unit).local for unit in units]))
    inverse = np.linalg.inv(np.concatenate(parts)) if parts else np.empty((0, 0))
    rows, columns = np.nonzero((abs(inverse) > threshold) | np.eye(len(inverse), dtype=bool))
    return rows, columns, inverse[rows, columns]
