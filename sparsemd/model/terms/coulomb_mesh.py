"""The smooth part of the Coulomb energy in a cell, by smooth particle-mesh Ewald.

The method is that of Essmann et al., J. Chem. Phys. 103, 8577 (1995), with conducting boundaries. Each rank spreads
and interpolates its own atoms, and transforms the whole mesh.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from ellpack.jit import kernel
from ellpack.threads import map_ranges, thread_count

from ...geometry.neighbours import Domain
from ...units import COULOMB
from ..charge_space import ChargeSpace
from ..ewald import Split
from .base import QuadraticTerm

_GRAIN = 300  # atoms
_THREADED_MESH = 50_000  # points


class Mesh:
    """The waves of a mesh in one cell.

    `influence` is 4πk exp(−G²/4α²) / (V G²), divided by the squared transform of the B-splines. At G = 0 it is
    −πk / (V α²), the energy of the uniform background that neutralises a charged cell.
    """

    def __init__(self, split: Split, cell: np.ndarray) -> None:
        self.split, self.cell = split, np.array(cell, float)
        self.inverse = np.linalg.inv(split.reduction @ self.cell)
        shape = split.shape
        a, b, c = self._waves = (*(np.fft.fftfreq(size, 1 / size) for size in shape[:2]), np.arange(shape[2] // 2 + 1))
        at_knots = _stencils(np.zeros((1, 3)), shape, split.order)[1][0, 0]
        factors = []
        for waves, size in zip(self._waves, shape, strict=True):
            transform = np.exp(2j * np.pi / size * np.outer(waves, np.arange(split.order))) @ at_knots
            # The shortest wave has no definite direction in an oblique cell, so it is left out.
            factors.append((2 * np.abs(waves) < size) / np.abs(transform) ** 2)
        self._reciprocal = 2 * np.pi * self.inverse
        squared = np.zeros((len(a), len(b), len(c)))
        for x, y, z in self._reciprocal:
            squared += (x * a[:, None, None] + y * b[:, None] + z * c) ** 2
        squared[0, 0, 0] = np.inf
        scale = np.pi * COULOMB / abs(np.linalg.det(self.cell))
        deconvolution = np.multiply.outer(np.outer(factors[0], factors[1]), 4 * scale * factors[2])
        self.influence = deconvolution * np.exp(squared / (-4 * split.alpha**2)) / squared
        self.influence[0, 0, 0] = -scale / split.alpha**2
        self._stiffness = 2 / squared + 1 / (2 * split.alpha**2)
        self.workers = thread_count() if np.prod(shape) > _THREADED_MESH else 1

    def virial(self, left: np.ndarray, right: np.ndarray, planes: slice) -> np.ndarray:
        """Σ_G influence Re(left* right) (2 (1/G² + 1/4α²) G Gᵀ − 1) over some planes of the half spectrum."""
        energies = self.influence[planes] * (left[planes].conj() * right[planes]).real
        energies[:, :, 1:] *= 2
        weights = energies * self._stiffness[planes]
        a, b, c = self._waves[0][planes], *self._waves[1:]
        ab, ac, bc = weights.sum(axis=2), weights.sum(axis=1), weights.sum(axis=0)
        aa, bb, cc = a**2 @ ab.sum(axis=1), b**2 @ ab.sum(axis=0), c**2 @ ac.sum(axis=0)
        ab, ac, bc = a @ ab @ b, a @ ac @ c, b @ bc @ c
        moments = np.array([[aa, ab, ac], [ab, bb, bc], [ac, bc, cc]])
        return self._reciprocal @ moments @ self._reciprocal.T - energies.sum() * np.eye(3)

    def potential(self, spectrum: np.ndarray) -> np.ndarray:
        """The potential on the mesh, from the transform of the charges on it."""
        product = spectrum * self.influence
        return fft.irfftn(product, self.split.shape, norm="forward", overwrite_x=True, workers=self.workers)


class CoulombMesh(QuadraticTerm):
    """E = Σ_G influence(G) |Q(G)|² / 2, where Q is the atoms' charge spread on the mesh."""

    def __init__(self, space: ChargeSpace, mesh: Mesh, positions: np.ndarray, domain: Domain) -> None:
        self._space, self._mesh, self._owned, self._comm = space, mesh, domain.owned, domain.comm
        self._stencils = _stencils(positions[domain.owned] @ mesh.inverse, mesh.split.shape, mesh.split.order)
        self._last: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def _solve(self, n: np.ndarray, keep: bool) -> tuple[np.ndarray, np.ndarray]:
        """The transform of the charges, and their potential. Those of a kept n serve the forces too."""
        if keep and self._last is not None and np.array_equal(self._last[0], n):
            return self._last[1:]
        charges = self._space.charges(n)[self._owned]

        def piece(start: int, stop: int) -> np.ndarray:
            out = np.zeros(self._mesh.split.shape)
            _spread(start, stop, self._stencils, charges, out)
            return out

        first, *rest = map_ranges(piece, len(charges), _GRAIN)
        spectrum = fft.rfftn(self._comm.sum(sum(rest, first)), workers=self._mesh.workers)
        solution = spectrum, self._mesh.potential(spectrum)
        if keep:
            self._last = (n.copy(), *solution)
        return solution

    def add_response(self, n: np.ndarray, change: np.ndarray, potential: np.ndarray) -> None:
        on_mesh = self._solve(change, keep=change is n)[1]
        values, on_atoms = np.empty(len(self._owned)), np.zeros(self._space.atoms)
        map_ranges(lambda start, stop: _interpolate(start, stop, self._stencils, on_mesh, values), len(values), _GRAIN)
        on_atoms[self._owned] = values
        potential[: self._space.sites] -= on_atoms[self._space.site_atom]

    def add_gradient(self, n: np.ndarray, q: np.ndarray, gradient: np.ndarray, virial: np.ndarray) -> None:
        mesh, shadow = self._mesh, q - n / 2
        (left, left_potential), (right, right_potential) = self._solve(shadow, keep=False), self._solve(n, keep=True)
        out = np.empty((len(self._owned), 3))
        charges = (self._space.charges(n)[self._owned], self._space.charges(shadow)[self._owned])
        inputs = (self._stencils, (left_potential, right_potential), charges, out)
        map_ranges(lambda start, stop: _gradient(start, stop, *inputs), len(out), _GRAIN)
        gradient[self._owned] += out @ (mesh.inverse * mesh.split.shape).T

        planes, rank, ranks = len(mesh.influence), self._comm.rank, self._comm.size
        virial += mesh.virial(left, right, slice(planes * rank // ranks, planes * (rank + 1) // ranks))


def _stencils(fractions: np.ndarray, shape: tuple[int, ...], order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each atom and axis: the mesh points that it touches, their weights, and the slopes of those."""
    size = (len(fractions), 3, order)
    out = (np.empty(size, np.uint32), np.empty(size), np.empty(size))
    map_ranges(lambda start, stop: _splines(start, stop, fractions, shape, out), len(fractions), _GRAIN)
    return out


@kernel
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


@kernel
def _spread(start: int, stop: int, stencils: tuple, charges: np.ndarray, mesh: np.ndarray) -> None:
    points, weights, _ = stencils
    order = weights.shape[2]
    for atom in range(start, stop):
        for a in range(order):
            for b in range(order):
                x, y = points[atom, 0, a], points[atom, 1, b]
                weight = charges[atom] * weights[atom, 0, a] * weights[atom, 1, b]
                for c in range(order):
                    mesh[x, y, points[atom, 2, c]] += weight * weights[atom, 2, c]


@kernel
def _interpolate(start: int, stop: int, stencils: tuple, mesh: np.ndarray, out: np.ndarray) -> None:
    points, weights, _ = stencils
    order = weights.shape[2]
    for atom in range(start, stop):
        total = 0.0
        for a in range(order):
            for b in range(order):
                x, y, line = points[atom, 0, a], points[atom, 1, b], 0.0
                for c in range(order):
                    line += mesh[x, y, points[atom, 2, c]] * weights[atom, 2, c]
                total += line * weights[atom, 0, a] * weights[atom, 1, b]
        out[atom] = total


@kernel
def _gradient(start: int, stop: int, stencils: tuple, meshes: tuple, charges: tuple, out: np.ndarray) -> None:
    """The derivative, by the mesh coordinates, of the energy of two sets of charges in two potentials."""
    points, weights, slopes = stencils
    first, second = meshes
    order = weights.shape[2]
    for atom in range(start, stop):
        in_first, in_second, sum_x, sum_y, sum_z = charges[0][atom], charges[1][atom], 0.0, 0.0, 0.0
        for a in range(order):
            for b in range(order):
                x, y, line, line_slope = points[atom, 0, a], points[atom, 1, b], 0.0, 0.0
                for c in range(order):
                    z = points[atom, 2, c]
                    value = in_first * first[x, y, z] + in_second * second[x, y, z]
                    line += value * weights[atom, 2, c]
                    line_slope += value * slopes[atom, 2, c]
                sum_x += line * slopes[atom, 0, a] * weights[atom, 1, b]
                sum_y += line * weights[atom, 0, a] * slopes[atom, 1, b]
                sum_z += line_slope * weights[atom, 0, a] * weights[atom, 1, b]
        out[atom, 0], out[atom, 1], out[atom, 2] = sum_x, sum_y, sum_z
