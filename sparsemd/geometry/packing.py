"""Rigid molecules packed into a cubic cell, in O(N).

They start on a shaken grid, turned at random, and slide down a soft pair energy. Atoms closer than their contact
distance d repel as (d - r)²/2. A hydrogen on N, O or F is drawn to the N, O and F of other molecules: without such
hydrogen bonds, a box of water heats by hundreds of kelvin as they form.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from ase.data import covalent_radii

from ..errors import InputError
from ..machine import compiled
from .molecules import contact_radii, covalent_bonds
from .neighbours import NeighbourList, Neighbours
from .structure import Structure

_ACCEPTORS = (7, 8, 9)
_HYDROGEN_BOND, _BOND_REACH, _BOND_DEPTH = 1.8, 3.2, 0.1  # Å, Å, Å²
_DONOR_CONTACT, _ACCEPTOR_CONTACT = 2.5, 2.9  # Å, between two of a kind
_SKIN = 0.3  # Å
_SEED_RADIUS = 1.2  # Å; larger molecules grow from this size, so that nothing gets caught in a ring or a cage
_STRIDES = (0.2, 0.04)  # Å, the longest step at first and at last
_ROUNDS, _MOST_ROUNDS, _STEPS = 10, 80, 12  # a round is one neighbour search and some steps

Pairs = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def pack(molecules: Sequence[Structure], counts: Sequence[int], edge: float, rng: np.random.Generator) -> Structure:
    """`counts[k]` whole copies of `molecules[k]`, kind after kind, with their centres in a cube of this `edge`."""

    def copied(arrays: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([np.concatenate([array] * count) for array, count in zip(arrays, counts, strict=True)])

    numbers = copied([molecule.numbers for molecule in molecules])
    arms = copied([molecule.positions - molecule.positions.mean(axis=0) for molecule in molecules])
    sizes = np.repeat([len(molecule) for molecule in molecules], counts)
    owner = np.repeat(np.arange(len(sizes)), sizes)
    codes, kind = np.unique(copied([_codes(molecule) for molecule in molecules]), return_inverse=True)
    contact, depth, least = _pair_tables(codes)
    cutoff = float(max(contact.max(), _BOND_REACH if depth.any() else 0)) + _SKIN

    centres, cell = _grid(counts, edge, rng), edge * np.eye(3)
    _turn(arms, owner, _random_turns(len(sizes), rng))
    radii = np.maximum.reduceat(np.linalg.norm(arms, axis=1), np.cumsum(sizes) - sizes).clip(_SEED_RADIUS)
    motion, scale = np.zeros((len(sizes), 6)), np.ones(len(sizes))
    for finished in range(_MOST_ROUNDS):
        grown = np.minimum(1, np.interp(finished, (0, _ROUNDS / 2), (_SEED_RADIUS, radii.max())) / radii)
        arms *= (grown / scale)[owner, None]
        box, scale = Structure(numbers, centres[owner] + arms, cell), grown
        found = NeighbourList(cutoff, np.arange(len(box)), half=True, skin=0.0).at(box)
        pairs = _between_molecules(found, box, owner)
        if finished >= _ROUNDS:
            crowded = _crowded(pairs, box.positions, kind, owner, least)
            if not len(crowded):
                return Structure(numbers, (centres % edge)[owner] + arms, cell)
            if finished > 2 * _ROUNDS and len(crowded) > max(100, len(sizes) / 2):
                break
            if finished % 6 == 0:  # they are wedged, or their rings are linked
                turns = np.zeros_like(centres)
                turns[crowded] = _random_turns(len(crowded), rng)
                centres[crowded] += rng.normal(size=(len(crowded), 3))
                _turn(arms, owner, turns)
                continue
        stride = np.interp(finished, (_ROUNDS / 3, _ROUNDS - 1), _STRIDES)
        for _ in range(_STEPS):
            forces = _forces(*pairs, centres[owner] + arms, kind, contact, depth, least)
            _accelerate(arms, owner, forces, stride, motion)
            centres += motion[:, :3]
            _turn(arms, owner, motion[:, 3:] / 2)
    raise InputError(
        f"The molecules do not fit into a cell of {edge:.2f} Å without close contacts. Lower the density, or take "
        "more molecules."
    )


def _codes(molecule: Structure) -> np.ndarray:
    """The atomic numbers, with -1 for a hydrogen that can form a hydrogen bond."""
    first, second, _ = covalent_bonds(molecule)
    codes = molecule.numbers.copy()
    codes[first[(codes[first] == 1) & np.isin(codes[second], _ACCEPTORS)]] = -1
    return codes


def _pair_tables(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each pair of codes: the contact distance, the depth of the hydrogen bond, and the least distance."""
    numbers, donor, acceptor = np.abs(codes), codes < 0, np.isin(codes, _ACCEPTORS)
    contact = np.add.outer(contact_radii(numbers), contact_radii(numbers))
    bonding = np.outer(donor, acceptor) | np.outer(acceptor, donor)
    contact[bonding] = _HYDROGEN_BOND
    contact[np.outer(donor, donor)] = _DONOR_CONTACT
    contact[np.outer(acceptor, acceptor)] = _ACCEPTOR_CONTACT
    least = np.maximum(1.5, np.add.outer(covalent_radii[numbers], covalent_radii[numbers]) + 0.6)
    return np.maximum(contact, least + 0.2), _BOND_DEPTH * bonding, least


def _grid(counts: Sequence[int], edge: float, rng: np.random.Generator) -> np.ndarray:
    """Random points of the smallest near-cubic grid that has enough, each a little displaced."""
    total = sum(counts)
    shape = [max(1, math.floor(total ** (1 / 3)))] * 3
    while math.prod(shape) < total:
        shape[shape.index(min(shape))] += 1
    chosen = np.split(rng.choice(math.prod(shape), total, replace=False), np.cumsum(counts)[:-1])
    points = np.unravel_index(np.concatenate([np.sort(part) for part in chosen]), shape)  # in order, for the cache
    return (np.column_stack(points) + rng.uniform(0.15, 0.85, (total, 3))) * edge / np.array(shape)


def _random_turns(count: int, rng: np.random.Generator) -> np.ndarray:
    """Gibbs vectors (the axis times tan(angle / 2)) of uniformly distributed rotations."""
    quaternions = rng.normal(size=(count, 4))
    return quaternions[:, 1:] / quaternions[:, :1]


def _between_molecules(found: Neighbours, box: Structure, owner: np.ndarray) -> Pairs:
    """Pairs of images that are not in one molecule, then each image's atom and its offset from that atom."""
    offsets = found.positions - box.positions[found.atom]
    first, second = _foreign_pairs(found.centres, found.starts, found.others, owner[found.atom], offsets)
    return first, second, found.atom, offsets


@compiled
def _foreign_pairs(
    centres: np.ndarray, starts: np.ndarray, others: np.ndarray, owner: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    first, second, count = np.empty_like(others), np.empty_like(others), 0
    for centre in range(len(centres)):
        i = centres[centre]
        for place in range(starts[centre], starts[centre + 1]):
            j = others[place]
            shift = 0.0
            for axis in range(3):
                shift += abs(offsets[i, axis] - offsets[j, axis])
            if owner[i] != owner[j] or shift > 1e-3:
                first[count], second[count] = i, j
                count += 1
    return first[:count], second[:count]


@compiled
def _forces(
    first: np.ndarray,
    second: np.ndarray,
    atom: np.ndarray,
    offsets: np.ndarray,
    positions: np.ndarray,
    kind: np.ndarray,
    contact: np.ndarray,
    depth: np.ndarray,
    least: np.ndarray,
) -> np.ndarray:
    images, kinds = np.empty_like(offsets), np.empty(len(atom), np.uint32)
    for image in range(len(atom)):
        kinds[image] = kind[atom[image]]
        for axis in range(3):
            images[image, axis] = positions[atom[image], axis] + offsets[image, axis]
    pushes = np.zeros_like(images)
    for pair in range(len(first)):
        i, j = first[pair], second[pair]
        x, y, z = images[j, 0] - images[i, 0], images[j, 1] - images[i, 1], images[j, 2] - images[i, 2]
        distance, a, b = math.sqrt(x * x + y * y + z * z) + 1e-9, kinds[i], kinds[j]
        push = max(0.0, contact[a, b] - distance) + 2 * max(0.0, least[a, b] + 0.2 - distance)
        stretch = min(1.0, max(0.0, (distance - _HYDROGEN_BOND) * (1 / (_BOND_REACH - _HYDROGEN_BOND))))
        push = (push - depth[a, b] * 6 * stretch * (1 - stretch) ** 2) / distance
        for axis, part in enumerate((x, y, z)):
            pushes[i, axis] -= push * part
            pushes[j, axis] += push * part
    forces = np.zeros_like(positions)
    for image in range(len(atom)):
        for axis in range(3):
            forces[atom[image], axis] += pushes[image, axis]
    return forces


def _crowded(pairs: Pairs, positions: np.ndarray, kind: np.ndarray, owner: np.ndarray, least: np.ndarray) -> np.ndarray:
    """The molecules that have a close contact."""
    first, second, atom, offsets = pairs
    images, kinds = positions[atom] + offsets, kind[atom]
    vectors = images[first] - images[second]
    close = np.einsum("px,px->p", vectors, vectors) < least[kinds[first], kinds[second]] ** 2
    return np.unique(owner[atom[np.concatenate((first[close], second[close]))]])


@compiled
def _accelerate(arms: np.ndarray, owner: np.ndarray, forces: np.ndarray, stride: float, motion: np.ndarray) -> None:
    """Descent with momentum: update each molecule's shift and turn, so that neither moves an atom beyond `stride`."""
    pull, weight = np.zeros_like(motion), np.zeros((len(motion), 3))  # atoms, Σ arm², longest arm²
    for atom in range(len(arms)):
        molecule, squared = owner[atom], 0.0
        for axis in range(3):
            one, two = (axis + 1) % 3, (axis + 2) % 3
            pull[molecule, axis] += forces[atom, axis]
            pull[molecule, 3 + axis] += arms[atom, one] * forces[atom, two] - arms[atom, two] * forces[atom, one]
            squared += arms[atom, axis] ** 2
        weight[molecule, 0] += 1
        weight[molecule, 1] += squared
        weight[molecule, 2] = max(weight[molecule, 2], squared)
    for molecule in range(len(motion)):
        for part in range(2):
            length = 0.0
            for axis in range(3 * part, 3 * part + 3):
                push = 0.5 * pull[molecule, axis] / max(weight[molecule, part], 1.0 if part else 3.0)
                motion[molecule, axis] = 0.85 * motion[molecule, axis] + push
                length += motion[molecule, axis] ** 2
            reach = math.sqrt(length * (weight[molecule, 2] if part else 1.0))
            for axis in range(3 * part, 3 * part + 3):
                motion[molecule, axis] *= stride / max(reach, stride)


@compiled
def _turn(arms: np.ndarray, owner: np.ndarray, turns: np.ndarray) -> None:
    """Rotate each molecule by its Gibbs vector g: a += 2 g × (a + g × a) / (1 + g²)."""
    for atom in range(len(arms)):
        gx, gy, gz = turns[owner[atom], 0], turns[owner[atom], 1], turns[owner[atom], 2]
        x, y, z = arms[atom, 0], arms[atom, 1], arms[atom, 2]
        x, y, z = x + gy * z - gz * y, y + gz * x - gx * z, z + gx * y - gy * x
        scale = 2 / (1 + gx * gx + gy * gy + gz * gz)
        arms[atom, 0] += scale * (gy * z - gz * y)
        arms[atom, 1] += scale * (gz * x - gx * z)
        arms[atom, 2] += scale * (gx * y - gy * x)
