"""The whole charges of molecules, and the species that they tell apart."""

import itertools

import numpy as np
import pytest
from ase import Atoms
from ase.build import graphene

from sparsemd.analysis.chemistry.bonds import Criteria
from sparsemd.analysis.chemistry.charges import apportion
from sparsemd.analysis.trajectory import Colouring
from tests.chemistry.made_up import Script, bonds_of, findings, reactions, still


def whole_charges(found):
    return {one["species"]: (one["last"], one["charge"]) for one in found.species()}


def box_charges(found):
    """The sums that occur in the frames."""
    (run,) = found.runs
    return set(sum(run.course(place) * one.charge for place, one in found.identities.items()).tolist())


@pytest.mark.parametrize("seed", range(20))
def test_no_other_charges_with_the_same_sums_fit_better(seed):
    generator = np.random.default_rng(seed)
    charges, protons = generator.uniform(-1.2, 1.2, 5), generator.integers(8, 12, 5)
    held, weights = generator.choice([-1, 0, 1, np.nan], 5), generator.choice([1, 1, 0.2], 5)
    groups, totals = np.array([0, 1, 0, 1, 0]), generator.integers(-3, 4, 2).astype(float)
    trials = np.array([*itertools.product(range(-4, 5), repeat=5)])
    trials = trials[(trials[:, ::2].sum(axis=1) == totals[0]) & (trials[:, 1::2].sum(axis=1) == totals[1])]
    misfits = ((trials - charges) ** 2 + 0.3 * ((protons - trials) % 2) + 0.3 * (trials != held)) @ weights
    found = apportion(charges, np.zeros(5), protons, held, weights, groups, totals)
    assert found.tolist() == trials[misfits.argmin()].tolist()


def test_ions_that_have_lent_most_of_their_charge_are_still_ions():
    """As in rock salt with 3ob: each Na holds a tenth of an electron from each of six Cl."""
    contacts = {(sodium, chlorine): 0.2 for sodium in range(6) for chlorine in range(6, 12)}
    found = findings(Script([11] * 6 + [17] * 6, [contacts], charges=[0.25] * 6 + [-0.25] * 6))
    assert whole_charges(found) == {"Na": (6, 1), "Cl": (6, -1)}
    apart = findings(Script([11] * 6 + [17] * 6, [{}], charges=[0.25] * 6 + [-0.25] * 6))
    assert whole_charges(apart) == {"Na": (6, 0), "Cl": (6, 0)}


def two_hydroxyls(shares):
    """The first has these shares of one extra electron, in frames 2 fs apart."""
    charges = [[-share - 0.3, 0.3, share - 1.3, 0.3] for share in shares]
    return Script([8, 1, 8, 1], [{(0, 1): 0.9, (2, 3): 0.9}] * len(shares), 2, charges=charges)


def test_a_radical_and_its_ion_are_two_species_whose_charges_do_not_flicker():
    script = two_hydroxyls(0.52 + 0.3 * np.sin(np.arange(100)))
    found = findings(script)
    described = {one["species"]: (one["name"], one["charge"], one["unpaired"]) for one in found.species()}
    assert described == {"HO": ("hydroxyl", 0, 1), "HO⁻": ("hydroxide", -1, 0)} and not found.reactions
    colouring = Colouring(script, Criteria())
    assert {tuple(colouring.arrays(index)["molecule_type"][::2]) for index in range(100)} == {("HO_-1", "HO")}


def test_an_electron_that_moves_for_good_is_followed_but_is_no_reaction():
    script = two_hydroxyls([0.9] * 30 + [0.1] * 30)
    colouring, found = Colouring(script, Criteria()), findings(script)
    assert [colouring.arrays(index)["molecule_type"][0] for index in (29, 45)] == ["HO_-1", "HO"]
    assert box_charges(found) == {-1} and not found.reactions


def test_a_radical_and_its_ion_have_their_own_rates():
    """Of 4 OH and 8 OH⁻, 3 and 6 break at 101 fs. So do their charges: an ion leaves O⁻."""
    intact = {(2 * k, 2 * k + 1): 0.9 for k in range(12)}
    broken = {(2 * k, 2 * k + 1): 0.9 for k in (0, 4, 5)}
    frames = [intact] * 51 + [broken] * 60
    found = findings(Script([8, 1] * 12, frames, 2, charges=[0, 0] * 4 + [-1, 0] * 8))
    rates = {one["reaction"]: one["rate"] / 1e15 for one in found.rates()}
    assert rates == pytest.approx({"HO → H + O": 3 / (4 * 101 + 99), "HO⁻ → H + O⁻": 6 / (8 * 101 + 2 * 99)})
    assert box_charges(found) == {-8}


def test_a_product_that_takes_a_bystanders_electron_shows_it():
    charges = [[-0.25, -0.2, 0.45]] * 20 + [[-1, 0, 1]] * 20
    found = findings(Script([17, 17, 11], [{(0, 1): 1.0}] * 20 + [{}] * 20, 2, charges=charges))
    assert reactions(found) == {"Cl2 + e⁻ → Cl⁻ + Cl": (40, 1, 0)} and box_charges(found) == {0}


def test_a_sheet_takes_the_charge_that_the_ions_leave():
    sheet = graphene(size=(6, 6, 1), vacuum=8)
    sheet.pbc = True
    atoms = sheet + Atoms("Cl8", sheet.positions[:64:8] + (0, 0, 4))
    found = findings(still(atoms, [bonds_of(sheet)], charges=[4 / 72] * 72 + [-0.5] * 8))
    assert whole_charges(found) == {"Cl": (8, -1), "sheet (64–127 atoms; C 100%)": (1, 8)}
