"""What a species is, and what it is called."""

import itertools
import tomllib

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule, nanotube
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsemd.analysis.chemistry import lewis
from sparsemd.analysis.chemistry.graphs import Graph
from sparsemd.analysis.chemistry.identity import common_names, parse_skeleton
from sparsemd.geometry.cell import nearest_vectors
from tests.chemistry.made_up import Script, findings, still
from tests.support import EXAMPLES, ROOT

needs_rdkit = pytest.mark.skipif(not lewis.toolkit(), reason="install the extra chemistry")


def fingerprint(numbers, pairs):
    return Graph(len(numbers), np.array(pairs, int).reshape(-1, 2).T).fingerprints(np.array(numbers))[0]


def test_a_shuffled_liquid_is_one_species():
    atoms = ase.io.read(EXAMPLES / "acrylonitrile-12.xyz")
    (only,) = findings(still(atoms[np.random.default_rng(1).permutation(len(atoms))])).species()
    assert (only["species"], only["last"], only["name"]) == ("C3H3N", 12, "acrylonitrile")


@st.composite
def graphs(draw):
    """Of six atoms, connected."""
    tree = [(draw(st.integers(0, atom - 1)), atom) for atom in range(1, 6)]
    return {*tree, *draw(st.lists(st.sampled_from([*itertools.combinations(range(6), 2)]), max_size=4))}


@settings(max_examples=12)
@given(st.lists(graphs(), min_size=8, max_size=8))
def test_fingerprints_are_equal_if_and_only_if_some_numbering_makes_the_graphs_so(drawn):
    numbers = [6, 6, 6, 6, 8, 8]
    orders = [(*carbons, *oxygens) for carbons in itertools.permutations(range(4)) for oxygens in ((4, 5), (5, 4))]
    prints = {}
    for pairs in drawn:
        renumbered = [sorted(tuple(sorted((order[i], order[j]))) for i, j in pairs) for order in orders]
        (own,) = {fingerprint(numbers, one) for one in renumbered[::7]}
        assert prints.setdefault(tuple(min(renumbered)), own) == own
    assert len(set(prints.values())) == len(prints)


@pytest.mark.parametrize(
    "twins",
    [
        ("C%1%2CCCCC%1CCCC%2", "C%1CCCC%1C%2CCCC%2"),  # decalin and bicyclopentyl, where every atom sees the same
        ("C" * 30 + "(O)" + "C" * 40, "C" * 31 + "(O)" + "C" * 39),
    ],
)
def test_isomers_that_look_alike_from_close_by_are_told_apart(twins):
    assert len({fingerprint(numbers, pairs.T) for numbers, pairs in map(parse_skeleton, twins)}) == 2


def test_no_two_names_have_one_graph():
    tables = tomllib.loads((ROOT / "sparsemd/analysis/chemistry/names.toml").read_text(encoding="utf-8"))
    assert len(common_names()) == sum(map(len, tables.values()))


# The molecule in ASE's collection, its Mulliken charge and its moment; and the name, charge, spin and SMILES
KNOWN = [
    ("H2O", 0.45, None, "water", 0, 0, "O"),
    ("OH", -0.45, None, "hydroxide", -1, 0, "[OH-]"),
    ("OH", -0.1, None, "hydroxyl", 0, 1, "[OH]"),
    ("OH", -0.35, 0.6, "hydroxyl", 0, 1, "[OH]"),
    ("NO2", 0.0, 0.8, "nitrogen dioxide", 0, 1, "O=N[O]"),
    ("NO2", -0.8, 0.0, "nitrite", -1, 0, "O=N[O-]"),
    ("NO2", 0.9, None, "nitronium", 1, 0, "O=[N+]=O"),
    ("O2", 0.0, -1.9, "oxygen", 0, 2, "O=O"),
    ("H", 0.0, 1.0, "hydrogen atom", 0, 1, "[H]"),
    ("CO", 0.0, None, "carbon monoxide", 0, 0, "[C-]#[O+]"),
    ("N2O", 0.0, None, "nitrous oxide", 0, 0, "N#[N+][O-]"),
    ("CH3NO2", 0.0, None, "nitromethane", 0, 0, "C[N+](=O)[O-]"),
    ("CH3ONO", 0.0, None, "methyl nitrite", 0, 0, "CON=O"),
    ("HCOOH", 0.0, None, "formic acid", 0, 0, "OC=O"),
    ("C2H3", 0.0, None, "vinyl", 0, 1, "C=[CH]"),
    ("C6H6", 0.0, None, "benzene", 0, 0, "c1ccccc1"),
    ("SO2", 0.0, None, "sulfur dioxide", 0, 0, "O=S=O"),
    ("C5H5N", 0.0, None, "", 0, 0, "c1ccncc1"),
    ("bicyclobutane", 0.0, None, "", 0, 0, "C1C2CC12"),
    ("BF3", 0.0, None, "", 0, 0, "FB(F)F"),
    ("Na", 0.9, None, "sodium ion", 1, 0, "[Na+]"),
]


def described(formula, charge, moment):
    atoms = molecule(formula)
    share = np.full(len(atoms), 1 / len(atoms))
    return findings(still(atoms, charges=charge * share, magmoms=None if moment is None else moment * share))


@pytest.mark.parametrize("case", KNOWN, ids=lambda case: case[3] or case[0])
def test_names_charges_and_spins(case):
    (one,) = described(*case[:3]).species()
    assert (one["name"], one["charge"], one["unpaired"], one["mean_charge"]) == (*case[3:6], pytest.approx(case[1]))


@needs_rdkit
def test_smiles_are_those_of_the_textbook():
    canonical = lewis.toolkit().CanonSmiles
    assert [canonical(described(*case[:3]).species()[0]["smiles"]) for case in KNOWN] == [
        canonical(c[6]) for c in KNOWN
    ]


@needs_rdkit
@settings(max_examples=25)
@given(graphs(), st.lists(st.sampled_from([1, 2, 6, 7, 8, 11, 16, 26]), min_size=6, max_size=6), st.integers(-2, 2))
def test_any_graph_gets_a_smiles_with_its_atoms(pairs, numbers, charge):
    chem, structure = lewis.toolkit(), lewis.lewis(np.array(numbers), np.array(sorted(pairs)), charge)
    parsed = chem.MolFromSmiles(lewis.smiles(structure), sanitize=False)
    parsed.UpdatePropertyCache(strict=False)
    assert sorted(atom.GetAtomicNum() for atom in chem.AddHs(parsed).GetAtoms()) == sorted(numbers)
    assert np.isfinite(lewis.layout(structure)).all()


def test_without_rdkit_a_molecule_is_still_named_and_laid_out(monkeypatch):
    for module in ("lewis", "identity"):
        monkeypatch.setattr(f"sparsemd.analysis.chemistry.{module}.toolkit", lambda: None)
    (benzene,) = described("C6H6", 0.0, None).identities.values()
    places = lewis.layout(benzene.structure)
    distances = np.linalg.norm(places[:, None] - places, axis=2) + np.eye(12)
    assert (benzene.name, benzene.smiles) == ("benzene", "")
    assert distances[tuple(benzene.structure.bonds.T)] == pytest.approx(1, abs=0.15) and distances.min() > 0.85


def in_a_box(atoms, periodic):
    """With room around it along the other axes, and cut by every face."""
    atoms.center(vacuum=4, axis=[axis for axis in range(3) if axis not in periodic])
    atoms.pbc = True
    atoms.translate(atoms.cell.sum(axis=0) / 2)
    atoms.wrap()
    return atoms


@pytest.mark.parametrize(
    ("make", "label"),
    [
        (lambda: bulk("SiC", "zincblende", 4.36).repeat(3), "network (32–63 atoms; C 50% Si 50%)"),
        (lambda: in_a_box(nanotube(4, 4, 3), [2]), "chain (32–63 atoms; C 100%)"),
        (lambda: in_a_box(nanotube(4, 4, 7), []), "cluster (101–127 atoms; C 100%)"),
        (lambda: in_a_box(molecule("C60"), []), "C60"),
    ],
)
def test_what_is_large_or_endless_is_classed(make, label):
    assert findings(still(make())).summary()["species_last"] == {label: 1}


def test_a_picture_has_whole_molecules_in_the_cell():
    atoms = in_a_box(molecule("C6H6"), []).repeat((2, 1, 1))
    (shot,) = findings(still(atoms)).runs[0].snapshots
    lengths = np.linalg.norm(np.subtract(*shot.positions[shot.bonds.T]), axis=1)
    assert len(lengths) == 24 and lengths.max() < 1.4 and np.linalg.det(shot.view) == pytest.approx(1)
    assert np.abs(Atoms(shot.numbers, shot.positions, cell=atoms.cell).get_scaled_positions(False) - 0.5).max() < 0.8


def test_a_picture_of_a_sheared_cell_is_no_sliver():
    atoms = Atoms("N2", [(0, 0, 0), (1.1, 0, 0)], cell=[(8, 0, 0), (160, 8, 0), (0, 0, 8)], pbc=True)
    (shot,) = findings(still(atoms, [{(0, 1): 3.0}])).runs[0].snapshots
    assert np.ptp(shot.edges, axis=(0, 1)) == pytest.approx([8, 8, 8])


def test_a_frame_that_has_blown_up_is_passed_over():
    script = Script([8, 1, 1], [{(0, 1): 0.9, (0, 2): 0.9}] * 2, positions=np.full((3, 3), np.nan))
    assert findings(script, lifetime=0).summary()["species_last"] == {"H2O": 1}


@settings(max_examples=30)
@given(st.integers(0, 2**31))
def test_nearest_images_are_ases(seed):
    generator = np.random.default_rng(seed)
    cell = np.diag(generator.uniform(2, 9, 3)) + np.tril(generator.uniform(-9, 9, (3, 3)), -1)
    atoms = Atoms("H8", generator.uniform(-30, 30, (8, 3)), cell=cell, pbc=True)
    vectors = nearest_vectors(atoms.positions, cell, np.zeros(8, int), np.arange(8))
    assert np.linalg.norm(vectors, axis=1) == pytest.approx(atoms.get_distances(0, range(8), mic=True))
