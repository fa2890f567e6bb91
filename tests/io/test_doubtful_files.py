"""What a file says in passing is used, and a file that would give another system than it means is refused."""

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, graphene, molecule, nanotube

from sparsemd.errors import InputError
from sparsemd.io.structure_files import read_atoms
from sparsemd.io.structures import load_input
from tests.io.test_field_files import cif, gro, pdb
from tests.support import EXAMPLES, FAULTS

WATER = Atoms("OH2", [(0, 0, 0), (0.76, 0.59, 0), (-0.76, 0.59, 0)])
IPI = "# CELL(abcABC):  {0}  {0}  {0}  90.00000  90.00000  90.00000  Step: 0  Bead: 0 positions{{{1}}}  cell{{{2}}}"


@pytest.fixture
def read(tmp_path):
    def read(name, content, **options):
        if isinstance(content, Atoms):
            ase.io.write(tmp_path / name, content)
        else:
            (tmp_path / name).write_text(content, "utf-8")
        return read_atoms(tmp_path / name, **options)

    return read


def xyz(comment, atoms=WATER, unit=1.0):
    rows = [f"{atom.symbol} {x} {y} {z}\n" for atom in atoms for x, y, z in [atom.position / unit]]
    return f"{len(atoms)}\n{comment}\n{''.join(rows)}"


def data(masses, types, style="full", charges=None):
    """Of LAMMPS, with the atoms in a row."""
    charges = charges or [0] * len(types)
    rows = [
        f"{at} 1 {kind} {charge} {at} 0 0\n" for at, (kind, charge) in enumerate(zip(types, charges, strict=True), 1)
    ]
    listed = "".join(f"{at} {mass}\n" for at, mass in enumerate(masses, 1))
    box = "".join(f"0 12 {axis}lo {axis}hi\n" for axis in "xyz")
    return f"title\n\n{len(types)} atoms\n{box}\nMasses\n\n{listed}\nAtoms # {style}\n\n{''.join(rows)}"


@pytest.mark.parametrize(
    "comment, unit, edge",
    [
        ("water, coordinates in bohr", units.Bohr, 0),
        ("Water (Bohr)", units.Bohr, 0),
        ("geometry in a.u., E = -76.4", units.Bohr, 0),
        ("water in atomic units", units.Bohr, 0),
        ("units=nm", 10, 0),
        ('sparsemd_model="/bohr/box-2/3ob"', 1, 0),
        ("monomer 1, no box, cation-anion pair 2", 1, 0),
        ("E = -76.4 a.u.", 1, 0),
        ("energy in atomic units, forces in hartree/bohr", 1, 0),
        ("cut from a 5 nm drop on Au", 1, 0),
        ("carboxylate 2, i = 3, time = 1.5", 1, 0),
        ('from a box of 32, pbc="F F F"', 1, 0),
        ("box 9.5 9.5 9.5", 1, 9.5),
        ("Box size: 10 x 10 x 10 Å, step 3", 1, 10),
        ("cubic cell, L = 9.5", 1, 9.5),
        ("cell: a=9.5 b=9.5 c=9.5 alpha=90 beta=90 gamma=90", 1, 9.5),
        ('cell="9.5 0 0 0 9.5 0 0 0 9.5" pbc="T T T"', 1, 9.5),
        ("positions in angstrom, box (nm): 0.95, 0.95, 0.95", 1, 9.5),
        ("box 20 20 20 bohr", units.Bohr, 20 * units.Bohr),
        ('Lattice="20 0 0 0 20 0 0 0 20" units=bohr', units.Bohr, 20 * units.Bohr),
        (IPI.format(20, "atomic_unit", "atomic_unit"), units.Bohr, 20 * units.Bohr),
        (IPI.format(20, "angstrom", "atomic_unit"), 1, 20 * units.Bohr),
        (IPI.format(9.5, "angstrom", "angstrom"), 1, 9.5),
    ],
)
def test_units_and_boxes_in_a_comment(read, comment, unit, edge):
    found = read("a.xyz", xyz(comment, unit=unit))
    assert found.positions == pytest.approx(WATER.positions)
    assert found.cell[:] == pytest.approx(edge * np.eye(3)) and found.pbc.all() == bool(edge)


@pytest.mark.parametrize(
    "comment",
    ["a box of 32 waters", "2x2x2 supercell 3", "cell 2 2 2", "box 0 9.5 0 9.5 0 9.5", "9.5 9.5 9.5", "a=9 b=9 c=12"]
    + ["cell 9 0 0 1 9 0 0 0 9", "box 300.0 K", "box a=9.5 Å, b=12.5 Å", "cell 9.5 9.5 9.5 Å, angles 90 90 120"]
    + ["12.4 Å box", "Lx=9.5 Ly=9.5 Lz=9.5", "supercell 8x8x8"],
)
def test_a_box_that_cannot_be_read_needs_the_setting(read, comment):
    with pytest.raises(InputError, match="line 2: The cell cannot be read.* setting cell"):
        read("a.xyz", xyz(comment))
    assert read("a.xyz", xyz(comment), cell_given=True) == WATER


@pytest.mark.parametrize(
    "comment, unit",
    [("", "bohr"), ("", "nm"), ("converted from bohr to angstrom", "angstrom"), ("Niels Bohr Institute", "angstrom")]
    + [
        ("r = 1.81 bohr", "angstrom"),
        ("box 2.0 2.0 2.0 nm", "angstrom"),
        ("# CELL(abcABC): 20 20 20 90 90 90", "bohr"),
    ],
)
def test_an_unclear_unit_needs_the_setting(read, comment, unit):
    text = xyz(comment, unit={"bohr": units.Bohr, "nm": 10, "angstrom": 1}[unit])
    with pytest.raises(InputError, match="Set length_unit"):
        read("a.xyz", text)
    assert read("a.xyz", text, length_unit=unit).positions == pytest.approx(WATER.positions)


@pytest.mark.parametrize("name", ["a.xyz", "a.gen", "POSCAR"])
def test_a_cell_that_is_plainly_in_bohr(read, name):
    liquid = ase.io.read(EXAMPLES / "water-32.xyz").repeat((3, 2, 2))
    for atoms in (liquid, bulk("Si"), bulk("NaCl", "rocksalt", 5.64)):
        scaled = Atoms(atoms.numbers, atoms.positions / units.Bohr, cell=atoms.cell / units.Bohr, pbc=True)
        with pytest.raises(InputError, match="Set length_unit to bohr"):
            read(name, scaled)
        found = read(name, scaled, length_unit="bohr")
        assert found.positions == pytest.approx(atoms.positions, abs=1e-6)
        assert found.cell[:] == pytest.approx(atoms.cell[:])


def test_what_has_no_bonds_rightly_is_read(read):
    chain = Atoms("H4", np.outer(range(4), [1.4, 0, 0]))
    lone = Atoms("Si", cell=[5, 5, 5], pbc=True)
    swollen = Atoms("CH3", [(0, 0, 0), (1, 1, -1), (-1, 1, 1), (1, -1, 1)])
    for atoms in (bulk("Ar", cubic=True), Atoms("N2", [(0, 0, 0), (2.1, 0, 0)]), chain, lone, swollen):
        assert read("a.xyz", atoms).positions == pytest.approx(atoms.positions)


@pytest.mark.parametrize(
    "comment, stated",
    [(words, {"charge": -1}) for words in ("charge=-1", "total_charge=-1.0", "Charge: -1", "anion, net charge -1.")]
    + [(words, {"charge": -1}) for words in ('charge="-1"', "charge = 1-", "(charge=−1)", "chrg=-1;step=2")]
    + [(words, {"charge": -1, "multiplicity": 1}) for words in ("-1 1", "Charge = -1 Multiplicity = 1")]
    + [("charge=+1,mult=3", {"charge": 1, "multiplicity": 3}), ("0 2", {"charge": 0, "multiplicity": 2})]
    + [(words, {}) for words in ("partial_charge=0.4", "point charge -1", "charge density", "discharge 2", "12 1")],
)
def test_the_charge_in_a_comment(read, comment, stated):
    assert read("a.xyz", xyz(comment, molecule("OH"))).info == stated


@pytest.mark.parametrize(
    "comment", ["2 2", "-1 2", "charge=minus", "charge=-1 total_charge=0", 'charge="-1 0"', "q = -1", "hydroxide anion"]
)
def test_a_doubtful_charge_needs_the_setting(tmp_path, comment):
    (tmp_path / "a.xyz").write_text(xyz(comment, molecule("OH")))
    with pytest.raises(InputError, match="setting charge"):
        load_input({"structure": tmp_path / "a.xyz"})
    assert load_input({"structure": tmp_path / "a.xyz", "charge": -1})[1].charge == -1


def test_partial_charges_are_kept(read):
    box = "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS pp pp pp\n0 9\n0 9\n0 9\n"
    first, second = (line[:54] for line in pdb("LIG:_O LIG:_H").splitlines())
    for name, text in {
        "a.data": data([15.999, 1.008], [1, 2], charges=[-1.32, 0.32]),
        "a.dump": f"{box}ITEM: ATOMS element q x y z\nO -1.32 0 0 0\nH 0.32 1 0 0\n",
        "a.xyz": "2\nProperties=species:S:1:pos:R:3:initial_charges:R:1\nO 0 0 0 -1.32\nH 1 0 0 0.32\n",
        "b.xyz": "2\nProperties=species:S:1:pos:R:3:Charge:R:1\nO 0 0 0 -1.32\nH 1 0 0 0.32\n",
        "a.pqr": f"{first} -1.3200 1.7000\n{second}  0.3200 0.0000\n",
        "a.pdbqt": f"{first}  1.00  0.00    -1.320 OA\n{second}  1.00  0.00    +0.320 HD\n",
    }.items():
        assert read(name, text).get_initial_charges() == pytest.approx([-1.32, 0.32]), name


def test_formal_charges_are_counted_with_the_images_of_their_sites(read):
    cell = "CRYST1   20.000   20.000   20.000  90.00  90.00  90.00 P -1\n"
    magnesium, chloride = pdb("MG:MG:MG CL:CL:CL").splitlines()
    assert read("a.pdb", f"{magnesium}2+\n{chloride}-1\n").info == {"charge": 1}
    found = read("a.pdb", f"{cell}{magnesium.replace('1.00', '0.50')}2+\n{chloride}1-\n")
    assert str(found.symbols) == "MgCl2" and found.info == {"charge": 0}
    tags = ("type_symbol", "Cartn_x", "Cartn_y", "Cartn_z", "pdbx_formal_charge")
    loop = "".join(f"_atom_site.{tag}\n" for tag in tags)
    assert read("a.cif", f"data_x\nloop_\n{loop}O 0 0 0 -1\nH 1 0 0 ?\n").info == {"charge": -1}


def test_half_an_atom_is_refused(read):
    with pytest.raises(InputError, match="line 1: The atom has the occupancy 0.50"):
        read("a.pdb", pdb("NA:NA CL:CL").replace("1.00", "0.50", 1))


@pytest.mark.parametrize("form", [pdb, gro])
@pytest.mark.parametrize(
    "names, message",
    [
        ("HOH:O HOH:O", "water .* lacks 4 hydrogen"),
        ("SOL:OW SOL:HW1 SOL:HW2 HOH:O", "lacks 2 hydrogen"),
        ("GLY:N GLY:CA GLY:C GLY:O SOL:OW SOL:HW1 SOL:HW2", "GLY has no hydrogen"),
    ],
)
def test_residues_without_hydrogen(read, form, names, message):
    with pytest.raises(InputError, match=message):
        read(f"a.{form.__name__}", form(names))


@pytest.mark.parametrize("name", ["a.pdb", "a.cif"])
def test_molecules_without_hydrogen(read, name):
    for formula in ("C6H6", "CH3CH2OH", "CH3NO2", "CH3COOH", "C5H5N", "CH3CN"):
        atoms = molecule(formula, vacuum=5, pbc=True)
        on_carbon = atoms.get_all_distances()[atoms.numbers == 6].min(axis=0) < 1.2
        for skeleton in (atoms[atoms.numbers > 1], atoms[(atoms.numbers > 1) | ~on_carbon]):
            with pytest.raises(InputError, match="no hydrogen. Add"):
                read(name, skeleton)
    whole = [molecule(formula, vacuum=5) for formula in ("CO2", "CO", "CCl4", "C2F4", "NCCN", "C60", "CS2", "OCS")]
    whole += [bulk("C"), bulk("SiC", "zincblende", 4.36), graphene(vacuum=5), nanotube(5, 5, 6, vacuum=5)]
    whole += [bulk("C", cubic=True).repeat(6), ase.io.read(FAULTS / "quartz.xyz"), read_atoms(FAULTS / "calcite.cif")]
    for atoms in whole:
        atoms.pbc = True
        assert len(read(name, atoms)) == len(atoms)


def test_a_cif_is_held_to_its_formula(read):
    salt = "Na1 0 0 0\nCl1 .5 .5 .5"
    group = "_symmetry_space_group_name_H-M 'F m -3 m'\n"
    for formula in ("Cl Na", "Cl4 Na4", "NaCl", "CL NA", "(Na Cl)2"):
        found = read("a.cif", cif(salt, f"{group}_chemical_formula_sum '{formula}'\n_cell_formula_units_Z 4"))
        assert len(found) == 8
    for formula in ("Cl H4 Na O2", "Cl2 Na", "Na"):
        with pytest.raises(InputError, match=f"states the formula {formula}, but its sites give Cl4Na4"):
            read("a.cif", cif(salt, f"{group}_chemical_formula_sum '{formula}'"))
    with pytest.raises(InputError, match="not Z = 4 times it. Add the space group"):
        read("a.cif", cif(salt, "_chemical_formula_sum 'Cl Na'\n_cell_formula_units_Z 4"))
    with pytest.raises(InputError, match="attached hydrogen"):
        read("a.cif", cif("_atom_site_attached_hydrogens\nO1 0 0 0 2"))
    assert "K" in read("a.cif", cif(salt, "_chemical_formula_sum 'Cl Na'"), elements=("Na1=K",)).symbols


@pytest.mark.parametrize(
    "masses, names, symbols",
    [
        ([11.967, 3.024], "OW HW", "O H"),
        ([13.983, 2.016], "ow hw", "O H"),
        ([5.963, 11.991, 22.99, 3.024], "CT NA NA HC", "C N Na H"),
        ([9.019, 6.027, 4.0], "CA C2 HE", "C C H"),
    ],
)
def test_repartitioned_masses_tell_no_element(read, masses, names, symbols):
    types = range(1, len(masses) + 1)
    named = [f"{mass} # {name}" for mass, name in zip(masses, names.split(), strict=True)]
    with pytest.raises(InputError, match="setting elements"):
        read("a.data", data(masses, types))
    by_setting = read("a.data", data(masses, types), elements=tuple(symbols.split()))
    for found in (read("a.data", data(named, types)), by_setting):
        assert list(found.symbols) == symbols.split() and list(found.get_masses()) == masses


def test_isotopes_are_no_repartitioning_and_a_united_atom_is_no_isotope(read):
    assert str(read("a.data", data([15.9994, 12.01, 2.0141], [1, 2, 3])).symbols) == "OCH"
    assert str(read("a.data", data(["4 # He", "3.024 # HE"], [1, 2])).symbols) == "HeH"
    assert str(read("a.data", data(["13.003 # C", "17.999 # O"], [1, 2])).symbols) == "CO"
    with pytest.raises(InputError, match="type 1 of mass 15.035"):
        read("a.data", data(["15.035 # C3"], [1]))


def test_types_are_not_taken_for_atomic_numbers(read):
    for name, text, elements in (
        ("a.data", data([], [8, 1, 1]), ("8=O", "1=H")),
        ("a.xyz", "3\n\n2 0 0 0\n3 1 0 0\n3 0 1 0\n", ("2=O", "3=H")),
    ):
        with pytest.raises(InputError, match="setting elements"):
            read(name, text)
        assert str(read(name, text, elements=elements).symbols) == "OH2"


@pytest.mark.parametrize("suffix", ["kk", "kk/device", "omp"])
def test_the_suffix_of_an_accelerator(read, suffix):
    assert read("a.data", data([15.999, 1.008], [1, 2], f"full/{suffix}")) == read("a.data", data([16, 1], [1, 2]))


def test_the_units_of_a_dump_without_velocities(read):
    text = (FAULTS / "real-units.lammpstrj").read_text().replace("vx vy vz", "fx fy fz")
    with pytest.raises(InputError, match="unit style nano"):
        read("a.dump", f"ITEM: UNITS\nnano\n{text}")
