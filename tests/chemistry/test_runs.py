"""The species of real runs."""

import ase.io
import numpy as np
import pytest
from ase import Atoms

from sparsemd import RunReader, simulate
from sparsemd.analysis.chemistry.findings import Findings
from tests.chemistry.made_up import read
from tests.support import EXAMPLES, fault, parameters, published

HELD = {"thermostat": "csvr", "timestep": 0.5}


@pytest.fixture
def run(tmp_path):
    def call(atoms, lifetime=20, **settings):
        for _ in simulate(atoms, tmp_path / "run.h5", **{"seed": 1, "threads": 1, "frame_every": 5} | settings):
            pass
        with RunReader(tmp_path / "run.h5") as reader:
            return Findings([read(reader, lifetime=lifetime)])

    return call


def protonated_cluster():
    """The six waters around one of the liquid, and a proton on that."""
    liquid = ase.io.read(EXAMPLES / "water-32.xyz")
    vectors = liquid.get_distances(0, range(96), mic=True, vector=True)[::3]
    within = np.array([liquid.get_distances(at, range(at, at + 3), mic=True, vector=True) for at in range(0, 96, 3)])
    waters = (vectors[:, None] + within)[np.argsort(np.linalg.norm(vectors, axis=1))[:7]]
    normal = np.cross(waters[0, 1], waters[0, 2])
    return Atoms("OH2" * 7 + "H", [*waters.reshape(-1, 3), normal / np.linalg.norm(normal)])


@pytest.mark.parametrize(("make", "kelvin"), [(lambda: fault("shared-proton"), 300), (protonated_cluster, 700)])
def test_an_excess_proton_is_never_free(run, make, kelvin):
    found = run(make(), 0, model=parameters("3ob-3-1"), charge=1, temperature=kelvin, steps=600, **HELD)
    assert {(one["name"], one["charge"]) for one in found.species()} == {("water", 0), ("hydronium", 1)}
    assert [found.equation(one.equation) for one in found.reactions] == ["H2O + H3O → H2O + H3O"]


def described(found):
    return {(one["name"], one["last"], one["charge"], one["unpaired"]) for one in found.species()}


@pytest.mark.parametrize(("metal", "name"), [("Mg", "magnesium"), ("Ca", "calcium"), ("Zn", "zinc")])
@pytest.mark.parametrize("chlorides", [0, 2])
def test_a_divalent_ion_in_water_has_its_charge(run, metal, name, chlorides):
    atoms = fault("magnesium-6-waters") + Atoms("Cl2", [[2.4] * 3, [-2.4] * 3])[:chlorides]
    atoms[0].symbol = metal
    found = described(run(atoms, model=published("3ob"), charge=2 - chlorides, steps=0))
    assert found == {(f"{name} ion", 1, 2, 0), ("water", 6, 0, 0), *[("chloride", 2, -1, 0)][:chlorides]}


@pytest.mark.parametrize("spin", [False, True])
def test_two_hydroxyls_with_one_more_electron_are_a_radical_and_an_ion(run, spin):
    liquid = ase.io.read(EXAMPLES / "water-32.xyz")
    del liquid[[1, 61]]
    found = run(liquid, model=parameters("3ob-3-1"), charge=-1, spin=spin, electronic_temperature=1000, steps=20)
    assert described(found) == {("water", 30, 0, 0), ("hydroxyl", 1, 0, 1), ("hydroxide", 1, -1, 0)}


def test_eight_radicals_are_one_species(run):
    (only,) = run(fault("eight-no2"), 0, spin=True, temperature=300, steps=100).species()
    assert [only[key] for key in ("species", "bonds", "last", "charge", "unpaired")] == ["NO2", "2 N–O", 8, 0, 1]


@pytest.mark.parametrize(("name", "formula"), [("water-32", "H2O"), ("nitromethane-7", "CH3NO2")])
def test_nothing_happens_in_a_cold_liquid(run, name, formula):
    found = run(EXAMPLES / f"{name}.xyz", temperature=300, steps=100, **HELD)
    assert [one["species"] for one in found.species()] == [formula]
    assert not any(row["gross"] for row in found.sensitivity())


def test_hot_dense_water_only_passes_protons(run):
    stages = [{"steps": 100, "strain_rate": [-4.64] * 3}, {"steps": 200}]  # to 2 g/cm³
    found = run(EXAMPLES / "water-32.xyz", temperature=1000, thermostat_time=10, stage=stages, **HELD)
    assert {one["species"] for one in found.species()} <= {"H2O", "H3O", "HO"} and found.census.last.total() == 32
