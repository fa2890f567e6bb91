from collections import Counter

import ase.io
import numpy as np
from ase.formula import Formula
from ase.neighborlist import natural_cutoffs, neighbor_list
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsemd.analysis.species import Catalogue, Chemistry
from tests.support import EXAMPLES

NITROMETHANE = [6, 1, 1, 1, 7, 8, 8]
INTACT = {(0, 1): 1.0, (0, 2): 1.0, (0, 3): 1.0, (0, 4): 0.9, (4, 5): 1.4, (4, 6): 1.4, (5, 6): 0.25}


def follow(numbers, frames):
    chemistry = Chemistry(np.array(numbers), 0.6, 0.3, Catalogue())
    for time, bonds in enumerate(frames):
        chemistry.add(float(time), np.array(list(bonds), int), np.array(list(bonds.values())))
    return chemistry


def counted(chemistry):
    return {sides: (seen.first_time, seen.forward, seen.backward) for sides, seen in chemistry.reactions.items()}


def test_vibrations_about_either_level_are_not_reactions():
    orders = [0.9, 0.55, 0.65, 0.35, 0.9, 0.25, 0.35, 0.2, 0.55, 0.7, 0.4, 0.1]
    chemistry = follow(NITROMETHANE, [INTACT | {(0, 4): order} for order in orders])
    assert counted(chemistry) == {("CH3NO2", "CH3 + NO2"): (5.0, 2, 1)}
    assert (chemistry.first, chemistry.present) == ({"CH3NO2": 1}, {"CH3": 1, "NO2": 1})


def test_isomers_are_told_apart():
    chemistry = follow(NITROMETHANE, [INTACT, INTACT | {(0, 3): 0.1, (3, 5): 0.9}])
    assert counted(chemistry) == {("CH3NO2", "CH3NO2 (2)"): (1.0, 1, 0)}
    assert chemistry.catalogue.bonds["CH3NO2 (2)"] == "2 C–H, O–H, C–N, 2 N–O"


def test_simultaneous_reactions_are_separate_and_leave_out_spectators():
    waters = {(oxygen, oxygen + k): 0.9 for oxygen in range(0, 15, 3) for k in (1, 2)}
    transferred = waters | {(0, 1): 0.15, (1, 3): 0.8, (6, 7): 0.15, (7, 9): 0.8}
    chemistry = follow([8, 1, 1] * 5, [waters, transferred])
    assert counted(chemistry) == {("2 H2O", "H3O + HO"): (1.0, 2, 0)}
    assert chemistry.present == {"H2O": 1, "H3O": 2, "HO": 2}


def test_a_shuffled_liquid_is_one_species():
    atoms = ase.io.read(EXAMPLES / "acrylonitrile-12.xyz")
    atoms = atoms[np.random.default_rng(1).permutation(len(atoms))]
    pairs = zip(*neighbor_list("ij", atoms, natural_cutoffs(atoms, 1.2)), strict=True)
    assert follow(atoms.numbers, [{(i, j): 1.0 for i, j in pairs if i < j}]).present == {"C3H3N": 12}


PAIRS = st.sampled_from([(i, j) for j in range(9) for i in range(j)])


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.lists(st.dictionaries(PAIRS, st.floats(0.1, 1.5), max_size=9), min_size=1, max_size=5))
def test_reactions_conserve_atoms_and_lead_from_the_first_frame_to_the_last(frames):
    def molecules(side):
        terms = [term.split(" ", 1) if term[0].isdigit() else (1, term) for term in side.split(" + ")]
        return Counter({name: int(count) for count, name in terms})

    def atoms(present):
        return sum((Counter(Formula(name.split()[0]).count()) for name in present.elements()), Counter())

    chemistry = follow([6, 6, 1, 1, 1, 1, 7, 8, 8], frames)
    balance = Counter(chemistry.first)
    for (left, right), seen in chemistry.reactions.items():
        assert atoms(molecules(left)) == atoms(molecules(right))
        for side, sign in ((left, -1), (right, 1)):
            balance.update({name: sign * n * (seen.forward - seen.backward) for name, n in molecules(side).items()})
    assert balance == chemistry.present
