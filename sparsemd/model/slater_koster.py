"""H0 and S from the two-centre integrals, and their part of the forces.

Orbitals are s; x, y, z; xy, yz, zx, x² − y², 3z² − r². For the unit vector u along a bond, orbital μ has the amplitude
σ_μ along the bond, and the part π_μ of a vector w_μ across it:

    s: σ = 1, w = 0        p: σ = u_α, w = e_α        d: σ = (√3/2) u·w, w = Q u, for a traceless Q with Q:Q = 2

The table of Slater and Koster is then V_σ σ_μ σ_ν + V_π π_μ·π_ν + V_δ (δ_μν − σ_μ σ_ν − π_μ·π_ν). The s and p
entries, which nearly all the time goes to, are written out. The compiled loops' `d_space` is None in a model
without d orbitals, and numba then leaves out the code for them, which halves the time to compile.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from ..geometry.neighbours import Neighbours
from ..geometry.structure import Structure
from ..machine import compiled, empty, inlined
from .charge_space import ChargeSpace
from .parameters import INTEGRALS, ParameterSet

_PAIR_WEIGHT = 5
_SHELL = np.array([0, 1, 1, 1, 2, 2, 2, 2, 2])
_SIGMA_INTEGRAL = np.array([[INTEGRALS.index((left, right, 0)) for right in range(3)] for left in range(3)])
_ALONG = np.array([0.0, 1.0, 2 / np.sqrt(3)])  # u·w / σ, by shell
_GROWTH = np.array([0.0, 1.0, np.sqrt(3)])  # ∂σ/∂u = growth · w, by shell
_Q = np.zeros((9, 3, 3))
for _orbital, _axis in ((4, 0), (5, 1), (6, 2)):
    _Q[_orbital, _axis, (_axis + 1) % 3] = _Q[_orbital, (_axis + 1) % 3, _axis] = 1
_Q[7], _Q[8] = np.diag([1, -1, 0]), np.diag([-1, -1, 2]) / np.sqrt(3)


class TwoCentreTables:
    """The integrals of all pairs of elements in one array."""

    def __init__(self, parameters: ParameterSet) -> None:
        self.sizes = np.array([element.shells**2 for element in parameters.elements])
        shape = (len(self.sizes), len(self.sizes))
        tables = [parameters.two_centre[a, b] for a, b in np.ndindex(shape)]
        lengths = np.array([len(table.coefficients) for table in tables])
        self.cutoffs = np.reshape([table.cutoff for table in tables], shape)
        self.has_d = bool(self.sizes.max() > 4)
        width = len(INTEGRALS) if self.has_d else 5
        self.arrays = (
            np.concatenate([table.coefficients[:, :width] for table in tables]).reshape(lengths.sum(), 2 * width, -1),
            (np.cumsum(lengths) - lengths).reshape(shape),
            np.reshape([1 / table.spacing for table in tables], shape),
            self.sizes,
        )


class TwoCentreIntegrals:
    """S and H0 at one geometry, as coordinate lists: for each centre its diagonal, then a block for each neighbour."""

    def __init__(self, tables: TwoCentreTables, space: ChargeSpace, neighbours: Neighbours) -> None:
        self._neighbours, self._has_d, self._sizes = neighbours, tables.has_d, tables.sizes[space.kinds]
        kinds, orbitals = space.kinds.take(neighbours.atom), space.first_orbitals.take(neighbours.atom)
        offsets = np.zeros(len(neighbours.starts), np.int64)
        _lay_out(neighbours.arrays, tables.sizes[kinds], offsets)
        self._inputs = ((kinds, orbitals, offsets), tables.arrays)
        self.rows, self.columns = empty(offsets[-1], np.int32), empty(offsets[-1], np.int32)
        self.hamiltonian, self.overlap = empty(offsets[-1]), empty(offsets[-1])
        out = (self.rows, self.columns, self.hamiltonian, self.overlap)

        def build(start: int, stop: int) -> None:
            _build(start, stop, neighbours.arrays, *self._inputs, space.orbital_energies, *self._scratch(), out)

        neighbours.share(build, _PAIR_WEIGHT)

    def shifts(self, structure: Structure) -> np.ndarray:
        """(entries, 3): the lattice vector from each column's atom to the entry's image of it, in whole cells."""
        found, cell = self._neighbours, cast(np.ndarray, structure.cell)
        cells = np.rint((found.positions - structure.positions[found.atom]) @ np.linalg.inv(cell)).astype(np.int32)
        starts, sizes = found.starts.astype(np.intp), self._sizes[found.atom]
        first = np.repeat(found.centres, np.diff(starts))
        shifts = np.insert(cells[found.others] - cells[first], starts[:-1], 0, axis=0)  # with each centre's diagonal
        return np.repeat(shifts, np.insert(sizes[first] * sizes[found.others], starts[:-1], sizes[found.centres]), 0)

    def _scratch(self) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, np.ndarray] | None]:
        """Room for one thread: the integrals, their slopes and two vectors; and σ and w if there are d orbitals."""
        space = (np.zeros(2 * len(INTEGRALS)), np.zeros(2 * len(INTEGRALS)), np.zeros(3), np.zeros(3))
        return space, (np.zeros(9), np.zeros((9, 3))) if self._has_d else None

    def add_gradient(
        self,
        potential: np.ndarray,
        density: np.ndarray,
        energy_density: np.ndarray,
        gradient: np.ndarray,
        virial: np.ndarray,
    ) -> None:
        """Add the derivatives of Σ_μν [D H0 + (Σ_σ D^σ (v_μ + v_ν)/2 − W) S] at fixed v and symmetric D and W."""
        weights = tuple(np.ascontiguousarray(array, float) for array in (potential, density, energy_density))
        if weights[1].shape != (len(potential), len(self.rows)) or weights[2].shape != self.rows.shape:
            raise ValueError("The density matrices must be given at (rows, columns).")

        def piece(start: int, stop: int, arrays: tuple, *out: np.ndarray) -> None:
            _gradient(start, stop, arrays, *self._inputs, weights, *self._scratch(), out)

        self._neighbours.add_gradient(piece, (), gradient, virial, _PAIR_WEIGHT)


@compiled
def _lay_out(neighbours: tuple, sizes: np.ndarray, offsets: np.ndarray) -> None:
    """Where each centre's entries start."""
    _, _, centres, starts, others = neighbours
    for centre in range(len(centres)):
        width = 1
        for pair in range(starts[centre], starts[centre + 1]):
            width += sizes[others[pair]]
        offsets[centre + 1] = offsets[centre] + sizes[centres[centre]] * width


@compiled
def _integral_count(rows: int, columns: int) -> int:
    """How many of the INTEGRALS, from the first, a block of this shape can need."""
    if rows > 4 or columns > 4:
        return 14
    return (5 if columns > 1 else 3) if rows > 1 else (2 if columns > 1 else 1)


@inlined
def _orient(u: np.ndarray, d_space: tuple) -> None:
    """σ and w of all nine orbitals."""
    sigma, w = d_space
    sigma[0] = 1.0
    for orbital in range(1, 9):
        along = 0.0
        for axis in range(3):
            value = 1.0 if orbital == axis + 1 else 0.0
            for other in range(3):
                value += _Q[orbital, axis, other] * u[other]
            w[orbital, axis] = value
            along += value * u[axis]
        sigma[orbital] = along / _ALONG[_SHELL[orbital]]


@inlined
def _d_weights(values: np.ndarray, part: int, mu: int, nu: int) -> tuple[float, float, float]:
    """An entry with a d orbital is a σ_μ σ_ν + b w_μ·w_ν + c. These are a, b and c, for H (part 0) or S (part 1)."""
    left, right = _SHELL[mu], _SHELL[nu]
    index = 2 * _SIGMA_INTEGRAL[left, right] + part
    delta = values[index + 4] if left == right else 0.0
    pi = values[index + 2] - delta if min(left, right) > 0 else 0.0
    return values[index] - delta - pi * _ALONG[left] * _ALONG[right], pi, delta if mu == nu else 0.0


@compiled
def _build(
    start: int,
    stop: int,
    neighbours: tuple,
    layout: tuple,
    tables: tuple,
    energies: np.ndarray,
    space: tuple,
    d_space: tuple | None,
    out: tuple,
) -> None:
    positions, _, centres, starts, others = neighbours
    kinds, orbitals, offsets = layout
    table, first_interval, inverse_spacing, sizes = tables
    rows, columns, hamiltonian, overlap = out
    values, _, u, _ = space
    for centre in range(start, stop):
        i, entry = centres[centre], offsets[centre]
        kind, height, top = kinds[i], sizes[kinds[i]], orbitals[i]
        for orbital in range(top, top + height):
            rows[entry] = columns[entry] = orbital
            hamiltonian[entry], overlap[entry] = energies[orbital], 1.0
            entry += 1
        for pair in range(starts[centre], starts[centre + 1]):
            j = others[pair]
            width, left = sizes[kinds[j]], orbitals[j]
            x, y, z = (
                positions[j, 0] - positions[i, 0],
                positions[j, 1] - positions[i, 1],
                positions[j, 2] - positions[i, 2],
            )
            r = np.sqrt(x * x + y * y + z * z)
            inverse = 1 / (r + 1e-100)
            u[0], u[1], u[2] = x * inverse, y * inverse, z * inverse
            scaled = r * inverse_spacing[kind, kinds[j]]
            interval, t = np.uint64(first_interval[kind, kinds[j]] + int(scaled)), scaled - int(scaled) - 0.5
            for index in range(np.uint64(2 * _integral_count(height, width))):
                value = table[interval, index, 7]
                for power in range(6, -1, -1):
                    value = value * t + table[interval, index, power]
                values[index] = value
            if d_space is not None and (height > 4 or width > 4):
                _orient(u, d_space)
            for mu in range(height):
                for nu in range(width):
                    if d_space is not None and (mu > 3 or nu > 3):
                        sigma, w = d_space
                        dot = w[mu, 0] * w[nu, 0] + w[mu, 1] * w[nu, 1] + w[mu, 2] * w[nu, 2]
                        a, b, c = _d_weights(values, 0, mu, nu)
                        h = a * sigma[mu] * sigma[nu] + b * dot + c
                        a, b, c = _d_weights(values, 1, mu, nu)
                        s = a * sigma[mu] * sigma[nu] + b * dot + c
                    elif mu == 0 and nu == 0:
                        h, s = values[0], values[1]
                    elif mu == 0:
                        h, s = u[nu - 1] * values[2], u[nu - 1] * values[3]
                    elif nu == 0:
                        h, s = u[mu - 1] * values[4], u[mu - 1] * values[5]
                    else:
                        along = u[mu - 1] * u[nu - 1]
                        across = (1.0 if mu == nu else 0.0) - along
                        h, s = along * values[6] + across * values[8], along * values[7] + across * values[9]
                    at = np.uint64(entry)
                    rows[at], columns[at], hamiltonian[at], overlap[at] = top + mu, left + nu, h, s
                    entry += 1


@compiled
def _gradient(
    start: int,
    stop: int,
    neighbours: tuple,
    layout: tuple,
    tables: tuple,
    weights: tuple,
    space: tuple,
    d_space: tuple | None,
    out: tuple,
) -> None:
    """For each pair, sum the derivatives by r (`radial`) and by u (`turn`), of which the part across u counts."""
    positions, atom, centres, starts, others = neighbours
    kinds, orbitals, offsets = layout
    table, first_interval, inverse_spacing, sizes = tables
    potential, density, energy_density = weights
    values, slopes, u, turn = space
    gradient, virial = out
    polarised = len(density) > 1
    for centre in range(start, stop):
        i = centres[centre]
        kind, height, top = kinds[i], sizes[kinds[i]], orbitals[i]
        entry = offsets[centre] + height
        for pair in range(starts[centre], starts[centre + 1]):
            j, squared = others[pair], 0.0
            width, left, scale = sizes[kinds[j]], orbitals[j], inverse_spacing[kind, kinds[j]]
            if atom[j] > atom[i]:  # the matrices are symmetric, so the pair's other direction counts twice
                entry += height * width
                continue
            for axis in range(3):
                u[axis], turn[axis] = positions[j, axis] - positions[i, axis], 0.0
                squared += u[axis] * u[axis]
            r = np.sqrt(squared)
            inverse, step = 1 / (r + 1e-100), int(r * scale)
            for axis in range(3):
                u[axis] *= inverse
            interval, t = np.uint64(first_interval[kind, kinds[j]] + step), r * scale - step - 0.5
            for index in range(np.uint64(2 * _integral_count(height, width))):
                value, slope = table[interval, index, 7], 0.0
                for power in range(6, -1, -1):
                    value, slope = value * t + table[interval, index, power], slope * t + value
                values[index], slopes[index] = value, slope * scale
            if d_space is not None and (height > 4 or width > 4):
                _orient(u, d_space)
            radial = 0.0
            for mu in range(height):
                for nu in range(width):
                    at, row, column = np.uint64(entry), np.uint64(top + mu), np.uint64(left + nu)
                    entry += 1
                    h = density[0, at]  # the weights of this entry of H0 and of S
                    s = h * (potential[0, row] + potential[0, column]) / 2 - energy_density[at]
                    if polarised:
                        h += density[1, at]
                        s += density[1, at] * (potential[1, row] + potential[1, column]) / 2
                    if d_space is not None and (mu > 3 or nu > 3):
                        radial += _d_gradient(values, slopes, d_space, mu, nu, h, s, turn)
                    elif mu == 0 and nu == 0:
                        radial += h * slopes[0] + s * slopes[1]
                    elif mu == 0 or nu == 0:
                        axis, integral = mu + nu - 1, 2 if mu == 0 else 4
                        radial += u[axis] * (h * slopes[integral] + s * slopes[integral + 1])
                        turn[axis] += h * values[integral] + s * values[integral + 1]
                    else:
                        along = u[mu - 1] * u[nu - 1]
                        across = (1.0 if mu == nu else 0.0) - along
                        radial += along * (h * slopes[6] + s * slopes[7]) + across * (h * slopes[8] + s * slopes[9])
                        split = h * (values[6] - values[8]) + s * (values[7] - values[9])
                        turn[mu - 1] += split * u[nu - 1]
                        turn[nu - 1] += split * u[mu - 1]
            radial -= (turn[0] * u[0] + turn[1] * u[1] + turn[2] * u[2]) * inverse
            for axis in range(3):
                component = (radial * u[axis] + turn[axis] * inverse) * (1 + (atom[j] < atom[i]))
                gradient[atom[j], axis] += component
                gradient[atom[i], axis] -= component
                for other in range(3):
                    virial[other, axis] += r * u[other] * component


@inlined
def _d_gradient(
    values: np.ndarray,
    slopes: np.ndarray,
    d_space: tuple,
    mu: int,
    nu: int,
    h: float,
    s: float,
    turn: np.ndarray,
) -> float:
    """The derivative by r of h H_μν + s S_μν for an entry with a d orbital. That by u is added to `turn`."""
    sigma, w = d_space
    dot = w[mu, 0] * w[nu, 0] + w[mu, 1] * w[nu, 1] + w[mu, 2] * w[nu, 2]
    radial = along = across = 0.0
    for part in range(2):
        weight = s if part else h
        a, b, c = _d_weights(slopes, part, mu, nu)
        radial += weight * (a * sigma[mu] * sigma[nu] + b * dot + c)
        a, b, c = _d_weights(values, part, mu, nu)
        along, across = along + weight * a, across + weight * b
    for axis in range(3):
        value = along * (_GROWTH[_SHELL[mu]] * w[mu, axis] * sigma[nu] + _GROWTH[_SHELL[nu]] * w[nu, axis] * sigma[mu])
        for other in range(3):
            value += across * (_Q[mu, axis, other] * w[nu, other] + _Q[nu, axis, other] * w[mu, other])
        turn[axis] += value
    return radial
