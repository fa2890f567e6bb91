"""The smooth part of the Coulomb energy in a cell, by smooth particle-mesh Ewald.

The method is that of Essmann et al., J. Chem. Phys. 103, 8577 (1995), with conducting boundaries. Each rank spreads
and interpolates its own atoms, and transforms the whole mesh.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...geometry.neighbours import Domain
from ...machine import compiled, map_ranges
from ...units import COULOMB
from ..charge_space import ChargeSpace
from ..ewald import Split
from ..fourier import plan_transform
from .base import Term

_GRAIN = 300  # atoms


class Mesh:
    """The waves of a mesh in one cell.

    `influence` is 4πk exp(−G²/4α²) / (V G²), divided by the squared transform of the B-splines. At G = 0 it is
    −πk / (V α²), the energy of the uniform background that neutralises a charged cell.
    """

    def __init__(self, split: Split, cell: np.ndarray) -> None:
        self.split, self.cell = split, np.array(cell, float)
        self.inverse = np.linalg.inv(split.reduction @ self.cell)
        shape = split.shape
        indices = (*(np.fft.fftfreq(size, 1 / size) for size in shape[:2]), np.arange(shape[2] // 2 + 1))
        at_knots = _stencils(np.zeros((1, 3)), shape, split.order)[1][0, 0]
        factors = []
        for waves, size in zip(indices, shape, strict=True):
            transform = np.exp(2j * np.pi / size * np.outer(waves, np.arange(split.order))) @ at_knots
            # The shortest wave has no definite direction in an oblique cell, so it is left out.
            factors.append((2 * np.abs(waves) < size) / np.abs(transform) ** 2)
        self._vectors = a, b, c = tuple(map(np.outer, indices, 2 * np.pi * self.inverse.T))  # G = a[i] + b[j] + c[k]
        squared = np.zeros((len(a), len(b), len(c)))
        for x, y, z in zip(a.T, b.T, c.T, strict=True):
            squared += (x[:, None, None] + y[:, None] + z) ** 2
        squared[0, 0, 0] = np.inf
        scale = np.pi * COULOMB / abs(np.linalg.det(self.cell))
        deconvolution = np.multiply.outer(np.outer(factors[0], factors[1]), 4 * scale * factors[2])
        self.influence = deconvolution * np.exp(squared / (-4 * split.alpha**2)) / squared
        self.influence[0, 0, 0] = -scale / split.alpha**2
        self.transform = plan_transform(shape)

    def add_virial(self, left: np.ndarray, right: np.ndarray, start: int, stop: int, virial: np.ndarray) -> None:
        """Add Σ_G influence Re(left* right) (2 (1/G² + 1/4α²) G Gᵀ − 1) over some planes of the half spectrum."""
        _add_virial(start, stop, (left, right), self.influence, self._vectors, self.split.alpha, virial)


class Field(NamedTuple):
    """Of some charges on the mesh."""

    spectrum: np.ndarray  # Q(G)
    potential: np.ndarray  # at the mesh points


class CoulombMesh(Term):
    """E = Σ_G influence(G) |Q(G)|² / 2, where Q is the atoms' charge spread on the mesh."""

    def __init__(self, space: ChargeSpace, mesh: Mesh, positions: np.ndarray, domain: Domain) -> None:
        self._space, self._mesh, self._owned, self._comm = space, mesh, domain.owned, domain.comm
        self._stencils = _stencils(positions[domain.owned] @ mesh.inverse, mesh.split.shape, mesh.split.order)
        self._kept: tuple[np.ndarray, Field] | None = None

    def _solve(self, n: np.ndarray) -> Field:
        """Poisson's equation: V(G) = influence(G) Q(G)."""
        mesh = self._mesh
        spectrum = mesh.transform.forward(self._to_mesh(n))
        return Field(spectrum, mesh.transform.backward(spectrum * mesh.influence))

    def _to_mesh(self, n: np.ndarray) -> np.ndarray:
        """The charges of all ranks' atoms. Each thread spreads some on a mesh of its own."""
        charges = self._space.charges(n)[self._owned]

        def piece(start: int, stop: int) -> np.ndarray:
            out = np.zeros(self._mesh.split.shape)
            _spread(start, stop, self._stencils, charges, out)
            return out

        first, *rest = map_ranges(piece, len(charges), _GRAIN)
        return self._comm.sum(sum(rest, first))

    def _from_mesh(self, on_mesh: np.ndarray) -> np.ndarray:
        """The potential of an electron at each site; zero at those of other ranks."""
        values, on_atoms = np.empty(len(self._owned)), np.zeros(self._space.atoms)
        map_ranges(lambda start, stop: _interpolate(start, stop, self._stencils, on_mesh, values), len(values), _GRAIN)
        on_atoms[self._owned] = values
        return -on_atoms[self._space.site_atom]

    def _kept_field(self, n: np.ndarray) -> Field:
        """`_solve`, only once for the n that both the energy and the forces ask for."""
        if self._kept is None or (self._kept[0] != n).any():
            self._kept = n.copy(), self._solve(n)
        return self._kept[1]

    def evaluate(self, n: np.ndarray, potential: np.ndarray) -> float:
        own = np.zeros(len(potential))
        own[: self._space.sites] = self._from_mesh(self._kept_field(n).potential)
        potential += own
        return float((n * own).sum()) / 2

    def add_response(self, n: np.ndarray, change: np.ndarray, potential: np.ndarray) -> None:
        potential[: self._space.sites] += self._from_mesh(self._solve(change).potential)

    def add_gradient(self, n: np.ndarray, q: np.ndarray, gradient: np.ndarray, virial: np.ndarray) -> None:
        mesh, shadow = self._mesh, q - n / 2
        (left, left_potential), (right, right_potential) = self._solve(shadow), self._kept_field(n)
        out = np.empty((len(self._owned), 3))
        charges = (self._space.charges(n)[self._owned], self._space.charges(shadow)[self._owned])
        inputs = (self._stencils, (left_potential, right_potential), charges, out)
        map_ranges(lambda start, stop: _gradient(start, stop, *inputs), len(out), _GRAIN)
        gradient[self._owned] += out @ (mesh.inverse * mesh.split.shape).T

        planes, rank, ranks = len(mesh.influence), self._comm.rank, self._comm.size
        mesh.add_virial(left, right, planes * rank // ranks, planes * (rank + 1) // ranks, virial)


def _stencils(fractions: np.ndarray, shape: tuple[int, ...], order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each atom and axis: the mesh points that it touches, their weights, and the slopes of those."""
    size = (len(fractions), 3, order)
    out = (np.empty(size, np.uint32), np.empty(size), np.empty(size))
    map_ranges(lambda start, stop: _splines(start, stop, fractions, shape, out), len(fractions), _GRAIN)
    return out


@compiled
def _splines(start: int, stop: int, fractions: np.ndarray, shape: tuple, out: tuple) -> None:
    """Point floor(u) − k has the weight M(x + k), where M_n(y) = (y M_n−1(y) + (n − y) M_n−1(y − 1)) / (n − 1)."""
    points, weights, slopes = out
    order = weights.shape[2]
    for atom in range(start, stop):
        for axis in range(3):
            u = (fractions[atom, axis] - np.floor(fractions[atom, axis])) * shape[axis]
            x, point = u - np.floor(u), int(u) % shape[axis]
            for k in range(order):
                points[atom, axis, k], weights[atom, axis, k] = point, 1.0 if k == 0 else 0.0
                point = point - 1 if point else shape[axis] - 1
            for n in range(2, order + 1):
                below, scale = 0.0, 1 / (n - 1)
                for k in range(np.uint64(n)):
                    here = weights[atom, axis, k]
                    weights[atom, axis, k] = ((x + k) * here + (n - x - k) * below) * scale
                    slopes[atom, axis, k], below = here - below, here


@compiled
def _add_virial(
    start: int, stop: int, spectra: tuple, influence: np.ndarray, vectors: tuple, alpha: float, virial: np.ndarray
) -> None:
    (left, right), (a, b, c) = spectra, vectors
    total = xx = yy = zz = xy = yz = zx = 0.0
    for i in range(start, stop):
        for j in range(len(b)):
            for k in range(len(c)):
                x, y, z = a[i, 0] + b[j, 0] + c[k, 0], a[i, 1] + b[j, 1] + c[k, 1], a[i, 2] + b[j, 2] + c[k, 2]
                product = left[i, j, k].real * right[i, j, k].real + left[i, j, k].imag * right[i, j, k].imag
                energy = (2.0 if k else 1.0) * influence[i, j, k] * product
                w = energy * (2 / max(x * x + y * y + z * z, 1e-100) + 0.5 / (alpha * alpha))
                total, xx, yy, zz = total + energy, xx + w * x * x, yy + w * y * y, zz + w * z * z
                xy, yz, zx = xy + w * x * y, yz + w * y * z, zx + w * z * x
    sums = (xx - total, xy, zx, xy, yy - total, yz, zx, yz, zz - total)
    for index in range(9):
        virial[index // 3, index % 3] += sums[index]


@compiled
def _spread(start: int, stop: int, stencils: tuple, charges: np.ndarray, mesh: np.ndarray) -> None:
    points, weights, _ = stencils
    order = weights.shape[2]
    for atom in range(start, stop):
        for a in range(order):
            x, charge = points[atom, 0, a], charges[atom] * weights[atom, 0, a]
            for b in range(0, order, 2):  # the order is even, and two lines share the work along z
                y, next_y = points[atom, 1, b], points[atom, 1, b + 1]
                weight, next_weight = charge * weights[atom, 1, b], charge * weights[atom, 1, b + 1]
                for c in range(order):
                    z, along = points[atom, 2, c], weights[atom, 2, c]
                    mesh[x, y, z] += weight * along
                    mesh[x, next_y, z] += next_weight * along


@compiled
def _below(point: int, size: int) -> np.uint32:
    """The next point of a stencil. Sums that look it up instead are compiled to gather instructions, which are slow."""
    return np.uint32((point if point else size) - 1)


@compiled
def _interpolate(start: int, stop: int, stencils: tuple, mesh: np.ndarray, out: np.ndarray) -> None:
    points, weights, _ = stencils
    order = weights.shape[2]
    for atom in range(start, stop):
        total = 0.0
        for a in range(order):
            x, plane = points[atom, 0, a], 0.0
            for b in range(0, order, 2):
                y, next_y, line, next_line = points[atom, 1, b], points[atom, 1, b + 1], 0.0, 0.0
                z = points[atom, 2, 0]
                for c in range(order):
                    along = weights[atom, 2, c]
                    line, next_line = line + mesh[x, y, z] * along, next_line + mesh[x, next_y, z] * along
                    z = _below(z, mesh.shape[2])
                plane += line * weights[atom, 1, b] + next_line * weights[atom, 1, b + 1]
            total += plane * weights[atom, 0, a]
        out[atom] = total


@compiled
def _gradient(start: int, stop: int, stencils: tuple, meshes: tuple, charges: tuple, out: np.ndarray) -> None:
    """The derivative, by the mesh coordinates, of the energy of two sets of charges in two potentials."""
    points, weights, slopes = stencils
    first, second = meshes
    order = weights.shape[2]
    for atom in range(start, stop):
        in_first, in_second, sum_x, sum_y, sum_z = charges[0][atom], charges[1][atom], 0.0, 0.0, 0.0
        for a in range(order):
            for b in range(order):
                x, y, z = points[atom, 0, a], points[atom, 1, b], points[atom, 2, 0]
                line = line_slope = 0.0
                for c in range(order):
                    value = in_first * first[x, y, z] + in_second * second[x, y, z]
                    line += value * weights[atom, 2, c]
                    line_slope += value * slopes[atom, 2, c]
                    z = _below(z, first.shape[2])
                sum_x += line * slopes[atom, 0, a] * weights[atom, 1, b]
                sum_y += line * weights[atom, 0, a] * slopes[atom, 1, b]
                sum_z += line_slope * weights[atom, 0, a] * weights[atom, 1, b]
        out[atom, 0], out[atom, 1], out[atom, 2] = sum_x, sum_y, sum_z
