"""Occupations and their response, against the formulas in many digits."""

from decimal import Decimal

import numpy as np
import pytest

from sparsemd.electrons.eigenstates import Eigenstates
from sparsemd.electrons.interface import Filling

LEVELS = np.array([-30, -1, -1 + 1e-9, -0.1, -0.0996, -0.0994, 0.05, 0.3, 25])


def states(levels, electrons, thermal_energy, guess=np.nan):
    return Eigenstates(np.diag(levels)[None], np.eye(len(levels)), Filling(electrons, thermal_energy, 1), guess)


@pytest.mark.parametrize("electrons", [0.3, 2, 7, 9.4, 17.9, 18])
@pytest.mark.parametrize("thermal_energy", [1e-3, 0.1])
@pytest.mark.parametrize("guess", [np.nan, 0.0, -20.0])
def test_the_electrons_add_up(electrons, thermal_energy, guess):
    assert states(LEVELS, electrons, thermal_energy, guess).occupations.sum() == pytest.approx(electrons, abs=1e-10)


def test_the_fermi_level_is_found_in_a_gap_where_the_tails_underflow():
    assert states([-9.0, -9.0, 11.0], 4, 1e-3).chemical_potential == pytest.approx(1 + 5e-4 * np.log(2), abs=1e-10)


def test_the_response_keeps_its_digits_between_close_levels():
    found = states(LEVELS, 9, 0.1)

    def occupation(level):
        return 2 / (1 + ((level - Decimal(found.chemical_potential)) * 10).exp())

    pairs = [(Decimal(a), Decimal(b) + Decimal("1e-14")) for a in LEVELS for b in LEVELS]
    expected = [float((occupation(a) - occupation(b)) / (a - b)) for a, b in pairs]
    np.testing.assert_allclose(found.response(np.ones((1, 9, 9)), fixed_mu=True).ravel(), expected, atol=1e-11)
