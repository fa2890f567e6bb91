"""What will not fit is refused early, with the setting to change; and the solver is chosen by size."""

import pytest

from sparsemd import CalculationError, InputError
from tests.samples import Electrons, ground_state, reactive, water


@pytest.mark.parametrize(
    ("settings", "cure"),
    [
        ({"solver": "dense"}, "Set solver to sparse"),
        ({"solver": "sparse", "threshold": 0}, "Raise the threshold from 0"),
        ({"solver": "sparse", "memory_limit": 0.02}, "Raise the threshold"),
    ],
)
def test_refused_before_any_work(settings, cure):
    with pytest.raises(InputError, match=f"GB.*{cure}"):
        Electrons(water().repeat(3), **{"memory_limit": 1, **settings})


def test_the_node_sets_the_default_limit():
    with pytest.raises(InputError, match="Set solver to sparse"):
        Electrons(water().repeat(12), solver="dense")  # ten terabytes


def test_matrices_that_fill_up_stop_the_calculation():
    """The limit is raised in small steps until the estimate for an insulator lets this gapless mixture begin."""
    atoms = reactive().repeat(2)
    with pytest.raises(CalculationError, match="filling up.*Raise the threshold or the electronic_temperature"):
        for step in range(60):
            try:
                ground_state(atoms, solver="sparse", threshold=1e-4, memory_limit=0.01 * 1.1**step)
                break
            except InputError:
                continue


@pytest.mark.parametrize(("repeat", "solver"), [(1, "dense"), (3, "sparse")])
def test_auto_chooses_by_size(repeat, solver):
    atoms = water().repeat(repeat) if repeat > 1 else water()[:30]
    assert Electrons(atoms).system.resolved["solver"] == solver


def test_too_many_atoms_for_a_rank_ask_for_more_ranks(monkeypatch):
    monkeypatch.setattr("sparsemd.systems.layout.MOST_ATOMS_OF_A_RANK", 40)
    with pytest.raises(InputError, match="96 atoms, and a rank holds at most 40. Use 3 ranks"):
        ground_state(water(), solver="sparse")
