"""H0 and S from the two-centre integrals, and their part of the forces.

Orbitals are s; x, y, z; xy, yz, zx, x² − y², 3z² − r². For the unit vector u along a bond, orbital μ has the amplitude
σ_μ along the bond, and the part π_μ of a vector w_μ across it:

    s: σ = 1, w = 0        p: σ = u_α, w = e_α        d: σ = (√3/2) u·w, w = Q u, for a traceless Q with Q:Q = 2

The table of Slater and Koster is then V_σ σ_μ σ_ν + V_π π_μ·π_ν + V_δ (δ_μν − σ_μ σ_ν − π_μ·π_ν). The s and p
entries, which nearly all the time goes to, are written out.
"""

from __future__ import annotations

import numpy as np

from ellpack.jit import kernel

from ..geometry.neighbours import Neighbours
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


class BondTables:
    """The integrals of all pairs of elements in one array, and where each atom's orbitals are."""

    def __init__(self, parameters: ParameterSet, kinds: np.ndarray, orbital_energies: np.ndarray) -> None:
        self.kinds, self.orbital_energies = kinds, orbital_energies
        self.sizes = np.array([element.shells**2 for element in parameters.elements])
        self.first_orbitals = np.cumsum(self.sizes[kinds]) - self.sizes[kinds]
        shape = (len(self.sizes), len(self.sizes))
        tables = [parameters.bonds[a, b] for a, b in np.ndindex(shape)]
        lengths = np.array([len(table.coefficients) for table in tables])
        self.cutoffs = np.reshape([table.cutoff for table in tables], shape)
        width = len(INTEGRALS) if self.sizes.max() > 4 else 5
        self.arrays = (
            np.concatenate([table.coefficients[:, :width] for table in tables]).reshape(lengths.sum(), 2 * width, -1),
            (np.cumsum(lengths) - lengths).reshape(shape),
            np.reshape([1 / table.spacing for table in tables], shape),
            self.sizes,
        )


class Bonds:
    """S and H0 at one geometry, as coordinate lists: for each centre its diagonal, then a block for each neighbour."""

    def __init__(self, tables: BondTables, neighbours: Neighbours) -> None:
        self._neighbours, self._energies = neighbours, tables.orbital_energies
        kinds, orbitals = tables.kinds[neighbours.atom], tables.first_orbitals[neighbours.atom]
        count = len(neighbours.centres)
        kept, ends, offsets = np.empty_like(neighbours.others), np.empty(count, np.uint64), np.zeros(count + 1, int)
        neighbours.share(
            lambda start, stop: _select(
                start, stop, neighbours.arrays, kinds, tables.sizes, tables.cutoffs, kept, ends, offsets
            )
        )
        np.cumsum(offsets, out=offsets)
        pairs = (neighbours.positions, neighbours.centres, neighbours.starts, ends, kept, kinds, orbitals, offsets)
        self._inputs = (pairs, tables.arrays)
        self.rows, self.columns = np.empty(offsets[-1], np.int32), np.empty(offsets[-1], np.int32)
        self.hamiltonian, self.overlap = np.empty(offsets[-1]), np.empty(offsets[-1])
        out = (self.rows, self.columns, self.hamiltonian, self.overlap)
        neighbours.share(lambda start, stop: _build(start, stop, *self._inputs, self._energies, out), _PAIR_WEIGHT)

    def add_gradient(
        self,
        potential: np.ndarray,
        density: np.ndarray,
        energy_density: np.ndarray,
        gradient: np.ndarray,
        virial: np.ndarray,
    ) -> None:
        """Add the derivatives of Σ_μν [D H0 + (Σ_σ D^σ (v_μ + v_ν)/2 − W) S] at fixed D, W and v."""
        weights = tuple(np.ascontiguousarray(array, float) for array in (potential, density, energy_density))
        if weights[1].shape != (len(potential), len(self.rows)) or weights[2].shape != self.rows.shape:
            raise ValueError("The density matrices must be given at (rows, columns).")
        self._neighbours.add_gradient(
            lambda start, stop, out: _gradient(start, stop, *self._inputs, weights, out), gradient, virial, _PAIR_WEIGHT
        )


@kernel
def _select(
    start: int,
    stop: int,
    neighbours: tuple,
    kinds: np.ndarray,
    sizes: np.ndarray,
    cutoffs: np.ndarray,
    kept: np.ndarray,
    ends: np.ndarray,
    entries: np.ndarray,
) -> None:
    """Move each centre's neighbours within the cutoff to the front of its part of `kept`, and count its entries."""
    positions, centres, starts, others = neighbours
    for centre in range(start, stop):
        i, end, width = centres[centre], starts[centre], 1
        for pair in range(starts[centre], starts[centre + 1]):
            j, squared = others[pair], 0.0
            for axis in range(3):
                squared += (positions[j, axis] - positions[i, axis]) ** 2
            inside = squared < cutoffs[kinds[i], kinds[j]] ** 2
            kept[end] = j
            end += np.uint64(inside)
            width += inside * sizes[kinds[j]]
        ends[centre], entries[centre + 1] = end, width * sizes[kinds[i]]


@kernel
def _integral_count(rows: int, columns: int) -> int:
    """How many of the INTEGRALS, from the first, a block of this shape can need."""
    if rows > 4 or columns > 4:
        return 14
    return (5 if columns > 1 else 3) if rows > 1 else (2 if columns > 1 else 1)


@kernel
def _orient(u: np.ndarray, sigma: np.ndarray, w: np.ndarray) -> None:
    """σ and w of all nine orbitals."""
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


@kernel
def _d_weights(values: np.ndarray, part: int, mu: int, nu: int) -> tuple[float, float, float]:
    """An entry with a d orbital is a σ_μ σ_ν + b w_μ·w_ν + c. These are a, b and c, for H (part 0) or S (part 1)."""
    left, right = _SHELL[mu], _SHELL[nu]
    index = 2 * _SIGMA_INTEGRAL[left, right] + part
    delta = values[index + 4] if left == right else 0.0
    pi = values[index + 2] - delta if min(left, right) > 0 else 0.0
    return values[index] - delta - pi * _ALONG[left] * _ALONG[right], pi, delta if mu == nu else 0.0


@kernel
def _build(start: int, stop: int, pairs: tuple, tables: tuple, energies: np.ndarray, out: tuple) -> None:
    positions, centres, starts, ends, others, kinds, orbitals, offsets = pairs
    table, first_interval, inverse_spacing, sizes = tables
    rows, columns, hamiltonian, overlap = out
    values, u, sigma, w = np.zeros(28), np.zeros(3), np.zeros(9), np.zeros((9, 3))
    for centre in range(start, stop):
        i, entry = centres[centre], offsets[centre]
        kind, height, top = kinds[i], sizes[kinds[i]], orbitals[i]
        for orbital in range(top, top + height):
            rows[entry] = columns[entry] = orbital
            hamiltonian[entry], overlap[entry] = energies[orbital], 1.0
            entry += 1
        for pair in range(starts[centre], ends[centre]):
            j = others[pair]
            width, left = sizes[kinds[j]], orbitals[j]
            x, y, z = (
                positions[j, 0] - positions[i, 0],
                positions[j, 1] - positions[i, 1],
                positions[j, 2] - positions[i, 2],
            )
            r = np.sqrt(x * x + y * y + z * z)
            inverse = 1 / max(r, 1e-12)
            u[0], u[1], u[2] = x * inverse, y * inverse, z * inverse
            scaled = r * inverse_spacing[kind, kinds[j]]
            interval, t = np.uint64(first_interval[kind, kinds[j]] + int(scaled)), scaled - int(scaled) - 0.5
            for index in range(np.uint64(2 * _integral_count(height, width))):
                value = table[interval, index, 7]
                for power in range(6, -1, -1):
                    value = value * t + table[interval, index, power]
                values[index] = value
            if height > 4 or width > 4:
                _orient(u, sigma, w)
            for mu in range(height):
                for nu in range(width):
                    if mu > 3 or nu > 3:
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


@kernel
def _gradient(start: int, stop: int, pairs: tuple, tables: tuple, weights: tuple, out: np.ndarray) -> None:
    """For each pair, sum the derivatives by r (`radial`) and by u (`turn`), of which the part across u counts."""
    positions, centres, starts, ends, others, kinds, orbitals, offsets = pairs
    table, first_interval, inverse_spacing, sizes = tables
    potential, density, energy_density = weights
    values, slopes, u, turn = np.zeros(28), np.zeros(28), np.zeros(3), np.zeros(3)
    sigma, w = np.zeros(9), np.zeros((9, 3))
    polarised = len(density) > 1
    for centre in range(start, stop):
        i = centres[centre]
        kind, height, top = kinds[i], sizes[kinds[i]], orbitals[i]
        entry = offsets[centre] + height
        for pair in range(starts[centre], ends[centre]):
            j, squared = others[pair], 0.0
            width, left, scale = sizes[kinds[j]], orbitals[j], inverse_spacing[kind, kinds[j]]
            for axis in range(3):
                u[axis], turn[axis] = positions[j, axis] - positions[i, axis], 0.0
                squared += u[axis] ** 2
            r = np.sqrt(squared)
            inverse, step = 1 / max(r, 1e-12), int(r * scale)
            for axis in range(3):
                u[axis] *= inverse
            interval, t = np.uint64(first_interval[kind, kinds[j]] + step), r * scale - step - 0.5
            for index in range(np.uint64(2 * _integral_count(height, width))):
                value, slope = table[interval, index, 7], 0.0
                for power in range(6, -1, -1):
                    value, slope = value * t + table[interval, index, power], slope * t + value
                values[index], slopes[index] = value, slope * scale
            if height > 4 or width > 4:
                _orient(u, sigma, w)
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
                    if mu > 3 or nu > 3:
                        radial += _d_gradient(values, slopes, sigma, w, mu, nu, h, s, turn)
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
                component = radial * u[axis] + turn[axis] * inverse
                out[j, axis] += component
                out[i, axis] -= component


@kernel
def _d_gradient(
    values: np.ndarray,
    slopes: np.ndarray,
    sigma: np.ndarray,
    w: np.ndarray,
    mu: int,
    nu: int,
    h: float,
    s: float,
    turn: np.ndarray,
) -> float:
    """The derivative by r of h H_μν + s S_μν for an entry with a d orbital. That by u is added to `turn`."""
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
