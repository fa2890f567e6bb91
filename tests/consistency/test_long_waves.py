"""Kerker's filter against Thomas and Fermi's formula."""

import numpy as np
import pytest

from ellpack import Communicator, Vector
from sparsemd.consistency.long_waves import LongWaves
from sparsemd.units import COULOMB

CELL = np.array([[120.0, 0, 0], [3, 20, 0], [-2, 4, 24]])
FRACTIONS = np.indices((60, 10, 12)).reshape(3, -1).T / (60, 10, 12) + 0.013
SITES = len(FRACTIONS)


def filtered(cell, softness, charges):
    softness = Vector(softness, Communicator())
    return LongWaves(FRACTIONS @ CELL, cell, softness).apply(softness.like(charges)).local


@pytest.mark.parametrize("basis", [np.eye(3), [[1, 0, 0], [2, 1, 0], [0, -3, -1]]], ids=["reduced", "skewed"])
@pytest.mark.parametrize("softness", [1e-4, 1e-3])
def test_a_long_wave_is_screened(basis, softness):
    wave, squared = np.cos(2 * np.pi * FRACTIONS[:, 0]), (2 * np.pi * np.linalg.norm(np.linalg.inv(CELL)[:, 0])) ** 2
    screening = 4 * np.pi * COULOMB * softness * SITES / np.linalg.det(CELL) / 3
    left = filtered(basis @ CELL, np.full(SITES, softness), wave)
    assert left == pytest.approx(squared / (squared + screening) * wave, abs=0.01)


def test_one_soft_place_leaves_the_filter_idle():
    softness, charges = 5.0 * (np.arange(SITES) < 3), np.random.default_rng(1).normal(size=SITES)
    assert filtered(CELL, softness, charges) == pytest.approx(charges, abs=1e-12)


def test_a_slab_is_screened_and_keeps_its_charge():
    wave = np.cos(2 * np.pi * FRACTIONS[:, 0]) + 0.1
    left = filtered(CELL * [[1], [1], [4]], np.full(SITES, 0.01), wave)
    assert left.sum() == pytest.approx(wave.sum()) and left.std() < 0.2 * wave.std()
