"""Restricted Hartree-Fock: PySCF's integrals, contracted into the Fock matrix and the gradient. In eV and Å.

Density matrices count both spins, so G(P) = J(P) − K(P)/2.
"""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np
from ase.data import atomic_masses, chemical_symbols
from pyscf import gto, lib, scf

from ..errors import InputError
from ..geometry.structure import Structure
from ..machine import compiled, thread_count
from ..units import BOHR, HARTREE
from .hartree_fock_basis import load_basis

_DEPENDENT = 1e-8  # the least eigenvalue of S at which X S⁻¹ still has enough digits


class HartreeFock:
    """A basis on some atoms. Orbitals are real spherical functions, numbered atom by atom."""

    def __init__(self, structure: Structure, basis: str, charge: float) -> None:
        symbols = [chemical_symbols[number] for number in structure.numbers]
        shells = load_basis(basis, sorted(set(symbols)))
        nuclear = int(structure.numbers.sum())
        atoms = list(zip(symbols, (structure.positions / BOHR).tolist(), strict=True))
        self._molecule = molecule = gto.Mole(atom=atoms, basis=shells, unit="Bohr", spin=nuclear % 2, verbose=0)
        molecule.build(dump_input=False, parse_arg=False)
        self._basis, self.masses = basis, atomic_masses[structure.numbers]
        self.orbitals, self.electrons = int(molecule.nao), nuclear - charge
        self.orbital_atom = np.repeat(molecule._bas[:, gto.ATOM_OF], np.diff(molecule.ao_loc))
        if not 0 < self.electrons <= 2 * self.orbitals:
            raise InputError(
                f"A charge of {charge:g} leaves {self.electrons:g} electrons in the basis {basis}, which holds "
                f"{2 * self.orbitals}. Set charge to at least {nuclear - 2 * self.orbitals} and below {nuclear}."
            )
        digest = hashlib.sha256()
        for symbol, own in shells.items():
            for momentum, *primitives in sorted(own, key=lambda shell: shell[0]):
                digest.update(f"{symbol} {momentum}".encode() + np.hstack(primitives).astype("<f8").tobytes())
        self.checksum = digest.hexdigest()

    @property
    def integral_bytes(self) -> float:
        """The two-electron integrals of one geometry, and their derivatives for the widest shell."""
        pairs = self.orbitals * (self.orbitals + 1) / 2
        return 8 * pairs * ((pairs + 1) / 2 + 3 * self.orbitals * int(np.diff(self._molecule.ao_loc).max()))

    def check_independent(self) -> None:
        least = np.linalg.eigvalsh(np.nan_to_num(self._molecule.intor("int1e_ovlp")))[0]
        if least < _DEPENDENT:
            raise InputError(
                f"The functions of the basis {self._basis} are linearly dependent on this structure: the least "
                f"eigenvalue of their overlap is {least:.1g}. Choose a basis with fewer diffuse or repeated functions."
            )

    def at(self, structure: Structure) -> Integrals:
        return Integrals(self._molecule.set_geom_(structure.positions / BOHR, inplace=False), self.orbital_atom)


class Integrals:
    """One geometry. The two-electron integrals are kept, each of the eight equal ones once."""

    def __init__(self, molecule: Any, orbital_atom: np.ndarray) -> None:
        self._molecule, self._orbital_atom = molecule, orbital_atom
        self.overlap = molecule.intor_symmetric("int1e_ovlp")
        self.core = HARTREE * (molecule.intor_symmetric("int1e_kin") + molecule.intor_symmetric("int1e_nuc"))
        with lib.with_omp_threads(thread_count()):
            self._repulsion = molecule.intor("int2e", aosym="s8")
        charges, positions = molecule.atom_charges(), molecule.atom_coords()
        apart = positions[:, None] - positions
        inverse = 1 / (np.linalg.norm(apart, axis=2) + np.diag(np.full(len(charges), np.inf)))
        energies = np.outer(charges, charges) * inverse
        self.nuclear_energy = HARTREE * float(energies.sum()) / 2
        self._nuclear_gradient = -np.einsum("ab,abx->ax", energies * inverse**2, apart)

    def atomic_density(self) -> np.ndarray:
        """The sum of the neutral atoms' density matrices."""
        return np.asarray(scf.hf.init_guess_by_minao(self._molecule))

    def two_electron(self, density: np.ndarray) -> np.ndarray:
        """G of a symmetric matrix."""
        half = _half_two_electron(self._repulsion, np.ascontiguousarray(density))
        return HARTREE * (half + half.T)

    def dipole(self, density: np.ndarray) -> np.ndarray:
        """About the origin, in e Å."""
        molecule = self._molecule
        electronic = np.einsum("xij,ij->x", molecule.intor_symmetric("int1e_r"), density)
        return BOHR * (molecule.atom_charges() @ molecule.atom_coords() - electronic)

    def gradient(self, density: np.ndarray, pair: tuple[np.ndarray, np.ndarray], weighted: np.ndarray) -> np.ndarray:
        """∂/∂R of Tr[D h] + Tr[A G(B)] − Tr[W S] + V_nn at fixed symmetric D, (A, B) and W."""
        molecule, (left, right) = self._molecule, map(np.ascontiguousarray, pair)
        shells, starts = molecule.nbas, molecule.ao_loc
        by_orbital = np.zeros((len(density), 3))  # PySCF's derivatives are by the electron's place, −∂/∂R
        with lib.with_omp_threads(thread_count()):
            for shell in range(shells):
                block = molecule.intor("int2e_ip1", aosym="s2kl", shls_slice=(shell, shell + 1, *(0, shells) * 3))
                by_orbital[starts[shell] : starts[shell + 1]] = _pair_gradient(block, starts[shell], left, right)
                del block
        by_orbital += 2 * np.einsum(
            "xij,ij->ix", molecule.intor("int1e_ipkin") + molecule.intor("int1e_ipnuc"), density
        )
        by_orbital -= 2 / HARTREE * np.einsum("xij,ij->ix", molecule.intor("int1e_ipovlp"), weighted)
        gradient = self._nuclear_gradient.copy()
        np.subtract.at(gradient, self._orbital_atom, by_orbital)
        for atom, charge in enumerate(molecule.atom_charges()):  # the attraction moves with its nucleus
            with molecule.with_rinv_at_nucleus(atom):
                gradient[atom] -= 2 * charge * np.einsum("xij,ij->x", molecule.intor("int1e_iprinv"), density)
        return gradient * (HARTREE / BOHR)


@compiled
def _half_two_electron(integrals: np.ndarray, density: np.ndarray) -> np.ndarray:
    """A matrix that gives G when its transpose is added, from (ij|km) for i ≥ j, k ≥ m and ij ≥ km."""
    half, place = np.zeros_like(density), 0
    for i in range(len(density)):
        for j in range(i + 1):
            for k in range(i + 1):
                for m in range((j if k == i else k) + 1):
                    value = integrals[place] * (0.5 if i == j else 1.0) * (0.5 if k == m else 1.0)
                    value *= 0.25 if i == k and j == m else 0.5
                    place += 1
                    half[i, j] += 4 * value * density[k, m]
                    half[k, m] += 4 * value * density[i, j]
                    half[i, k] -= value * density[j, m]
                    half[j, k] -= value * density[i, m]
                    half[i, m] -= value * density[j, k]
                    half[j, m] -= value * density[i, k]
    return half


@compiled
def _pair_gradient(block: np.ndarray, first: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Each orbital's share of ∇ Tr[A G(B)], from (∇i j|km) for the orbitals i from `first` on, all j, and k ≥ m."""
    result = np.zeros((block.shape[1], 3))
    for row in range(block.shape[1]):
        i = first + row
        for j in range(len(a)):
            place = 0
            for k in range(len(a)):
                for m in range(k + 1):
                    weight = 4 * (a[i, j] * b[k, m] + b[i, j] * a[k, m])
                    weight -= a[i, k] * b[j, m] + b[i, k] * a[j, m] + a[i, m] * b[j, k] + b[i, m] * a[j, k]
                    for axis in range(3):
                        result[row, axis] += block[axis, row, j, place] * weight * (0.5 if k == m else 1.0)
                    place += 1
    return result
