"""Small groups of atoms around the places where something goes wrong."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ellpack import Vector

from .colouring import greedy_colours
from .halo import Halo
from .molecules import covalent_bonds
from .neighbours import nearest_images
from .share import Share
from .structure import Structure

_GATHERED = 5.0  # Å; troubled atoms this near to a worse one share its patch
_MARGIN = 3.5  # Å around each troubled atom
_BONDS_FOLLOWED = 3  # beyond that margin, which completes a small molecule
_REACH = 13.0  # Å, within which all that lies
_MOST_ATOMS = 200  # beyond which no more bonds are followed


@dataclass(frozen=True)
class Patch:
    """Patches may overlap, but only one owns an atom."""

    atoms: np.ndarray  # of a halo, ascending
    structure: Structure  # of those alone, without a cell
    edge: np.ndarray  # which of them have lost a bond
    owned: np.ndarray


def _members(around: Structure, troubled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of these atoms belong to the patch, and which of them are bonded to one that does not."""
    offsets = around.positions[:, None] - around.positions[troubled]
    inside, (first, second, _) = np.linalg.norm(offsets, axis=2).min(axis=1) < _MARGIN, covalent_bonds(around)
    for _ in range(_BONDS_FOLLOWED):
        grown = inside | (np.bincount(first, inside[second], len(around)) > 0)
        inside = grown if grown.sum() <= _MOST_ATOMS else inside
    return inside, np.bincount(first, ~inside[second], len(around)) > 0


def _leaders(
    halo: Halo, seeds: np.ndarray, lists: tuple[np.ndarray, ...], turns: np.ndarray, share: Share
) -> np.ndarray:
    """The place of the atom that gathers each troubled one; else −1. Each in its turn gathers those that are left."""
    starts, second, vectors = lists
    first = np.repeat(np.arange(len(turns)), np.diff(starts))
    linked = np.isfinite(turns[second]) & (np.linalg.norm(vectors, axis=1) < _GATHERED)
    first, second = first[linked], second[linked]
    led = greedy_colours(halo, seeds, (first, second), turns, share.comm)[second] == 0
    order, leaders = np.flatnonzero(led)[np.argsort(turns[second[led]])], np.full(len(turns), -1)
    gathered, earliest = np.unique(first[order], return_index=True)
    leaders[gathered] = halo.places[second[order[earliest]]]
    return halo.route.fetch(leaders[halo.own])


def _least(halo: Halo, atoms: list[np.ndarray], claims: list[np.ndarray]) -> list[np.ndarray]:
    """For each patch, whether its claims to its atoms are the least of any rank's."""
    least = np.full(len(halo.places), np.inf)
    for some, claim in zip(atoms, claims, strict=True):
        least[some] = np.minimum(least[some], claim)
    least = halo.route.fetch(halo.route.give_back(least, np.minimum))
    return [claim == least[some] for some, claim in zip(atoms, claims, strict=True)]


def find_patches(
    share: Share, structure: Structure, trouble: Vector, most_atoms: float
) -> tuple[Halo, list[Patch]] | None:
    """Patches around the atoms whose `trouble` is positive; None if together they would pass `most_atoms`.

    A rank gets those whose worst atom is its own. An atom is owned by the patch whose worst atom is the nearest, among
    those that hold it.
    """
    if (troubled := trouble > 0).sum() > most_atoms:
        return None
    halo = Halo(share.places, structure, _REACH, structure.positions[troubled.local])
    near, seeds = halo.filled(structure), halo.own.start + np.flatnonzero(troubled.local)
    sizes, ids = halo.route.fetch(np.column_stack((trouble.local, share.ids))).T
    turns, some = np.full(len(near), np.inf), np.flatnonzero(sizes > 0)
    turns[some[np.lexsort((ids[some], -sizes[some]))]] = np.arange(len(some))
    starts, neighbours, vectors = lists = nearest_images(near, _REACH, seeds)
    leaders, found, claims, names, count = _leaders(halo, seeds, lists, turns, share), [], [], [], 0
    for seed in seeds[leaders[seeds] == halo.places[seeds]]:
        order = starts[seed] + np.argsort(neighbours[starts[seed] : starts[seed + 1]])
        atoms, positions = neighbours[order], vectors[order]
        gathered = leaders[atoms] == halo.places[seed]
        inside, edge = _members(Structure(near.numbers[atoms], positions, None), gathered)
        if (count := count + int(inside.sum())) > most_atoms:
            break
        found.append((atoms[inside], Structure(near.numbers[atoms[inside]], positions[inside], None), edge[inside]))
        claims.append(np.where(gathered, 0.0, np.linalg.norm(positions, axis=1))[inside])
        names.append(ids[seed])
    if share.comm.sum(count) > most_atoms:
        return None
    members = [atoms for atoms, *_ in found]
    ties = [np.where(won, name, np.inf) for won, name in zip(_least(halo, members, claims), names, strict=True)]
    return halo, [Patch(*patch, owned) for patch, owned in zip(found, _least(halo, members, ties), strict=True)]
