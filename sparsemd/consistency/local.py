"""The preconditioner that is built in O(N): a short-ranged susceptibility χ, and small problems around each atom."""

from __future__ import annotations

import numpy as np

from ellpack import Vector

from ..electrons.interface import Triplets
from ..geometry.cell import heights, reduction
from ..geometry.colouring import greedy_colours
from ..geometry.neighbours import find_pairs, nearest_images
from ..machine import compiled
from ..systems.charges import ChargeSolution, ChargeSurface

BUILD_COST = 50  # in dimensions of the Krylov space, for one variable an atom: 40 responses, and the small problems
LONGEST_WAVE = 30.0  # Å, of charge, that the small problems screen
_LONG_BOX = 45.0  # Å; in a shorter one the filter of the longer waves saves nothing
_RESPONSE_RADIUS = 3.0  # Å; sources of one colour are twice as far apart
_PROBLEM_RADIUS = 5.0  # Å
_SHUFFLE = 2654435761  # odd, so that it permutes the numbers below 2³²


@compiled
def _submatrix(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, chosen: np.ndarray, place_of: np.ndarray
) -> np.ndarray:
    """The chosen rows and columns of a CSR matrix. `place_of` is −1 everywhere, before and after."""
    result = np.zeros((len(chosen), len(chosen)))
    for place in range(len(chosen)):
        place_of[chosen[place]] = place
    for place in range(len(chosen)):
        for entry in range(starts[chosen[place]], starts[chosen[place] + 1]):
            if place_of[columns[entry]] >= 0:
                result[place, place_of[columns[entry]]] += values[entry]
    for variable in chosen:
        place_of[variable] = -1
    return result


def _colours(surface: ChargeSurface, own: np.ndarray) -> np.ndarray:
    """Of the own atoms and their halo. The most crowded go first; shuffling the rest keeps the ranks' waits short."""
    halo, share = surface.interactions.near.halo, surface.placement.share
    first, second, _ = find_pairs(surface.interactions.structure, 2 * _RESPONSE_RADIUS, own)
    crowding = np.bincount(first - halo.own.start, minlength=len(own))
    turns = halo.route.fetch(share.ids * _SHUFFLE % 2**32 - crowding * 2**32)
    return greedy_colours(halo, own, (first, second), turns, share.comm)


def _susceptibility(solution: ChargeSolution, own: np.ndarray) -> Triplets:
    """χ = ∂q/∂v at fixed μ, in CSR form, from one response for each colour of atoms and each variable of an atom.

    It is that among the variables of the `own` atoms and their halo.
    """
    interactions, comm = solution.surface.interactions, solution.x.comm
    near, space, atoms = interactions.near, interactions.near.space, np.arange(len(interactions.structure))
    owned, colours = np.isin(space.atom, own), _colours(solution.surface, own)

    def response(sources: np.ndarray) -> np.ndarray:
        return near.variables.fetch(solution.apply_susceptibility(solution.x.like(1.0 * sources[owned]), True).local)

    by_atom, owner = space.variables_of(atoms)
    slots, count = np.empty(space.size, np.int64), 1 + comm.max(int(colours.max(initial=0)))
    slots[by_atom] = np.arange(space.size) - np.searchsorted(owner, owner)
    groups = slots * count + colours[space.atom]
    used = comm.max(np.bincount(groups, minlength=1 + comm.max(int(groups.max(initial=0)))))

    starts, neighbours, _ = nearest_images(interactions.structure, _RESPONSE_RADIUS, atoms)
    targets, pair = space.variables_of(neighbours)
    source_atom, parts = np.repeat(atoms, np.diff(starts))[pair], []
    for group in np.flatnonzero(used):
        sources, variable = groups == group, np.full(len(atoms), -1)
        variable[space.atom[sources]] = np.flatnonzero(sources)
        credited = np.flatnonzero(variable[source_atom] >= 0)
        parts.append((targets[credited], variable[source_atom[credited]], response(sources)[targets[credited]] / 2))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    rows, columns, values = np.append(rows, columns), np.append(columns, rows), np.append(values, values)

    # A uniform potential gives the true row sums, which decide the screening at long range.
    found = np.bincount(rows, values * space.is_charge[columns], space.size)
    missing, sites = near.variables.fetch((response(space.is_charge) - found)[owned]), np.arange(space.sites)
    rows, columns, values = np.append(rows, sites), np.append(columns, sites), np.append(values, missing[sites])
    order = np.argsort(rows, kind="stable")
    return np.searchsorted(rows[order], np.arange(space.size + 1)), columns[order], values[order]


def local_entries(solution: ChargeSolution, threshold: float) -> Triplets:
    """Column j solves (χ γ − 1) k = e_j among the atoms near j. Each rank takes the columns of its own atoms.

    The small problems are not made charge-neutral: that is worse than no preconditioner.
    """
    interactions, near = solution.surface.interactions, solution.surface.interactions.near
    own = np.arange(near.halo.own.start, near.halo.own.stop)
    susceptibility = _susceptibility(solution, own)
    starts, neighbours, vectors = nearest_images(interactions.structure, _PROBLEM_RADIUS, own)
    place_of, variable_counts = np.full(near.space.size, -1), np.bincount(near.space.atom)
    parts = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
    for atom in own.tolist():
        around = slice(starts[atom], starts[atom + 1])
        variables, hessian = solution.linear.local_hessian(neighbours[around], vectors[around])
        identity = np.eye(len(variables))
        jacobian = _submatrix(*susceptibility, variables, place_of) @ hessian - identity
        units = identity[:, : variable_counts[atom]]
        inverse = np.linalg.solve(jacobian, units)
        rows, columns = np.nonzero((abs(inverse) > threshold) | (units > 0))
        parts.append((variables[rows], variables[columns], inverse[rows, columns]))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return near.numbers[rows], near.numbers[columns], values


def softness_if_long(solution: ChargeSolution) -> Vector | None:
    """∂q/∂μ of each site, if the box has waves that are too long for the small problems."""
    cell, is_charge = solution.surface.structure.cell, solution.surface.placement.space.is_charge
    if cell is None or solution.x.comm.max(float(heights(reduction(cell) @ cell).max())) < _LONG_BOX:
        return None
    response = solution.apply_susceptibility(solution.x.like(1.0 * is_charge), True)
    return response.like(np.maximum(0.0, -response.local) * is_charge)
