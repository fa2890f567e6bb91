"""Charges and matrices on their way to a new layout, or between a layout and a checkpoint."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ellpack import Vector

from ..electrons.interface import Matrices, Triplets
from ..geometry.share import Share
from ..machine import Numbering, Route
from ..model.domain import Domain
from .interface import Saved, Variable

_ENTRY_KEYS = ("rows", "columns", "values")


def is_charges(x: Variable) -> bool:
    return isinstance(x, Vector) and x.local.ndim == 1


def renumbered(entries: Triplets, names: Share) -> Triplets:
    rows, columns = np.split(names.ids_of(np.concatenate(entries[:2])), 2)
    return rows, columns, entries[2]


class Migration:
    """A `Move` from one domain and its matrices to another, whose atoms come by this route."""

    def __init__(self, atoms: Route, old: tuple[Domain, Matrices], new: tuple[Domain, Matrices]) -> None:
        self._atoms, (self._old, self._old_matrices), (self._new, self._new_matrices) = atoms, old, new
        variables, self._orbitals = self._old.numbers_in(self._new.space, atoms)
        self._variables = Route(self._old.variables, variables)

    def of_atoms(self, values: np.ndarray) -> np.ndarray:
        return self._atoms.fetch(values)

    def of_variable(self, x: Variable) -> Variable:
        if is_charges(x):
            return x.like(self._variables.fetch(x.local))
        return self._new_matrices.from_triplets(renumbered(self._old_matrices.to_triplets(x), self._new_orbitals))

    def of_entries(self, entries: Triplets) -> Triplets:
        return renumbered(entries, _new_names(self._variables, self._old.variables, self._new.variables))

    @cached_property
    def _new_orbitals(self) -> Share:
        return _new_names(Route(self._old.orbitals, self._orbitals), self._old.orbitals, self._new.orbitals)


def _new_names(route: Route, old: Numbering, new: Numbering) -> Share:
    return Share(old, route.give_back(new.own).astype(np.int64))


class Archive:
    """In a checkpoint, variables and orbitals are numbered as if one rank had all atoms, in the input's order."""

    def __init__(self, domain: Domain, share: Share) -> None:
        self._domain, self._share = domain, share

    @cached_property
    def variables(self) -> Share:
        space = self._domain.space
        return Share.ranked(
            self._domain.variables, self._share.ids[space.atom] + ~space.is_charge * self._share.places.total
        )

    @cached_property
    def orbitals(self) -> Share:
        return Share.ranked(self._domain.orbitals, self._share.ids[self._domain.space.orbital_atom])


def save_entries(entries: Triplets, names: Share) -> Saved:
    rows, columns, values = renumbered(entries, names)
    parts = names.comm.gather((rows.astype(np.int32), columns.astype(np.int32), values))
    wholes = map(np.concatenate, zip(*parts, strict=True)) if parts else [None] * 3
    return dict(zip(_ENTRY_KEYS, wholes, strict=True))


def load_entries(saved: Saved, names: Share) -> Triplets:
    """All on rank 0, in the order in which they were saved."""
    (places,) = names.collect(names.places.own)
    if places is None:
        return np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
    return places[saved["rows"]], places[saved["columns"]], saved["values"]
