"""From a graph and a charge to what a chemist writes: multiple bonds and formal charges, a SMILES, and a layout.

The last two come from RDKit, which is the extra `chemistry`. Its own assignment of bonds cannot do radicals.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp, minimize
from scipy.sparse.csgraph import shortest_path

# Valence electrons of the main groups, by the first element of each stretch
_STRETCHES = ((1, 2, 1), (3, 8, 1), (11, 8, 1), (19, 2, 1), (31, 6, 3), (37, 2, 1), (49, 6, 3), (55, 2, 1), (81, 6, 3))
_VALENCE = {first + step: electrons + step for first, count, electrons in _STRETCHES for step in range(count)}


@dataclass(frozen=True)
class Lewis:
    numbers: np.ndarray
    bonds: np.ndarray
    orders: np.ndarray
    charges: np.ndarray  # formal, by atom
    unpaired: np.ndarray


def _states(number: int, degree: int) -> Iterator[tuple[int, int, int, float]]:
    """What an atom can be: its bonds beyond single ones, its charge and unpaired electrons, and how rare that is."""
    if number not in _VALENCE:  # a transition metal takes what the others leave
        yield from ((0, charge, 0, 0.1 * abs(charge)) for charge in range(-2, 5))
        return
    electrons, shell = _VALENCE[number], 2 if number <= 2 else 8
    yield 0, 0, 0, 20.0  # too many neighbours for any rule
    for extra, charge in itertools.product(range(4 if degree else 1), range(-2, 4) if degree else range(-4, 5)):
        lone = electrons - charge - degree - extra
        around = lone + 2 * (degree + extra)
        if lone >= 0 and around <= (shell if number <= 10 else 14):
            lacking = lone if electrons < 4 and number > 2 else max(shell - around, 0)
            cost = 1.5 * max(lacking, lone % 2) + charge**2
            ties = 0.05 * charge * (electrons - 5) + 0.01 * electrons * (lone % 2) + 0.1 * (around > shell)
            yield extra, charge, lone % 2, cost + ties


def lewis(numbers: np.ndarray, bonds: np.ndarray, charge: int) -> Lewis:
    """The structure with the fullest octets and the fewest formal charges, as an integer linear program."""
    size, count = len(numbers), len(bonds)
    degrees = np.bincount(bonds.ravel(), minlength=size)
    states = [(atom, *state) for atom in range(size) for state in _states(numbers[atom], degrees[atom])]
    atom, extra, formal, unpaired = np.array([state[:4] for state in states]).T
    # The unknowns: whether each state is taken; each bond's order less 1; and a shortfall or excess of the charge
    rules, chosen = np.zeros((2 * size + 1, len(states) + count + 2)), np.arange(len(states))
    rules[atom, chosen], rules[size + atom, chosen], rules[-1, chosen], rules[-1, -2:] = 1, -extra, formal, (1, -1)
    rules[size + bonds, len(states) + np.arange(count)[:, None]] = 1
    wanted = np.concatenate([np.ones(size), np.zeros(size), [charge]])
    costs = np.concatenate([[state[4] for state in states], np.zeros(count), [100, 100]])
    limits = Bounds(0, np.concatenate([np.ones(len(states)), np.full(count, 2), [np.inf] * 2]))
    found = milp(costs, constraints=LinearConstraint(rules, wanted, wanted), integrality=1, bounds=limits).x
    taken, orders = np.split(found[:-2].round().astype(int), [len(states)])
    return Lewis(numbers, bonds, orders + 1, formal[taken > 0], unpaired[taken > 0])


@functools.cache
def toolkit() -> Any:
    """RDKit's module Chem, or None."""
    try:
        from rdkit import Chem, rdBase
    except ImportError:
        return None
    rdBase.DisableLog("rdApp.*")
    return Chem


def _molecule(structure: Lewis) -> Any:
    """Unusual valences are kept as they are."""
    chem = toolkit()
    molecule = chem.RWMol()
    for number, charge in zip(structure.numbers.tolist(), structure.charges.tolist(), strict=True):
        atom = molecule.GetAtomWithIdx(molecule.AddAtom(chem.Atom(number)))
        atom.SetFormalCharge(charge)
        atom.SetNoImplicit(True)
    for (first, second), order in zip(structure.bonds.tolist(), structure.orders.tolist(), strict=True):
        molecule.AddBond(first, second, chem.BondType.values[order])
    molecule.UpdatePropertyCache(strict=False)
    chem.SanitizeMol(molecule, chem.SANITIZE_ALL ^ chem.SANITIZE_PROPERTIES, catchErrors=True)
    return molecule


def smiles(structure: Lewis) -> str:
    chem = toolkit()
    molecule = chem.RemoveHs(_molecule(structure), sanitize=False)
    molecule.UpdatePropertyCache(strict=False)
    return str(chem.MolToSmiles(molecule))


def layout(structure: Lewis) -> np.ndarray:
    """(atoms, 2), with bonds of about length 1. Without RDKit, distances on the page follow those along the bonds."""
    if toolkit():
        from rdkit.Chem import rdDepictor

        rdDepictor.Compute2DCoords(molecule := _molecule(structure))
        return np.array(molecule.GetConformer().GetPositions()[:, :2]) / 1.5
    size = len(structure.numbers)
    joined = np.zeros((size, size))
    joined[tuple(structure.bonds.T)] = 1
    first, second = np.triu_indices(size, 1)
    wanted = shortest_path(joined, directed=False)[first, second] ** 0.9

    def stress(flat: np.ndarray) -> tuple[float, np.ndarray]:
        vectors, slopes = flat.reshape(-1, 2)[first] - flat.reshape(-1, 2)[second], np.zeros((size, 2))
        lengths = np.linalg.norm(vectors, axis=1)
        pulls = (2 * (lengths / wanted - 1) / (wanted * lengths))[:, None] * vectors
        np.add.at(slopes, first, pulls)
        np.add.at(slopes, second, -pulls)
        return float(((lengths / wanted - 1) ** 2).sum()), slopes.ravel()

    starts = np.random.default_rng(0).normal(size=(4, 2 * size))
    tries = [minimize(stress, start, jac=True, method="L-BFGS-B") for start in starts]
    return min(tries, key=lambda found: found.fun).x.reshape(-1, 2)
