"""γ, the Coulomb energy of two exponential charge clouds, and its derivative by the Hubbard U for DFTB3.

A cloud decays with τ = 16 U / 5k, where k = e²/4πε₀, and γ = k (1/r − s D). For two equal clouds

    s(τ, r) = exp(−τ r) (1/r + 11 τ/16 + 3 τ² r/16 + τ³ r²/48).

The usual closed form for unequal clouds cancels catastrophically as they become alike. Feynman's parametrisation of
the product of their Fourier transforms gives the same function as an average that does not:

    s(a, b, r) = ∫₀¹ 6 x (1 − x) (a b / τ²)⁴ s(τ, r) dx,    τ² = x a² + (1 − x) b².

D is 1, or with X–H damping exp(−((U_a + U_b)/2)^ζ r²) in atomic units.
"""

from __future__ import annotations

import numpy as np

from ..units import BOHR, COULOMB, HARTREE
from .parameters import ParameterSet
from .tables import fit, sample_points

SPACING = 0.125  # Å, of the tables
_DECAY_LENGTHS = 42  # s is below 1e-14 after this many
_EQUAL = 3.125e-6 * HARTREE  # DFTB+ takes Hubbard values this close to be the same
_STEP = 1e-20  # of the complex-step derivative


def grid(reach: float) -> np.ndarray:
    """The sample points (intervals, 8) of a table that ends at `reach`."""
    return sample_points(SPACING * np.arange(round(reach / SPACING) + 1))


def screening(first: complex, second: complex, r: np.ndarray) -> np.ndarray:
    """s for two Hubbard values in eV, in 1/Å."""
    a, b = 3.2 * first / COULOMB, 3.2 * second / COULOMB
    ratio = max(abs(a / b), abs(b / a))
    nodes, weights = np.polynomial.legendre.leggauss(min(200, int(10 * ratio)))
    x = (nodes + 1) / 2
    tau = np.sqrt(x * a * a + (1 - x) * b * b)
    weights = weights * x * (1 - x) * (a * b / tau**2) ** 4
    y = r[..., None] * tau
    return np.exp(-y) * (1 + y * (11 / 16 + y * (3 / 16 + y / 48))) @ (weights / weights.sum()) / r


class Gamma:
    """The short-ranged functions between all kinds of site, sampled on `points`: (kinds, kinds, intervals, 8)."""

    def __init__(self, parameters: ParameterSet) -> None:
        sites = [
            (element, float(hubbard))
            for element in parameters.elements
            for hubbard in element.hubbard[: None if parameters.shell_resolved else 1]
        ]
        self.hubbard = np.array([hubbard for _, hubbard in sites])
        self.derivatives = np.array([element.hubbard_derivative for element, _ in sites])
        self.reach = float(np.ceil(_DECAY_LENGTHS * COULOMB / (3.2 * self.hubbard.min())))
        self.points = r = grid(self.reach)
        self.short = np.empty((len(sites), len(sites), *r.shape))  # γ − k/r
        self.third = np.zeros_like(self.short) if parameters.third_order else None  # Γ_ab = U′_a ∂γ/∂U_a
        for a, b in np.ndindex(len(sites), len(sites)):
            (left, first), (right, second) = sites[a], sites[b]
            damping, damping_rate = np.ones_like(r), np.zeros_like(r)
            if parameters.damping_exponent and "H" in (left.symbol, right.symbol):
                exponent = ((first + second) / 2 / HARTREE) ** parameters.damping_exponent * (r / BOHR) ** 2
                damping, damping_rate = np.exp(-exponent), -exponent * parameters.damping_exponent / (first + second)
            self.short[a, b] = self.short[b, a] if b < a else -COULOMB * screening(first, second, r) * damping
            if self.third is not None:
                # For equal clouds DFTB3 varies both, which is twice the limit of the unequal case.
                both = abs(first - second) < _EQUAL
                rate = screening(first + _STEP * 1j, second + both * _STEP * 1j, r).imag / _STEP
                self.third[a, b] = self.derivatives[a] * (self.short[a, b] * damping_rate - COULOMB * rate * damping)
        self.bare = fit(self.short + COULOMB / r)  # the table of γ itself
