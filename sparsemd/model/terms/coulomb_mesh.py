"""The smooth part of the Coulomb energy in a cell, by smooth particle-mesh Ewald.

The method is that of Essmann et al., J. Chem. Phys. 103, 8577 (1995), with conducting boundaries. Each rank spreads
and interpolates its own atoms on its brick of the mesh, and transforms its pencils.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...machine import compiled, map_ranges
from ...units import COULOMB
from ..brick import Brick
from ..charge_space import ChargeSpace
from ..ewald import Split
from ..fourier import Pencils
from .base import Term, total

_GRAIN = 300  # atoms


class Mesh:
    """This rank's waves of a mesh in one cell.

    `influence` is 4πk exp(−G²/4α²) / (V G²), divided by the squared transform of the B-splines. At G = 0 it is
    −πk / (V α²), the energy of the uniform background that neutralises a charged cell.
    """

    def __init__(self, split: Split, cell: np.ndarray, pencils: Pencils) -> None:
        self.split, self.cell, self.pencils = split, np.array(cell, float), pencils
        self.inverse = np.linalg.inv(split.reduction @ self.cell)
        at_knots, factors = _stencils(np.zeros((1, 3)), split, (0, 0, 0))[1][0, 0], []
        for waves, size in zip(pencils.waves, split.shape, strict=True):
            transform = np.exp(2j * np.pi / size * np.outer(np.arange(size), np.arange(split.order))) @ at_knots
            # The shortest wave has no definite direction in an oblique cell, so it is left out.
            factors.append((2 * np.abs(waves) < size) / np.abs(transform[waves.astype(int)]) ** 2)
        a, b, c = map(np.outer, pencils.waves, 2 * np.pi * self.inverse.T)
        self._vectors = a, b + c  # G is one of the first plus one of the second
        squared: Any = sum((x[:, None] + y) ** 2 for x, y in zip(a.T, self._vectors[1].T, strict=True))
        uniform = np.flatnonzero(squared[0] == 0)
        squared[0, uniform] = np.inf
        scale = np.pi * COULOMB / abs(np.linalg.det(self.cell))
        deconvolution = np.outer(4 * scale * factors[0], factors[1] * factors[2])
        self.influence = deconvolution * np.exp(squared / (-4 * split.alpha**2)) / squared
        self.influence[0, uniform] = -scale / split.alpha**2

    def term(self, space: ChargeSpace, positions: np.ndarray, own: slice, brick: Brick) -> CoulombMesh:
        return CoulombMesh(space, self, positions, own, brick)

    def add_virial(self, left: np.ndarray, right: np.ndarray, virial: np.ndarray) -> None:
        """Add Σ_G influence Re(left* right) (2 (1/G² + 1/4α²) G Gᵀ − 1) over these waves and their opposites."""
        _add_virial((left, right), self.influence, self._vectors, self.pencils.waves[2], self.split.alpha, virial)


class Field(NamedTuple):
    """Of some charges on the mesh."""

    spectrum: np.ndarray  # Q(G)
    potential: np.ndarray  # on the brick


class CoulombMesh(Term):
    """E = Σ_G influence(G) |Q(G)|² / 2, where Q is the atoms' charge spread on the mesh."""

    def __init__(self, space: ChargeSpace, mesh: Mesh, positions: np.ndarray, own: slice, brick: Brick) -> None:
        self._space, self._mesh, self._own, self._brick = space, mesh, own, brick
        self._stencils = *_stencils(positions[own] @ mesh.inverse, mesh.split, brick.origin), brick.starts, brick.depth
        self._evaluated: tuple[np.ndarray, Field] | None = None  # the last n, whose forces will need its field again

    def _solve(self, n: np.ndarray) -> Field:
        """Poisson's equation: V(G) = influence(G) Q(G)."""
        mesh, brick = self._mesh, self._brick
        spectrum = mesh.pencils.forward(brick.to_pencils(self._to_brick(n)))
        return Field(spectrum, brick.from_pencils(mesh.pencils.backward(spectrum * mesh.influence)))

    def _to_brick(self, n: np.ndarray) -> np.ndarray:
        """The charges of the own atoms. The threads share the brick by its planes."""
        charges, out, planes = self._space.charges(n)[self._own], np.zeros(self._brick.size), len(self._brick.starts)
        grain = 1 + _GRAIN * planes // (len(charges) + 1)
        map_ranges(lambda start, stop: _spread(start, stop, self._stencils, charges, out), planes, grain)
        return out

    def _from_brick(self, on_brick: np.ndarray) -> np.ndarray:
        """The potential of an electron at each site; zero at those of other ranks."""
        on_atoms = np.zeros(self._space.atoms)
        inputs = self._stencils, on_brick, on_atoms[self._own]
        map_ranges(lambda start, stop: _interpolate(start, stop, *inputs), len(inputs[2]), _GRAIN)
        return -on_atoms[self._space.site_atom]

    def evaluate(self, n: np.ndarray, potential: np.ndarray) -> float:
        self._evaluated = None
        self._evaluated = n, self._solve(n)
        own = self._from_brick(self._evaluated[1].potential)
        potential[: self._space.sites] += own
        return total(n[: self._space.sites] * own) / 2

    def add_response(self, n: np.ndarray, change: np.ndarray, potential: np.ndarray) -> None:
        potential[: self._space.sites] += self._from_brick(self._solve(change).potential)

    def add_gradient(self, n: np.ndarray, q: np.ndarray, gradient: np.ndarray, virial: np.ndarray) -> None:
        mesh, shadow, known = self._mesh, q - n / 2, self._evaluated
        left, right = self._solve(shadow), known[1] if known and known[0] is n else self._solve(n)
        charges = (self._space.charges(n)[self._own], self._space.charges(shadow)[self._own])
        out = np.empty((len(charges[0]), 3))
        inputs = (self._stencils, (left.potential, right.potential), charges, out)
        map_ranges(lambda start, stop: _gradient(start, stop, *inputs), len(out), _GRAIN)
        gradient[self._own] += out @ (mesh.inverse * mesh.split.shape).T
        mesh.add_virial(left.spectrum, right.spectrum, virial)


def _stencils(
    fractions: np.ndarray, split: Split, origin: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each atom and axis: the points that it touches, counted from the origin, their weights, and the slopes."""
    size = (len(fractions), 3, split.order)
    out = (np.empty(size, np.uint32), np.empty(size), np.empty(size))
    map_ranges(lambda start, stop: _splines(start, stop, fractions, split.shape, origin, out), len(fractions), _GRAIN)
    return out


@compiled
def _splines(start: int, stop: int, fractions: np.ndarray, shape: tuple, origin: tuple, out: tuple) -> None:
    """Point floor(u) − k has the weight M(x + k), where M_n(y) = (y M_n−1(y) + (n − y) M_n−1(y − 1)) / (n − 1)."""
    points, weights, slopes = out
    order = weights.shape[2]
    for atom in range(start, stop):
        for axis in range(3):
            u = (fractions[atom, axis] - np.floor(fractions[atom, axis])) * shape[axis]
            x, point = u - np.floor(u), (int(u) - origin[axis]) % shape[axis]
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
    spectra: tuple, influence: np.ndarray, vectors: tuple, along_z: np.ndarray, alpha: float, virial: np.ndarray
) -> None:
    (left, right), (a, b) = spectra, vectors
    whole = xx = yy = zz = xy = yz = zx = 0.0
    for i in range(len(a)):
        for j in range(len(b)):
            x, y, z = a[i, 0] + b[j, 0], a[i, 1] + b[j, 1], a[i, 2] + b[j, 2]
            product = left[i, j].real * right[i, j].real + left[i, j].imag * right[i, j].imag
            energy = (2.0 if along_z[j] else 1.0) * influence[i, j] * product
            w = energy * (2 / max(x * x + y * y + z * z, 1e-100) + 0.5 / (alpha * alpha))
            whole, xx, yy, zz = whole + energy, xx + w * x * x, yy + w * y * y, zz + w * z * z
            xy, yz, zx = xy + w * x * y, yz + w * y * z, zx + w * z * x
    sums = (xx - whole, xy, zx, xy, yy - whole, yz, zx, yz, zz - whole)
    for index in range(9):
        virial[index // 3, index % 3] += sums[index]


@compiled
def _spread(start: int, stop: int, stencils: tuple, charges: np.ndarray, mesh: np.ndarray) -> None:
    """On the planes from `start` to `stop`."""
    points, weights, _, starts, _ = stencils
    order = weights.shape[2]
    for atom in range(len(charges)):
        for a in range(order):
            x, charge = points[atom, 0, a], charges[atom] * weights[atom, 0, a]
            if not start <= x < stop:
                continue
            for b in range(0, order, 2):  # the order is even, and two lines share the work along z
                at, next_at = starts[x, points[atom, 1, b]], starts[x, points[atom, 1, b + 1]]
                weight, next_weight = charge * weights[atom, 1, b], charge * weights[atom, 1, b + 1]
                for c in range(order):
                    z, along = points[atom, 2, c], weights[atom, 2, c]
                    mesh[at + z] += weight * along
                    mesh[next_at + z] += next_weight * along


@compiled
def _below(point: int, size: int) -> np.uint32:
    """The next point of a stencil. Sums that look it up instead are compiled to gather instructions, which are slow."""
    return np.uint32((point if point else size) - 1)


@compiled
def _interpolate(start: int, stop: int, stencils: tuple, mesh: np.ndarray, out: np.ndarray) -> None:
    points, weights, _, starts, depth = stencils
    order = weights.shape[2]
    for atom in range(start, stop):
        summed = 0.0
        for a in range(order):
            x, plane = points[atom, 0, a], 0.0
            for b in range(0, order, 2):
                at, next_at = starts[x, points[atom, 1, b]], starts[x, points[atom, 1, b + 1]]
                z, line, next_line = points[atom, 2, 0], 0.0, 0.0
                for c in range(order):
                    along = weights[atom, 2, c]
                    line, next_line = line + mesh[at + z] * along, next_line + mesh[next_at + z] * along
                    z = _below(z, depth)
                plane += line * weights[atom, 1, b] + next_line * weights[atom, 1, b + 1]
            summed += plane * weights[atom, 0, a]
        out[atom] = summed


@compiled
def _gradient(start: int, stop: int, stencils: tuple, meshes: tuple, charges: tuple, out: np.ndarray) -> None:
    """The derivative, by the mesh coordinates, of the energy of two sets of charges in two potentials."""
    points, weights, slopes, starts, depth = stencils
    first, second = meshes
    order = weights.shape[2]
    for atom in range(start, stop):
        in_first, in_second, sum_x, sum_y, sum_z = charges[0][atom], charges[1][atom], 0.0, 0.0, 0.0
        for a in range(order):
            for b in range(order):
                at, z = starts[points[atom, 0, a], points[atom, 1, b]], points[atom, 2, 0]
                line = line_slope = 0.0
                for c in range(order):
                    value = in_first * first[at + z] + in_second * second[at + z]
                    line += value * weights[atom, 2, c]
                    line_slope += value * slopes[atom, 2, c]
                    z = _below(z, depth)
                sum_x += line * slopes[atom, 0, a] * weights[atom, 1, b]
                sum_y += line * weights[atom, 0, a] * slopes[atom, 1, b]
                sum_z += line_slope * weights[atom, 0, a] * weights[atom, 1, b]
        out[atom, 0], out[atom, 1], out[atom, 2] = sum_x, sum_y, sum_z
