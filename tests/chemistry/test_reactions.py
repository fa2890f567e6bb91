"""Made-up trajectories with known events."""

import re
from collections import Counter

import numpy as np
import pytest
from ase import Atoms
from ase.build import graphene
from ase.formula import Formula
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

from sparsemd.analysis.chemistry.bonds import Criteria
from sparsemd.analysis.chemistry.following import follow
from sparsemd.analysis.chemistry.network import all_paths, main_paths
from tests.chemistry.made_up import Script, bonds_of, findings, reactions, still

NITROMETHANE = [6, 1, 1, 1, 7, 8, 8]
INTACT = {(0, 1): 1.0, (0, 2): 1.0, (0, 3): 1.0, (0, 4): 0.9, (4, 5): 1.4, (4, 6): 1.4, (5, 6): 0.25}


def waters(count):
    return {(oxygen, oxygen + k): 0.9 for oxygen in range(0, 3 * count, 3) for k in (1, 2)}


def timeline(numbers, start, changes, end, spacing):
    """`changes` by their time in fs."""
    frames = [dict(start) for _ in np.arange(0, end, spacing)]
    for time, change in changes.items():
        for frame in frames[int(np.ceil(time / spacing)) :]:
            frame |= change
    return Script(numbers, [{pair: x for pair, x in frame.items() if x > 0.1} for frame in frames], spacing)


def test_vibrations_about_either_level_are_not_reactions():
    orders = [0.9, 0.55, 0.65, 0.35, 0.9, 0.25, 0.35, 0.2, 0.55, 0.7, 0.4, 0.1]
    found = findings(Script(NITROMETHANE, [INTACT | {(0, 4): order} for order in orders]), lifetime=0)
    assert reactions(found) == {"CH3NO2 → CH3 + NO2": (5.0, 2, 1)}
    summary = found.summary()
    assert (summary["species_first"], summary["species_last"]) == ({"CH3NO2": 1}, {"CH3": 1, "NO2": 1})
    by_levels = {(row["form"], row["break"]): row["gross"] for row in summary["sensitivity"] if not row["lifetime"]}
    assert by_levels == {(0.6, 0.3): 3, (0.45, 0.45): 5, (0.7, 0.2): 1, (0.8, 0.5): 3}


@pytest.mark.parametrize("spacing", [0.5, 2.5, 4, 7])
def test_the_same_events_come_back_at_any_spacing_that_resolves_them(spacing):
    changes = {
        30: {(0, 4): 0.0},  # a vibration,
        38: {(0, 4): 0.9},
        70: {(6, 7): 0.8},  # a collision,
        79: {(6, 7): 0.0},
        120: {(0, 4): 0.0},  # a break that lasts, and heals,
        170: {(0, 4): 0.9},
        230: {(0, 6): 0.9},  # a ring that is only on the way to methyl nitrite,
        238: {(0, 4): 0.0},
        300: {(0, 3): 0.0},  # a hydrogen that flies over to the water,
        309: {(3, 7): 0.8},
        394: {(7, 8): 0.0},  # and a break that the run ends too soon to confirm
    }
    water = {(7, 8): 0.9, (7, 9): 0.9}
    found = findings(timeline([*NITROMETHANE, 8, 1, 1], INTACT | water, changes, 400, spacing))

    def seen(time):
        return np.ceil(time / spacing) * spacing

    assert reactions(found) == {
        "CH3NO2 → CH3 + NO2": (seen(120), 1, 1),
        "CH3NO2 → CH3NO2 (2)": (seen(230), 1, 0),
        "CH3NO2 (2) + H2O → CH2NO2 + H3O": (seen(300), 1, 0),
    }
    assert [one["name"] for one in found.species() if one["species"] == "CH3NO2 (2)"] == ["methyl nitrite"]
    by_lifetime = {row["lifetime"]: row["gross"] for row in found.sensitivity() if row["form"] == 0.6}
    assert (by_lifetime[0], by_lifetime[20], by_lifetime[40]) == (11 - (seen(394) >= 400), 4, 4)


def test_what_only_one_of_distant_frames_shows_is_no_reaction():
    orders = [0.9, 0.15, 0.9, 0.9, 0.15, 0.15, 0.9]
    found = findings(Script(NITROMETHANE, [INTACT | {(0, 4): order} for order in orders], 50))
    assert reactions(found) == {"CH3NO2 → CH3 + NO2": (200, 1, 0)}


def test_a_shared_proton_belongs_to_one_water_at_a_time():
    shares = [0.38, 0.5, 0.26, 0.45, 0.2, 0.38, 0.5, 0.56]
    frames = [waters(2) | {(0, 6): share + 0.01, (3, 6): 0.76 - share} for share in shares]
    found = findings(Script([8, 1, 1] * 2 + [1], frames), lifetime=0)
    assert {one["species"] for one in found.species()} == {"H2O", "H3O"}
    assert reactions(found) == {"H2O + H3O → H2O + H3O": (4.0, 2, 0)} and found.reactions[0].net == 0


def test_a_proton_that_rattles_between_two_others_has_left_its_first_water():
    changes = {9.5: {(0, 1): 0.0}} | {
        time: {(1, 3): time % 10 / 6, (1, 6): (time + 5) % 10 / 6} for time in range(10, 99, 5)
    }
    found = findings(timeline([8, 1, 1] * 3, waters(3), changes, 100, 1))
    assert found.summary()["species_last"] == {"H2O": 1, "H3O": 1, "HO": 1} and len(found.species()) == 3


def test_hydrogen_atoms_and_molecules():
    changes = {30: {(0, 1): 0.0}, 60: {(0, 2): 0.2}, 63: {(0, 2): 0.0, (1, 2): 1.0}, 120: {(1, 2): 0.0}}
    assert reactions(findings(timeline([8, 1, 1], waters(1), changes, 160, 1))) == {
        "H2O → H + HO": (30, 1, 0),
        "H + HO → H2 + O": (60, 1, 0),
        "H2 → 2 H": (120, 1, 0),
    }


def test_an_order_between_distant_atoms_is_no_bond():
    dioxide = Atoms("NO2", [(0, 0, 0), (0, 1.1, 0.47), (0, -1.1, 0.47)])
    found = findings(still(dioxide, [{(0, 1): 1.6, (0, 2): 1.6, (1, 2): 0.7}]))
    assert [(one["bonds"], one["name"]) for one in found.species()] == [("2 N–O", "nitrogen dioxide")]


def test_simultaneous_reactions_are_separate_and_leave_out_spectators():
    transferred = waters(5) | {(0, 1): 0.15, (1, 3): 0.8, (6, 7): 0.15, (7, 9): 0.8}
    found = findings(Script([8, 1, 1] * 5, [waters(5), transferred]), lifetime=0)
    assert reactions(found) == {"2 H2O → H3O + HO": (1.0, 2, 0)}
    assert found.summary()["species_last"] == {"H2O": 1, "H3O": 2, "HO": 2}


def test_the_network_follows_the_heavy_atoms():
    changes = {
        30: {(0, 4): 0.0},
        60: {(7, 8): 0.0, (0, 8): 1.0},
        90: {(4, 7): 1.0},
        120: {(4, 7): 0.0},
        150: {(4, 7): 1},
    }
    found = findings(timeline([*NITROMETHANE, 8, 1, 1], INTACT | {(7, 8): 0.9, (7, 9): 0.9}, changes, 200, 5))
    paths = {(found.label(p.source), found.label(p.target)): (p.forward, p.backward) for p in all_paths(found.census)}
    once = [("CH3NO2", "CH3"), ("CH3NO2", "NO2"), ("CH3", "CH4"), ("H2O", "HO")]
    assert paths == dict.fromkeys(once, (1, 0)) | {("NO2", "HNO3"): (2, 1), ("HO", "HNO3"): (2, 1)}
    columns = [set(map(found.label, column)) for column in main_paths(found.census).columns]
    assert columns == [{"CH3NO2", "H2O"}, {"CH3", "NO2", "HO"}, {"CH4", "HNO3"}]


def test_a_sheet_keeps_its_class_and_shows_what_it_takes_up():
    sheet = graphene(size=(6, 6, 1), vacuum=8)
    sheet.pbc, count = True, len(sheet)
    atoms = sheet + Atoms("OH2", sheet.positions[0] + [(0, 0, 1.5), (0.9, 0, 1.7), (0.2, 0.7, 1.0)])
    before = bonds_of(sheet) | {(count, count + 1): 0.9, (count, count + 2): 0.9}
    after = before | {(count, count + 2): 0.11, (0, count + 2): 0.9}
    name = "sheet (64–127 atoms; C 100%)"
    found = findings(still(atoms, [before, after]), lifetime=0)
    assert reactions(found) == {f"H2O + {name} → HO + {name}·H": (1.0, 1, 0)}


def atoms_in(side):
    """Read from the text, as a user would."""
    terms, _, held = side.partition("·")
    total = Counter(Formula(held).count())
    for count, formula in re.findall(r"(?:^| \+ )(?:(\d+) )?([A-Z]\w*)", terms):
        total += Counter((Formula(formula) * int(count or 1)).count())
    return total


PAIRS = st.sampled_from([(i, j) for j in range(9) for i in range(j)])
FRAMES = st.lists(st.dictionaries(PAIRS, st.floats(0.1, 1.5), max_size=9), min_size=1, max_size=9)


@settings(max_examples=60)
@given(FRAMES, st.sampled_from([0, 1.5, 3]), st.sampled_from([3, 5000]))
def test_reactions_conserve_atoms_and_lead_from_the_first_frame_to_the_last(frames, lifetime, room):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sparsemd.analysis.chemistry.catalogue.MOST_SPECIES", room)
        found = findings(Script([6, 6, 1, 1, 1, 1, 7, 8, 8], frames), lifetime=lifetime)
    for record in found.reaction_records():
        assert atoms_in(record["reactants"]) == atoms_in(record["products"])
    balance = Counter(found.census.first)
    for reaction in found.reactions:
        for side, sign in zip(reaction.equation, (-1, 1), strict=True):
            balance.update({place: sign * count * reaction.net for place, count in Counter(side).items()})
    assert balance == found.census.last and len(found.catalogue) <= 2 * room + 1
    assert found.sensitivity()[0]["gross"] == sum(one.forward + one.backward for one in found.reactions)


@settings(max_examples=40)
@given(FRAMES)
def test_molecules_that_are_kept_up_to_date_are_those_found_afresh(frames):
    for view in follow(Script([6] * 9, frames), range(len(frames)), [Criteria(0.5001, 0.5001, 0)]):
        joined = np.zeros((9, 9))
        for pair, order in frames[view.moment.index].items():
            joined[pair] = order > 0.5001
        parts, roots = connected_components(joined, directed=False)[1], view.molecules.roots
        assert np.array_equal(parts[:, None] == parts, roots[:, None] == roots)
