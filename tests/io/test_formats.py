"""The formats of other quantum chemistry programs are read whole, or refused. ASE and RDKit write the files."""

import gzip
import random
import warnings

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import molecule
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms, FixCartesian
from ase.db import connect

from sparsemd.errors import InputError
from sparsemd.geometry.fixed import Fixed
from sparsemd.io.structure_files import read_atoms
from tests.io.test_limits import damaged
from tests.support import FAULTS

CELL = [[6, 0, 0], [1, 7, 0], [0.5, 1, 8]]
# ASE's name: a usual file name, the writer's options, and what the writer puts into the file besides the atoms
WRITTEN = {
    "traj": ("a.traj", {}, "cell fixed plane velocities masses moments charge"),
    "json": ("a.json", {}, "cell fixed plane velocities masses moments charge"),
    "db": ("a.db", {}, "cell fixed plane velocities masses moments charge"),
    "aims": ("geometry.in", {"write_velocities": True}, "cell fixed plane velocities moments charge"),
    "espresso-in": (
        "scf.in",
        {"pseudopotentials": dict.fromkeys("COH", "a.upf"), "tot_charge": -1, "crystal_coordinates": True},
        "cell fixed plane masses moments charge",
    ),
    "gaussian-in": ("a.gjf", {}, "cell masses charge"),
    "turbomole": ("coord", {}, "fixed"),
    "mol": ("a.mol", {}, "masses"),
    "sdf": ("a.sdf", {}, "masses"),
    "xsf": ("a.xsf", {}, "cell"),
    "vasp-xdatcar": ("XDATCAR", {}, "cell"),
}
WATER = "O 0 0 0\nH 0.76 0.59 0\nH -0.76 0.59 0\n"
COORD = "$coord\n0 0 0 o\n1.43 1.11 0 h\n-1.43 1.11 0 h\n"
AIMS = "atom 0 0 0 O\natom 0.97 0 0 H\n"
PW = "&system\n ibrav = 0, nat = 2, {}\n/\nATOMIC_SPECIES\nO 1.0 o.upf\nH 1.0 h.upf\n{}\n"
PW_CARDS = "CELL_PARAMETERS {}\n{a} 0 0\n0 {a} 0\n0 0 {a}\nATOMIC_POSITIONS {}\nO 0 0 0\nH {x} 0 0"


@pytest.fixture
def read(tmp_path):
    def read(name, text, **options):
        (tmp_path / name).write_text(text)
        return read_atoms(tmp_path / name, **options)

    return read


def methoxide():
    atoms = molecule("CH3O", cell=CELL, pbc=True)
    atoms.set_masses([None, None, 2.0141, 2.0141, 2.0141])
    atoms.set_velocities(np.random.default_rng(0).normal(size=(5, 3)) / 20)
    atoms.set_initial_charges([0.1, -0.8, -0.1, -0.1, -0.1])
    atoms.set_initial_magnetic_moments([0, 1, 0, 0, 0])
    atoms.set_constraint([FixAtoms([0]), FixCartesian([1], (True, False, True))])
    return atoms


def write(path, atoms, name, **options):
    with warnings.catch_warnings(action="ignore"):
        ase.io.write(path, atoms, name, **options)
    return path


def gaussian(atoms=WATER, route="#p hf/sto-3g", state="0 1"):
    return f"%chk=a.chk\n{route}\n\ntitle\n\n{state}\n{atoms}\n"


@pytest.mark.parametrize("name", WRITTEN)
def test_all_that_a_file_states_is_read(tmp_path, name):
    file, options, stated = WRITTEN[name]
    atoms = methoxide()
    path = write(tmp_path / file, atoms, name, **options)
    data = path.read_bytes()
    found = read_atoms(path)
    assert list(found.numbers) == list(atoms.numbers) and found.positions == pytest.approx(atoms.positions, abs=1e-4)
    assert found.pbc.all() == ("cell" in stated)
    assert found.cell[:] == pytest.approx(np.array(CELL) * ("cell" in stated))
    assert found.get_velocities() == pytest.approx(atoms.get_velocities() * ("velocities" in stated))
    assert found.get_masses()[2] == pytest.approx(2.0141 if "masses" in stated else 1.008, abs=1e-4)
    assert found.get_initial_magnetic_moments()[1] == ("moments" in stated)
    assert found.info.get("charge", found.get_initial_charges().sum()) == pytest.approx(-("charge" in stated))
    found.set_positions(found.positions + 1)
    moved = (found.positions - atoms.positions)[:2].round().tolist()
    assert moved == [[int("fixed" not in stated)] * 3, [0, 1, 0] if "plane" in stated else [1, 1, 1]]
    assert path.read_bytes() == data and list(tmp_path.iterdir()) == [path]
    (tmp_path / "unnamed@1.gz").write_bytes(gzip.compress(data))
    assert read_atoms(tmp_path / "unnamed@1.gz") == read_atoms(path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", sorted(WRITTEN.keys() - {"traj", "db"}))
def test_a_damaged_file_is_read_or_refused(tmp_path, name):
    file, options, _ = WRITTEN[name]
    text = write(tmp_path / file, methoxide(), name, **options).read_text()
    generator = random.Random(name)
    refused = 0
    for _ in range(100):
        (tmp_path / file).write_text(damaged(text, generator), "utf-8")
        try:
            read_atoms(tmp_path / file)
        except InputError as error:
            assert file in str(error) and len(str(error)) < 1000
            refused += 1
    assert refused


@pytest.mark.parametrize("name", ["xsd", "castep-cell", "cfg", "cube", "dlp4", "dmol-car", "eon", "gromos", "res"])
def test_other_formats_are_refused(tmp_path, name):
    atoms = molecule("CH3O", cell=CELL, pbc=True)
    with pytest.raises(InputError, match="can be read whole.* convert it"):
        read_atoms(write(tmp_path / f"a.{name}", atoms, name))


def test_a_restart_of_cp2k_is_refused(read):
    subsystem = f"&CELL\nABC 9 9 9\n&END CELL\n&COORD\n{WATER}&END COORD\n&VELOCITY\n1 0 0\n1 0 0\n1 0 0\n&END VELOCITY"
    with pytest.raises(InputError, match="can be read whole"):
        read("a-1.restart", f"&FORCE_EVAL\n&SUBSYS\n{subsystem}\n&END SUBSYS\n&END FORCE_EVAL\n")


@pytest.mark.parametrize("name", ["a.traj", "a.db", "a.json", "a.xsf", "XDATCAR"])
@pytest.mark.parametrize("growth", [1, 1.1])
def test_the_last_frame_is_read(tmp_path, name, growth):
    frames = [molecule("H2O", cell=np.multiply(CELL, growth**at), pbc=True) for at in range(3)]
    frames[-1].rattle(0.05, seed=1)
    if name == "XDATCAR" and growth > 1:  # VASP repeats the header, and ASE does not
        text = "".join(write(tmp_path / name, atoms, None).read_text() for atoms in frames)
        (tmp_path / name).write_text(text)
    else:
        write(tmp_path / name, frames, None)
    found = read_atoms(tmp_path / name)
    assert found.positions == pytest.approx(frames[-1].positions, abs=1e-5)
    assert found.cell[:] == pytest.approx(frames[-1].cell[:], abs=1e-5)


def test_the_charge_in_the_files_of_ase(tmp_path):
    atoms = molecule("OH")
    connect(tmp_path / "a.db").write(atoms, total_charge=-1, data={"multiplicity": 1})
    assert read_atoms(tmp_path / "a.db").info.items() >= {"charge": -1.0, "multiplicity": 1}.items()
    atoms.calc = SinglePointCalculator(atoms, energy=0)
    atoms.calc.name = "orca"
    atoms.calc.todict = lambda: {"charge": -1}
    for name in ("b.traj", "b.json"):
        assert read_atoms(write(tmp_path / name, atoms, None)).info["charge"] == -1
    with pytest.raises(InputError, match="elements does not apply"):
        read_atoms(tmp_path / "b.traj", ("H=D",))


def molfile(smiles, version_3000=False, hydrogen=True, flat=False):
    chem = pytest.importorskip("rdkit.Chem.AllChem")
    whole = chem.AddHs(chem.MolFromSmiles(smiles))
    chem.Compute2DCoords(whole) if flat else chem.EmbedMolecule(whole, randomSeed=1, useRandomCoords=True)
    text = chem.MolToMolBlock(whole if hydrogen else chem.RemoveHs(whole), forceV3000=version_3000)
    return text, whole


@pytest.mark.parametrize("version_3000", [False, True])
@pytest.mark.parametrize(
    "smiles, charge, multiplicity",
    [
        ("CC(=O)[O-]", -1, None),
        ("[NH3+]CC(=O)[O-]", 0, None),
        ("[O-]P(=O)([O-])OS(=O)(=O)c1ccncc1", -2, None),
        ("[2H]O[13CH2]", None, 2),
        ("[CH2]", None, 3),
        ("[C-]#[O+]", 0, None),
        ("[BH4-]", -1, None),
        ("C" * 34 + "[NH3+]", 1, None),  # over 99 atoms and bonds, whose numbers touch
    ],
)
def test_molfiles(read, smiles, charge, multiplicity, version_3000):
    text, whole = molfile(smiles, version_3000)
    found = read("a.sdf", f"{molfile('O')[0]}> <name>\nwater\n\n$$$$\n{text}$$$$\n")
    assert found.positions == pytest.approx(whole.GetConformer().GetPositions(), abs=1e-4)
    assert found.get_masses() == pytest.approx([atom.GetMass() for atom in whole.GetAtoms()], abs=0.01)
    assert (found.info.get("charge"), found.info.get("multiplicity")) == (charge, multiplicity)


@pytest.mark.parametrize("version_3000", [False, True])
def test_a_molfile_that_is_no_whole_geometry(read, version_3000):
    for smiles in ("O", "CC(=O)[O-]", "OC(=O)C(F)(F)F"):
        with pytest.raises(InputError, match="hydrogen that is not listed"):
            read("a.mol", molfile(smiles, version_3000, hydrogen=False)[0])
    with pytest.raises(InputError, match="2D drawing"):
        read("a.mol", molfile("CO", version_3000, flat=True)[0])


def test_the_charge_codes_of_a_molfile(read):
    text = (FAULTS / "acetate.sdf").read_text()
    coded = text.replace("-0.1805 O   0  0", "-0.1805 O   0  5").replace("M  CHG  1   4  -1\n", "")
    assert read("a.sdf", text).info == read("a.sdf", coded).info == {"charge": -1}


def test_gaussian(read):
    assert read_atoms(FAULTS / "acetate.gjf").info == {"charge": -1, "multiplicity": 1}
    found = read("a.com", gaussian("O(Fragment=1, Iso=18) -1 0 0 0\n1,0,1.8,0,0\n", "# hf\n units=(au)", "-1,1 -1,1"))
    assert found.get_distance(0, 1) == pytest.approx(1.8 * units.Bohr) and found.get_masses()[0] == 18
    assert found.info["charge"] == -1 and Fixed.of(found).freedom == 3
    assert Fixed.of(read("a.com", gaussian(f"{WATER}\nX 2 F\n", "# opt=modredundant guess=check"))).freedom == 6
    for matrix in ("O\nH 1 r\nH 1 r 2 a\n\nr=0.96\na 104.5\n", "O1\nX 1 1.\nH1 O1 .96 2 52.25\nH2 1 .96 2 52.25 3 180"):
        found = read("a.gjf", gaussian(matrix))
        assert found.get_distance(0, 2) == pytest.approx(0.96) and found.get_angle(1, 0, 2) == pytest.approx(104.5)


def test_turbomole(read):
    expected = read("coord", COORD)
    assert expected.positions[1] == pytest.approx(np.array([1.43, 1.11, 0]) * units.Bohr)
    in_angstrom = "".join(f"{x} {y} {z} {atom.symbol}\n" for atom in expected for x, y, z in [atom.position])
    assert read("coord", f"$coord angs\n{in_angstrom}$end\n").positions == pytest.approx(expected.positions)
    edge = 10 * units.Bohr
    for box in (
        "$lattice bohr\n10 0 0\n0 10 0\n0 0 10",
        "$cell\n10 10 10 90 90 90",
        f"$cell angs\n{f'{edge} ' * 3}90 90 90",
    ):
        for atoms in (COORD, "$coord frac\n0 0 0 o\n.143 .111 0 h\n-.143 .111 0 h\n"):
            found = read("a.tmol", f"{atoms}$periodic 3\n{box}\n$end\n")
            assert found.pbc.all() and found.cell[:] == pytest.approx(edge * np.eye(3))
            assert found.positions == pytest.approx(expected.positions)
    for state in ("$eht charge=1 unpaired=1", "$chrg 1\n$spin 1"):
        assert read("coord", f"{COORD}{state}\n$end\n").info == {"charge": 1, "multiplicity": 2}


@pytest.mark.parametrize(
    "system, cell, a, positions, x",
    [
        ("", "angstrom", 8, "(angstrom)", 1),
        ("", "{bohr}", 8 / units.Bohr, "bohr", 1 / units.Bohr),
        ("A = 4.0d0", "alat", 2, "", 0.25),
        (f"celldm( 1 )={4 / units.Bohr}", "", 2, "{crystal}", 0.125),
        ("", "angstrom", 8, "alat", 0.125),
    ],
)
def test_the_units_of_quantum_espresso(read, system, cell, a, positions, x):
    found = read("a.in", PW.format(system, PW_CARDS.format(cell, positions, a=a, x=x)))
    assert found.cell[:] == pytest.approx(8 * np.eye(3)) and found.positions[1] == pytest.approx([1, 0, 0])
    assert found.get_masses() == pytest.approx([15.999, 1.008])


PW_WHOLE = PW_CARDS.format("angstrom", "angstrom", a=8, x=1)
UNREAD = {
    "a frozen bond": ("a.gjf", gaussian(f"{WATER}\nB 1 2 F\n", "# opt=modredundant"), "Only an atom can be held"),
    "constants": ("a.gjf", gaussian("O\nH 1 r\nVariables:\nConstants:\nr 1\n"), "cannot be held fixed"),
    "a ghost": ("a.gjf", gaussian(WATER.replace("O", "O-Bq")), "ghost atom"),
    "a checkpoint": ("a.gjf", gaussian("", "# geom=allcheck"), "keyword allcheck"),
    "layers": ("a.gjf", gaussian(WATER, "# oniom(hf:uff)"), "keyword oniom"),
    "isotopes": ("a.gjf", gaussian(WATER, "# freq=ReadIsotopes"), "keyword readisotopes"),
    "a slab": ("coord", f"{COORD}$periodic 2\n$lattice\n9 0\n0 9\n", "setting cell"),
    "no cell": ("coord", f"{COORD}$periodic 3\n", "setting cell"),
    "a group": ("coord", f"{COORD}$fix\natoms: 1\n", "line 5: The group `.fix`"),
    "a control file": ("control", "$coord file=coord\n$end\n", "No atoms follow"),
    "a field": ("geometry.in", f"{AIMS}homogeneous_field 0 0 1\n", "line 3"),
    "a fixed cell": ("geometry.in", f"{AIMS}lattice_vector 9 0 0\nconstrain_relaxation x\n", "line 4"),
    "a lattice type": ("a.pwi", PW.format("", PW_WHOLE).replace("ibrav = 0", "ibrav=2"), "Set ibrav = 0"),
    "a space group": ("a.pwi", PW.format("space_group=198", PW_WHOLE), "every atom"),
    "velocities": ("a.pwi", PW.format("", f"{PW_WHOLE}\nATOMIC_VELOCITIES\nO 1 0 0\nH 0 0 0"), "ATOMIC_VELOCITIES"),
    "another json": ("a.json", '{"lattice": {}, "sites": []}', "can be read whole"),
}


@pytest.mark.parametrize("case", UNREAD)
def test_what_cannot_be_used_is_refused(read, case):
    name, text, message = UNREAD[case]
    with pytest.raises(InputError, match=message):
        read(name, text)
