"""Boxes of liquid, measured with ASE's neighbour list and the dense test solver."""

import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.neighborlist import neighbor_list
from scipy import linalg
from scipy.spatial.distance import pdist

from sparsemd.errors import InputError
from sparsemd.geometry.builder import REACTIVE_SHARE, Component, build_box
from sparsemd.geometry.molecules import DENSITIES
from sparsemd.model.interactions import Linearisation
from sparsemd.units import BOLTZMANN
from tests.model import dense


def component(name):
    return Component.named(name) if name in DENSITIES else Component.from_atoms(molecule(name), name)


def density(atoms):
    return atoms.get_masses().sum() / 6.02214076e23 / (atoms.get_volume() * 1e-24)


def solve(structure, temperature=1000.0):
    model, workspace = dense.prepare(structure, 1e-4)
    interactions = workspace.at(structure)
    return model, interactions, *dense.self_consistent(model, interactions, temperature)


@pytest.mark.parametrize(
    "kinds, wanted",
    [
        ({"water": 1}, 1.0),
        ({"water": 200}, 1.0),
        ({"nitromethane": 60}, 1.8),
        ({"methane": 20, "acrylonitrile": 20, "H2": 30}, 0.6),
        ({"C6H6": 40}, 0.88),
        ({"C60": 2, "water": 200}, 1.0),
    ],
)
def test_whole_molecules_at_the_density_without_close_contacts(kinds, wanted):
    parts, counts = [component(name) for name in kinds], list(kinds.values())
    atoms = build_box(parts, counts, wanted, seed=3)
    assert density(atoms) == pytest.approx(wanted)
    molecules = [part.molecule for part, count in zip(parts, counts, strict=True) for _ in range(count)]
    owner = np.repeat(np.arange(len(molecules)), [len(each) for each in molecules])
    for index, each in enumerate(molecules):
        assert list(atoms.numbers[owner == index]) == list(each.numbers)
        assert pdist(atoms.positions[owner == index]) == pytest.approx(pdist(each.positions))
    i, j, distance, shift = neighbor_list("ijdS", atoms, 2.0)
    foreign = (owner[i] != owner[j]) | shift.any(axis=1)
    assert (distance[foreign] >= 1.5).all()
    assert (np.minimum(atoms.numbers[i], atoms.numbers[j])[foreign] == 1).all()
    if "C60" in kinds:
        atoms.append("X")
        atoms.positions[-1] = atoms.positions[:60].mean(axis=0)
        assert atoms.get_distances(-1, range(60, len(atoms) - 1), mic=True).min() > 4  # the cage is empty


def test_the_seed_decides():
    first, again, other = (build_box([component("water")], [20], seed=seed, reactive=0.1) for seed in (1, 1, 2))
    assert first == again and first != other


def test_default_densities():
    assert density(build_box([component("nitromethane")], [5])) == pytest.approx(1.137)
    assert density(build_box([component("CH3CH2OH")], [5])) == pytest.approx(0.79, rel=0.15)
    assert 0.422 < density(build_box([component("water"), component("methane")], [5, 5])) < 0.997


@pytest.mark.parametrize("name", DENSITIES)
def test_molecules_are_at_their_minimum_and_the_liquid_is_bound(name):
    part = component(name)
    *_, alone, _, forces = solve(part.molecule)
    assert np.abs(forces()[0]).max() < 0.02
    *_, energy, _, forces = solve(dense.as_structure(build_box([part], [12])))
    assert energy / 12 - alone < (-0.1 if name == "water" else 0)
    assert np.abs(forces()[0]).max() < 2  # a liquid at room temperature has 2 to 4 eV/Å


def test_a_reactive_mixture_keeps_its_atoms_and_has_no_gap():
    calm, atoms = (build_box([component("nitromethane")], [7], reactive=share) for share in (0, REACTIVE_SHARE))
    assert sorted(atoms.numbers) == sorted(calm.numbers) and (atoms.numbers != calm.numbers).sum() == 6
    assert not atoms.has("masses") and neighbor_list("d", atoms, 1.2).min() > 0.8
    model, interactions, _, charges, _ = solve(dense.as_structure(atoms), 2000.0)
    bare, overlap = dense.matrices(model, interactions)
    potential = Linearisation(interactions, dense.vector(charges)).potential[0]
    levels = linalg.eigvalsh(bare + overlap * (potential[:, None] + potential) / 2, overlap)
    assert np.diff(levels)[round(model.electrons) // 2 - 1] < 2 * BOLTZMANN * 2000


def test_a_molecule_cut_by_its_cell_is_made_whole():
    atoms = molecule("CH3CH2OH", cell=[9, 9, 9], pbc=True)
    distances = pdist(atoms.positions)
    atoms.wrap()
    assert pdist(Component.from_atoms(atoms, "").molecule.positions) == pytest.approx(distances)
    for many in (atoms.repeat((2, 1, 1)), bulk("C")):
        with pytest.raises(InputError, match="more than one molecule"):
            Component.from_atoms(many, "file")


def test_refusals():
    for name, count, options, message in (
        ("water", 10**12, {}, "limit is 20,000,000"),
        ("water", 10, {"density": 1000}, "too high"),
        ("water", 10, {"density": 1e-12}, "too low"),
        ("nitromethane", 10, {"density": 3.5}, "Lower the density"),
        ("H2", 10, {"reactive": 0.1}, "two elements"),
    ):
        with pytest.raises(InputError, match=message):
            build_box([component(name)], [count], **options)
