"""The preconditioner that is built in O(N): a short-ranged susceptibility χ, and small problems around each atom."""

from __future__ import annotations

import numpy as np

from ..electrons.interface import Triplets
from ..geometry.neighbours import find_pairs, nearest_images
from ..machine import compiled
from ..systems.charges import ChargeSolution
from ..systems.layout import gathered

BUILD_COST = 50  # in dimensions of the Krylov space, for one variable an atom: 40 responses, and the small problems
_RESPONSE_RADIUS = 3.0  # Å; sources of one colour are twice as far apart
_PROBLEM_RADIUS = 5.0  # Å


@compiled
def _colour(starts: np.ndarray, neighbours: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Give each atom in turn the first colour that none of its neighbours has."""
    colours, taken_by = np.full(len(order), -1, np.int64), np.full(len(order) + 1, -1, np.int64)
    for atom in order:
        for other in neighbours[starts[atom] : starts[atom + 1]]:
            if colours[other] >= 0:
                taken_by[colours[other]] = atom
        colours[atom] = 0
        while taken_by[colours[atom]] == atom:
            colours[atom] += 1
    return colours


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


def _susceptibility(solution: ChargeSolution) -> Triplets:
    """χ = ∂q/∂v at fixed μ, in CSR form, from one response for each colour of atoms and each variable of an atom."""
    structure, space = solution.surface.structure, solution.surface.placement.space
    atoms = np.arange(len(structure))

    def response(potential: np.ndarray) -> np.ndarray:
        return space.collect(solution.density.response(space.spread(potential.astype(float)), fixed_mu=True))

    first, second, _ = find_pairs(structure, 2 * _RESPONSE_RADIUS)
    order = np.argsort(first, kind="stable")
    starts = np.searchsorted(first[order], np.arange(len(atoms) + 1))
    colours = _colour(starts, second[order].astype(np.int64), np.argsort(-np.diff(starts), kind="stable"))
    del first, second, order

    starts, near, _ = nearest_images(structure, _RESPONSE_RADIUS, atoms)
    targets, pair = space.variables_of(near)
    source_atom = np.repeat(atoms, np.diff(starts))[pair]
    by_atom, owner = space.variables_of(atoms)
    slots = np.arange(space.size) - np.searchsorted(owner, owner)
    parts = []
    for slot in range(slots.max() + 1):
        variable = np.full(len(atoms), -1)
        variable[owner[slots == slot]] = by_atom[slots == slot]
        for colour in np.unique(colours[variable >= 0]):
            sources = (colours == colour) & (variable >= 0)
            change = response(np.bincount(variable[sources], minlength=space.size))
            credited = np.flatnonzero(sources[source_atom])
            parts.append((targets[credited], variable[source_atom[credited]], change[targets[credited]] / 2))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    rows, columns, values = np.append(rows, columns), np.append(columns, rows), np.append(values, values)

    # A uniform potential gives the true row sums, which decide the screening at long range.
    missing = response(space.is_charge) - np.bincount(rows, values * space.is_charge[columns], space.size)
    sites = np.flatnonzero(space.is_charge)
    rows, columns, values = np.append(rows, sites), np.append(columns, sites), np.append(values, missing[sites])
    order = np.argsort(rows, kind="stable")
    return np.searchsorted(rows[order], np.arange(space.size + 1)), columns[order], values[order]


def local_entries(solution: ChargeSolution, threshold: float) -> Triplets:
    """Column j solves (χ γ − 1) k = e_j among the atoms near j. Each rank takes the columns of its own atoms.

    The small problems are not made charge-neutral: that is worse than no preconditioner.
    """
    surface, placement = solution.surface, solution.surface.placement
    susceptibility = _susceptibility(solution)
    starts, near, vectors = nearest_images(surface.structure, _PROBLEM_RADIUS, placement.owned)
    place_of, variable_counts = np.full(placement.space.size, -1), np.bincount(placement.space.atom)
    parts = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
    for atom in placement.owned.tolist():
        around = slice(starts[atom], starts[atom + 1])
        variables, hessian = surface.interactions.local_hessian(solution.x, near[around], vectors[around])
        identity = np.eye(len(variables))
        jacobian = _submatrix(*susceptibility, variables, place_of) @ hessian - identity
        units = identity[:, : variable_counts[atom]]
        inverse = np.linalg.solve(jacobian, units)
        rows, columns = np.nonzero((abs(inverse) > threshold) | (units > 0))
        parts.append((variables[rows], variables[columns], inverse[rows, columns]))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return gathered((rows, columns, values), placement.comm)
