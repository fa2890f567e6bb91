"""Dynamics with spin, where moments collapse, and what it cannot be combined with."""

import numpy as np
import pytest

from sparsemd import InputError, simulate
from tests.support import EXAMPLES, parameters


def test_a_collapse_of_moments_needs_no_guard():
    settings = {"model": parameters("lanl1"), "electronic_temperature": 2000, "timestep": 0.1, "threads": 1}
    steps = list(simulate(EXAMPLES / "nitromethane-7-reactive.xyz", **settings, spin=True, guard=False, steps=400))
    energies = np.array([step.row["conserved_energy"] for step in steps])
    assert abs(steps[0].frame.magmoms).sum() > 1
    assert abs(energies - energies[0]).max() / 49 < 0.4e-3


def test_the_density_matrix_is_not_propagated_with_spin():
    with pytest.raises(InputError, match="xl-matrix cannot use spin"):
        next(simulate(EXAMPLES / "water-32.xyz", spin=True, dynamics="xl-matrix"))
