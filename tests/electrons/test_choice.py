"""What `auto` chooses where one solver is clearly the faster, and how much of its trial it needs."""

import pytest
from ase.build import graphene

from sparsemd.electrons.choice import Race
from tests.samples import Electrons, radical_in_gas, water


def sheet():
    atoms = graphene(vacuum=8, size=(8, 8, 1))
    atoms.pbc = True
    return atoms


@pytest.mark.parametrize(
    ("atoms", "solver"), [(water().repeat((2, 2, 1)), "sparse"), (radical_in_gas(5), "sparse"), (sheet(), "dense")]
)
def test_choice(atoms, solver):
    assert Electrons(atoms).system.resolved["solver"] == solver


def test_a_lost_trial_ends_early(monkeypatch):
    levels, add = [], Race.add_level
    monkeypatch.setattr(Race, "add_level", lambda *given: levels.append(1) or add(*given))
    Electrons(sheet())
    assert 1 <= len(levels) <= 4  # of the eight levels of one expansion
