"""Small groups of atoms around the places where something goes wrong."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .molecules import covalent_bonds
from .neighbours import nearest_images
from .structure import Structure

_GATHERED = 5.0  # Å; troubled atoms this near to a worse one share its patch
_MARGIN = 3.5  # Å around each troubled atom
_BONDS_FOLLOWED = 3  # beyond that margin, which completes a small molecule
_REACH = 13.0  # Å, within which all that lies
_MOST_ATOMS = 200  # beyond which no more bonds are followed


@dataclass(frozen=True)
class Patch:
    """Patches may overlap, but only one owns an atom."""

    atoms: np.ndarray  # ascending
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


def find_patches(structure: Structure, trouble: np.ndarray, most_atoms: float) -> list[Patch] | None:
    """Patches around the atoms whose `trouble` is positive; None if together they would pass `most_atoms`.

    An atom is owned by the patch whose worst atom is the nearest, among those that hold it.
    """
    waiting, seeds = trouble > 0, np.flatnonzero(trouble > 0)
    if len(seeds) > most_atoms:
        return None
    starts, near, vectors = nearest_images(structure, _REACH, seeds)
    nearest, owner = np.full(len(structure), np.inf), np.full(len(structure), -1)
    found: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    for seed in seeds[np.argsort(-trouble[seeds], kind="stable")]:
        if not waiting[seed]:
            continue
        order = starts[seed] + np.argsort(near[starts[seed] : starts[seed + 1]])
        atoms, positions, distances = near[order], vectors[order], np.linalg.norm(vectors[order], axis=1)
        gathered = waiting[atoms] & (distances < _GATHERED)
        waiting[atoms[gathered]] = False
        inside, edge = _members(Structure(structure.numbers[atoms], positions, None), gathered)
        if (most_atoms := most_atoms - inside.sum()) < 0:
            return None
        claims = np.where(gathered, 0.0, distances)
        won = inside & (claims < nearest[atoms])
        nearest[atoms[won]], owner[atoms[won]] = claims[won], len(found)
        found.append((atoms[inside], positions[inside], edge[inside]))
    return [
        Patch(atoms, Structure(structure.numbers[atoms], positions, None), edge, owner[atoms] == index)
        for index, (atoms, positions, edge) in enumerate(found)
    ]
