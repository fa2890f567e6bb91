"""Structure files as people bring them. ASE writes the files, so its writers are the independent check."""

import gzip
import re

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import molecule
from ase.constraints import FixAtoms, FixCartesian, FixScaled
from ase.spacegroup import crystal
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sparsemd.errors import InputError
from sparsemd.io.settings_file import make_settings
from sparsemd.io.structure_files import read_atoms
from sparsemd.io.structure_output import write_atoms
from sparsemd.io.structures import load_atoms
from tests.analysis.synthetic import frame, write_run
from tests.support import EXAMPLES, FAULTS, python

FORMATS = {"xyz": "extxyz", "vasp": "vasp", "gen": "gen", "pdb": "proteindatabank", "cif": "cif", "lmp": "lammps-data"}
quick = settings(suppress_health_check=list(HealthCheck))
each_format = pytest.mark.parametrize("ending", FORMATS)
WATER = "O 0 0 0\nH 0.76 0.59 0\nH -0.76 0.59 0\n"
BOX = 'Lattice="6 0 0 0 6 0 0 0 6"'


def sample(cell=((6, 0, 0), (1, 7, 0), (0.5, 1, 8))):
    atoms = molecule("CH3NO2", cell=cell, pbc=True) + Atoms("Cl", [(2.5, 2.5, 2.5)])
    atoms.translate((1.25, 2.5, 3))
    return atoms


def written(folder, ending, atoms=None, **options):
    path = folder / f"sample.{ending}"
    options |= {"masses": True} if ending == "lmp" else {}
    ase.io.write(path, atoms or sample(), FORMATS[ending], **options)
    return path


def load(folder, text, name="a.xyz", **values):
    (folder / name).write_text(text)
    return load_atoms(make_settings({"structure": folder / name} | values))


def assert_same(found, expected, tolerance=2e-3):
    assert list(found.numbers) == list(expected.numbers)
    assert found.pbc.all() and found.get_volume() == pytest.approx(expected.get_volume(), rel=tolerance)
    assert found.get_all_distances(mic=True) == pytest.approx(expected.get_all_distances(mic=True), abs=tolerance)


SPELLINGS = {
    "as written": str.encode,
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "tabs": lambda text: re.sub(" +", "\t", text).encode(),
    "single spaces": lambda text: re.sub(" +", " ", text).encode(),
    "blank lines": lambda text: (text + "\n \n\t\n").encode(),
    "trailing spaces": lambda text: text.replace("\n", "  \n").encode(),
    "no final newline": lambda text: text.rstrip().encode(),
    "lower case": lambda text: text.lower().encode(),
    "upper case": lambda text: text.upper().encode(),
}


@each_format
def test_every_spelling_gives_the_same_structure(tmp_path, ending):
    path = written(tmp_path, ending)
    text, plain = path.read_text(), read_atoms(path)
    assert_same(plain, sample())
    for name, spell in SPELLINGS.items():
        path.write_bytes(spell(text))
        assert read_atoms(path) == plain, name


@pytest.mark.parametrize(
    "name",
    ["salt.gro", "frames.gro", "glycine.pdb", "sodium.pdb", "space-group.pdb", "monoclinic.cif", "ice.cif"]
    + ["inputblock.dat", "real-units.data", "real-units.lammpstrj", "dftbplus-columns.xyz", "headless.xyz"]
    + ["trailer.xyz"],
)
def test_so_do_the_files_of_other_programs(tmp_path, name):
    plain = read_atoms(FAULTS / name)
    for spelling, spell in SPELLINGS.items():
        (tmp_path / name).write_bytes(spell((FAULTS / name).read_text()))
        found = read_atoms(tmp_path / name)
        assert found == plain and found.get_momenta() == pytest.approx(plain.get_momenta()), spelling
    if name != "headless.xyz":
        (tmp_path / "unnamed").write_bytes((FAULTS / name).read_bytes())
        assert read_atoms(tmp_path / "unnamed") == plain


@each_format
def test_any_file_name(tmp_path, ending):
    data, plain = (path := written(tmp_path, ending)).read_bytes(), read_atoms(path)
    for name in (f"eau légère@1.{ending}", f"A.{ending.upper()}", "no ending@0", "a.txt", f"a.{ending}.gz"):
        (tmp_path / name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
        assert read_atoms(tmp_path / name) == plain, name


@pytest.mark.parametrize("ending", ["xyz", "vasp", "gen", "cif"])
def test_atomic_numbers_for_symbols(tmp_path, ending):
    text = written(tmp_path, ending).read_text()
    for symbol, number in {"Cl": 17, "C": 6, "N": 7, "O": 8, "H": 1}.items():
        text = re.sub(rf"(?<!\S){symbol}(?!\S)", str(number), text)
    assert_same(load(tmp_path, text, f"a.{ending}"), sample())


@each_format
@pytest.mark.parametrize("cell", [[(0, 7, 0), (6, 0, 0), (0, 0, 8)], [(6, 0, 0), (18, 7, 0), (-12, 14, 8)]])
def test_odd_cells_and_distant_atoms(tmp_path, ending, cell):
    if ending == "lmp":
        cell = np.array(cell) * np.sign(np.linalg.det(cell))  # the format has no left-handed cells
    atoms = sample(cell)
    if ending != "pdb":  # its angles have too few digits for that
        atoms.positions[2] += np.array([300, -20, 7]) @ atoms.cell
    found = load_atoms(make_settings({"structure": written(tmp_path, ending, atoms)}))
    assert_same(found, atoms, 1e-2 if ending == "pdb" else 1e-5)


@settings(quick, max_examples=40)
@given(ending=st.sampled_from(list(FORMATS)), seed=st.integers(0, 2**32), count=st.integers(1, 12))
def test_random_structures_survive_writing_and_reading(tmp_path, ending, seed, count):
    rng = np.random.default_rng(seed)
    cell = np.diag(rng.uniform(5, 9, 3)) + np.tril(rng.uniform(-2, 2, (3, 3)), -1)
    atoms = Atoms(rng.integers(1, 84, count), scaled_positions=rng.random((count, 3)), cell=cell, pbc=True)
    write_atoms(tmp_path / f"a.{ending}", atoms)
    assert_same(read_atoms(tmp_path / f"a.{ending}"), atoms, 5e-3)


@each_format
@settings(quick, max_examples=80)
@given(data=st.data())
def test_a_damaged_file_is_read_or_refused(tmp_path, ending, data):
    atoms = sample()
    atoms.set_velocities(np.ones((8, 3)))
    path = tmp_path / f"sample.{ending}"
    pieces = re.split(r"(\s+)", (path if path.exists() else written(tmp_path, ending, atoms)).read_text())
    junk = st.sampled_from(["", "\n", "\n\n", "nan", "-1", "0", "1e400", "1e300", "x", "1,5", "9" * 30, '"', "#", "²"])
    for _ in range(data.draw(st.integers(1, 3))):
        pieces[data.draw(st.integers(0, len(pieces) - 1))] = data.draw(junk)
    end = data.draw(st.none() | st.integers(0, len(pieces)))
    try:
        found = load(tmp_path, "".join(pieces[:end]), f"damaged.{ending}")
    except InputError as error:
        assert f"damaged.{ending}" in str(error)
    else:
        assert len(found) and np.isfinite(found.positions).all()


@pytest.mark.parametrize("change, word", [(1, "high"), (-1, "low")])
@pytest.mark.parametrize(
    "ending, count, line",
    [("xyz", r"\A(8)", 1), ("gen", r"\A\s*(8)", 1), ("vasp", r" (3) ", 7), ("lmp", r"(8)\s+atoms", 3)],
)
def test_a_wrong_atom_count(tmp_path, ending, count, line, change, word):
    text = written(tmp_path, ending).read_text()
    found = re.search(count, text)
    text = text[: found.start(1)] + str(int(found[1]) + change) + text[found.end(1) :]
    with pytest.raises(InputError, match=rf"a\.{ending}, line {line}: The atom count {8 + change} is too {word}"):
        load(tmp_path, text, f"a.{ending}")


@each_format
def test_nan_names_its_line(tmp_path, ending):
    lines = written(tmp_path, ending).read_text().split("\n")
    index = {"xyz": 4, "gen": 4, "vasp": 9}.get(ending, len(lines) - 4)
    lines[index] = re.sub(r"\d\.\d{3,}", "  NaN", lines[index], count=1)
    with pytest.raises(InputError, match=f"line {index + 1}: .*NaN"):
        load(tmp_path, "\n".join(lines), f"a.{ending}")


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "is empty"),
        ("0\n\n", "no atoms"),
        (f"water\n{WATER}", "line 1: Expected the atom count"),
        (f"3\n{WATER}", "line 2: The comment line is missing"),
        (f"4\n\n{WATER}3\n\n{WATER}", "line 1: The atom count 4 is too high"),
        (f"3\n\n{WATER}2\n\n{WATER}", "line 6: The atom count 2 is too low"),
        (f"3\n\n{WATER}the end\n", "line 6: Expected an atom"),
        (f"3\n\n{WATER.replace('.', ',')}", "line 4: .*decimal point"),
        (f"3\n\n{WATER.replace('O', 'Xx')}", "line 3: .* element of `Xx`.* setting elements"),
        (f"3\n\n{WATER[:-3]}", "line 5: Expected at least 4 values"),
        (f'3\nLattice="6 0 0 0 6 0 0 0"\n{WATER}', "line 2: Lattice must hold 9 numbers"),
        (f'3\nLattice "6 0 0 1 6 0 0 0 6"\n{WATER}', "line 2: The cell cannot be read"),
        (f'3\nLattice="6 0 0 0 6 0 6 6 0"\n{WATER}', "flat"),
        (f'3\npbc="T T T"\n{WATER}', "flat"),
        (f'3\n{BOX} pbc="T T F"\n{WATER}', 'only some directions .*vacuum.*pbc="T T T"'),
        (f"3\n{BOX} pbc=T T F\n{WATER}", "line 2: The values of pbc need quotes"),
        (f"3\nProperties=species:S:1:pos:R:3:masses:R:1\n{WATER}", "line 3: Properties names 5 columns"),
        (f"4\n{BOX}\n{WATER}O 6 0 0.1\n", r"a.xyz: Atoms 1 \(O\) and 4 \(O\).* across the periodic boundary"),
    ],
)
def test_mistakes_in_xyz(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)


def test_the_comment_line_of_xyz(tmp_path):
    for comment in (BOX, BOX.replace('"', "'"), "lattice = [[6,0,0],[0,6,0],[0,0,6]] pbc=[T,T,T]", f"it's {BOX} pbc=T"):
        assert load(tmp_path, f"3\n{comment}\n{WATER}").get_volume() == pytest.approx(216)
    assert load(tmp_path, f"3\n\n{WATER}VEC1 6 0 0\nVEC2 0 6 0\nVEC3 0 0 6\n").get_volume() == pytest.approx(216)
    for comment in ("", "12", 'i = 3, E = -1.0 "', f'{BOX} pbc="F F F"'):
        assert not load(tmp_path, f"3\n{comment}\n{WATER}").pbc.any()


@pytest.mark.parametrize("ending", ["xyz", "pdb", "cif"])
def test_the_last_frame_is_read(tmp_path, ending):
    first = sample()
    first.rattle(0.2)
    assert_same(read_atoms(written(tmp_path, ending, [first, sample()])), sample())


def test_cell_and_repeat(tmp_path):
    text = f"3\n\n{WATER}"
    for cell, volume in ((5, 125), ([4, 5, 6], 120), ([4, 5, 6, 90, 90, 30], 60), (np.diag([4, 5, -6]), 120)):
        atoms = load(tmp_path, text, cell=cell, repeat=(2, 1, 3))
        assert len(atoms) == 18 and atoms.pbc.all() and atoms.get_volume() == pytest.approx(6 * volume)
    assert load(tmp_path, f'3\n{BOX} pbc="T T F"\n{WATER}', cell=[6, 6, 25]).pbc.all()
    for values, message in (
        ({"repeat": (2, 2, 2)}, "no periodic cell to repeat"),
        ({"cell": [5, 5, 5, 120, 120, 120]}, "setting cell: .* flat"),
        ({"cell": -5}, "positive lengths"),
        ({"cell": 5, "repeat": (1000, 1000, 1000)}, "limit is 20,000,000"),
    ):
        with pytest.raises(InputError, match=message):
            load(tmp_path, text, **values)


@pytest.mark.parametrize("ending", ["xyz", "vasp", "lmp"])
def test_velocities_masses_and_moments_carry_over(tmp_path, ending):
    atoms = sample()
    if ending != "vasp":
        atoms.set_masses([2.014 if number == 1 else None for number in atoms.numbers])
    atoms.set_velocities(np.random.default_rng(0).normal(size=(8, 3)) / 10)
    atoms.set_initial_magnetic_moments(np.arange(8) / 4)
    write_atoms(tmp_path / f"a.{ending}", atoms)
    found = load_atoms(make_settings({"structure": tmp_path / f"a.{ending}", "repeat": (2, 1, 1)}))[8:]
    assert list(found.numbers) == list(atoms.numbers)
    assert found.get_masses() == pytest.approx(atoms.get_masses(), rel=1e-6)
    assert found.get_velocities() == pytest.approx(atoms.get_velocities(), abs=1e-6)
    if ending == "xyz":
        assert found.get_initial_magnetic_moments() == pytest.approx(np.arange(8) / 4)


def test_a_velocity_column_and_deuterium(tmp_path):
    atoms = load(tmp_path, "2\nProperties=species:S:1:pos:R:3:velo:R:3\nD 0 0 0 1D-2 0 0\nH1 0.7 0 0 0 0 0\n")
    assert atoms.get_masses() == pytest.approx([2.014, 1.008], abs=1e-3)
    assert atoms.get_velocities()[0, 0] * units.fs == pytest.approx(0.01)


def test_a_run_file_gives_its_last_frame(tmp_path):
    def frames(step):
        return frame(3, velocities=np.full((3, 3), step / 1000), cell=(5 + step) * np.eye(3), magmoms=np.ones(3))

    atoms = read_atoms(write_run(tmp_path / "run@1.h5", [8, 1, 1], 5, frames, frame_every=2))
    assert list(atoms.numbers) == [8, 1, 1] and atoms.pbc.all() and atoms.cell[0, 0] == 9
    assert atoms.get_velocities() * units.fs == pytest.approx(np.full((3, 3), 0.004))
    assert list(atoms.get_initial_magnetic_moments()) == [1, 1, 1]


@pytest.mark.parametrize(
    "ending, constraint",
    [
        ("xyz", FixAtoms([1])),
        ("xyz", FixCartesian(1, (1, 0, 1))),
        ("vasp", FixAtoms([1])),
        ("vasp", FixScaled(1, (0, 1, 0))),
    ],
)
def test_constraints_are_kept(tmp_path, ending, constraint):
    atoms = sample()
    atoms.set_constraint(constraint)
    found = load_atoms(make_settings({"structure": written(tmp_path, ending, atoms)}))
    for each in (atoms, found):
        each.set_positions(each.positions + 1)
    assert found.positions == pytest.approx(atoms.positions)


def test_the_forms_of_poscar_and_gen(tmp_path):
    cell = "1 0 0\n0 1 0\n0 0 2\n"
    expected = Atoms("OH", [(0, 0, 0), (1, 2, 4)], cell=[4, 4, 8], pbc=True)
    for name, text in (
        ("POSCAR", f"\n4.0\n{cell}O_s/a1 H\n1 1\ndirect\n0 0 0 O\n.25 .5 .5 H\n\n0 0 0\n0 0 0\n"),
        ("CONTCAR", f"O H\n-128\n{cell}1 1 ! atoms\nCartesian\n0 0 0\n.25 .5 1\n"),
        ("a.gen", "# a note\n2 F\nH O\n1 2 0 0 0\n2 1 .25 .5 .5\n0 0 0\n4 0 0\n0 4 0\n0 0 8\n"),
    ):
        assert_same(load(tmp_path, text, name), expected, 1e-9)
    with pytest.raises(InputError, match="line 6: .* element of `1`, `2`.* setting elements"):
        load(tmp_path, f"water\n4\n{cell}1 1\nDirect\n0 0 0\n.25 .5 .5\n", "POSCAR")


@pytest.mark.parametrize("style", ["atomic", "charge", "full"])
def test_lammps_styles_image_flags_and_order(tmp_path, style):
    atoms = sample()
    atoms.positions[3] += atoms.cell[1]
    head, rows = written(tmp_path, "lmp", atoms, atom_style=style, write_image_flags=True).read_text().split("Atoms")
    rows = "\n".join(reversed(rows.strip().split("\n")[1:]))
    for heading in (f"Atoms # {style}", "Atoms"):
        found = load(tmp_path, f"{re.sub('#.*', '', head)}{heading}\n\n{rows}", "a.data")
        assert list(found.numbers) == list(atoms.numbers) and found.positions == pytest.approx(atoms.positions)


def test_lammps_is_never_guessed_at(tmp_path):
    ase.io.write(tmp_path / "a.lmp", sample(), "lammps-data")
    with pytest.raises(InputError, match="type 1 without a mass.* setting elements"):
        read_atoms(tmp_path / "a.lmp")
    text = written(tmp_path, "lmp").read_text()
    assert_same(load(tmp_path, text.replace("# C\n", "# CA\n"), "a.lmp"), sample())
    with pytest.raises(InputError, match="line 9: .* neither a header line nor a section"):
        load(tmp_path, text.replace("xy xz yz", "xy yz xz"), "a.lmp")


def test_pdb_without_elements_or_a_real_cell(tmp_path):
    names = [(" CA ", "ALA"), ("CA  ", " CA"), ("HG11", "VAL"), (" OG ", "SER"), ("1HB ", "ALA")]
    text = "".join(
        f"ATOM  {i:5} {name} {residue} A   1    {2 * i:8.3f}-100.000-100.000  1.00  0.00      P1\n"
        for i, (name, residue) in enumerate(names)
    )
    atoms = load(tmp_path, f"CRYST1    1.000    1.000    1.000  90.00  90.00  90.00 P 1           1\n{text}", "a.pdb")
    assert list(atoms.symbols) == ["C", "Ca", "H", "O", "H"] and not atoms.pbc.any()
    with pytest.raises(InputError, match="The space group P 9 is unknown"):
        load(tmp_path, f"CRYST1   20.000   20.000   20.000  90.00  90.00  90.00 P 9           4\n{text}", "a.pdb")


def test_cif_symmetry(tmp_path):
    sites = (
        "loop_\n_atom_site_label\n_atom_site_fract_x\n_atom_site_fract_y\n_atom_site_fract_z\n_atom_site_occupancy\n"
    )
    text = (
        "data_x\n_title\n;\nloop_ in a text\n;\n_cell_length_a 4.0(1)\n_cell_length_b 4.0\n_cell_length_c 6\n"
        f"_cell_angle_alpha 90\n_cell_angle_beta 90\n_cell_angle_gamma 120\n{sites}Ow .3333 .6667 .1(2) 1\nN1 0 0 0 1\n"
    )
    expected = crystal("ON", [(1 / 3, 2 / 3, 0.1), (0, 0, 0)], spacegroup=147, cellpar=[4, 4, 6, 90, 90, 120])
    operations = "x,y,z\n'-y, x-y, z'\n-x+y,-x,z+1/1\n-X,-Y,-Z\ny,-x+y,-z\nx-y,x,-z\n"
    for symmetry in ("_symmetry_space_group_name_H-M 'P -3'", f"loop_\n_symmetry_equiv_pos_as_xyz\n{operations}"):
        assert_same(load(tmp_path, text + symmetry, "a.cif"), expected)
    with pytest.raises(InputError, match="line 19: The site has the occupancy 0.5"):
        load(tmp_path, text.replace("0 0 0 1", "0 0 0 0.5"), "a.cif")
    with pytest.raises(InputError, match="line 12: .*Wrong number of values in loop"):
        load(tmp_path, text.replace(".6667 ", ""), "a.cif")


def test_other_formats_and_what_is_none(tmp_path):
    for name, kind in (("a@1.traj", "traj"), ("a@1.xsf", "xsf")):
        ase.io.write(tmp_path / name, sample(), kind)
        if kind == "xsf":
            (tmp_path / name).write_text((tmp_path / name).read_text(), "utf-16")
        assert_same(read_atoms(tmp_path / name), sample())
    (tmp_path / "notes.doc").write_bytes(bytes(range(256)))
    for name, message in (("notes.doc", "not a structure"), ("missing.xyz", "Cannot read"), (".", "Cannot read")):
        with pytest.raises(InputError, match=message):
            read_atoms(tmp_path / name)
    with pytest.raises(InputError, match="tells no format"):
        write_atoms(tmp_path / "a.doc", sample())


def test_reading_xyz_does_not_import_ase_io():
    code = "import sys; from sparsemd.io.structure_files import read_atoms\n"
    code += "print(len(read_atoms(sys.argv[1])), 'ase.io' in sys.modules)"
    assert python("-c", code, EXAMPLES / "water-32.xyz").stdout.split() == ["96", "False"]
