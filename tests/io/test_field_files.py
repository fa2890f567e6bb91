"""Files as other programs write them: each is read right, or refused with the setting that settles it."""

import logging
import re

import ase.io
import numpy as np
import pytest
from ase import units
from ase.spacegroup import crystal

from sparsemd.cli.main import main
from sparsemd.errors import InputError
from sparsemd.io.settings_file import make_settings, read_settings_file
from sparsemd.io.structures import load_atoms
from tests.support import EXAMPLES, FAULTS, sparsemd

CELL = "".join(f"_cell_length_{axis} {{{axis}}}\n" for axis in "abc")
CELL += "_cell_angle_alpha 90\n_cell_angle_beta {beta}\n_cell_angle_gamma 90\n"
SITES = "loop_\n_atom_site_label\n_atom_site_fract_x\n_atom_site_fract_y\n_atom_site_fract_z\n"


@pytest.fixture
def load(tmp_path, caplog):
    caplog.set_level(logging.INFO, "sparsemd")

    def load(name, text=None, **values):
        path = FAULTS / name if text is None else tmp_path / name
        if text is not None:
            path.write_text(text)
        return load_atoms(make_settings({"structure": path} | values))

    return load


def pdb(atoms, element=""):
    """From RESIDUE:NAME, where an underscore is a blank that aligns the name."""
    rows = [(*entry.replace("_", " ").split(":"), element)[:3] for entry in atoms.split()]
    return "".join(
        f"HETATM{at:5} {name:4} {residue:4}A{at:4}    {2 * at:8.3f}   0.000   0.000  1.00  0.00{stated:>12}\n"
        for at, (residue, name, stated) in enumerate(rows)
    )


def gro(atoms):
    rows = [entry.split(":") for entry in atoms.split()]
    lines = [
        f"{at:5}{residue:5}{name:>5}{at:5}{at / 5:8.3f}   0.000   0.000" for at, (residue, name) in enumerate(rows)
    ]
    return "\n".join(["title", str(len(rows)), *lines, "9 9 9\n"])


def cif(sites, header="", a=9, b=9, c=9, beta=90):
    return f"data_x\n{header}\n{CELL.format(a=a, b=b, c=c, beta=beta)}{SITES}{sites}\n"


@pytest.mark.parametrize(
    "name, formula, volume",
    [
        ("salt.gro", "H2ClNaO", 15**3),
        ("frames.gro", "H2O", 15**3),
        ("tip4p.gro", "H2O", 15**3),
        ("chloride.pdb", "H2ClO", 0),
        ("sodium.pdb", "H2NaO", 0),
        ("glycine.pdb", "C2H5NO2", 0),
        ("space-group.pdb", "H8O4", 20 * 21 * 22),
        ("calcite.cif", "C2Ca2O6", 122.6),
        ("monoclinic.cif", "N4", 6 * 7 * 8 * np.sin(np.radians(100))),
        ("ice.cif", "H2O", 216),
        ("inputblock.dat", "H2O", 1000),
        ("headless.xyz", "H2O", 0),
        ("trailer.xyz", "H2O", 1000),
    ],
)
def test_formula_and_cell(load, name, formula, volume):
    atoms = load(name)
    assert atoms.get_chemical_formula() == formula
    assert atoms.pbc.all() == bool(volume) and atoms.cell.volume == pytest.approx(volume, rel=1e-3)
    if "O" in formula and "C2" not in formula:  # each hydrogen is at its oxygen
        distances = atoms.get_all_distances(mic=True)[atoms.numbers == 1][:, atoms.numbers == 8]
        assert distances.min(axis=1) == pytest.approx(0.96, abs=0.01)


def test_massless_sites_are_named(load, caplog):
    assert len(load("tip4p.gro")) == 3 and "massless sites SOL:MW" in caplog.text


def test_numbers_that_touch_are_read_by_their_columns(load):
    assert load("wide-occupancy.pdb").positions[0].tolist() == [1, 2, 3]
    line = "99999LIG     O199999-100.00000-200.00000 300.12345  0.500000-10.000000  0.000000"
    atoms = load("a.gro", f"\n1\n{line}\n1 2 3 0 0 .1 0 .2 .3\n")
    assert atoms.positions[0] == pytest.approx([-1000, -2000, 3001.2345])
    assert atoms.get_velocities()[0] * units.fs == pytest.approx([0.005, -0.1, 0])
    assert atoms.cell[:] == pytest.approx(np.array([[10, 0, 0], [1, 20, 0], [2, 3, 30]]))


@pytest.mark.parametrize("form", [pdb, gro])
@pytest.mark.parametrize(
    "names, symbols",
    [
        ("ALA:CA CA:CA CAL:CAL ION:CA CA2+:CA", "C Ca Ca Ca Ca"),
        ("SOD:SOD POT:POT CLA:CLA Na+:Na+ Cl-:Cl- K:K ZN2:ZN MG:MG", "Na K Cl Na Cl K Zn Mg"),
        ("ARG:NE ARG:CD ARG:NH1 SER:OG SER:HG CYS:SG MSE:SE LEU:1HD2", "N C N O H S Se H"),
        ("HSD:N HSD:CA HSD:C HSD:CD2 HSD:HG", "N C C C H"),
        ("TIP4:OH2 TIP4:OM WAT:EPW SOL:LP1 HOH:M SOL:HW1 DOD:D1", "O H H"),
        ("LIG:C1 LIG:Cl1 LIG:BR2 HEM:FE LIG:HO2 LIG:F1A LIG:OXT", "C Cl Br Fe H F O"),
    ],
)
def test_names_are_read_with_their_residue(load, form, names, symbols):
    assert list(load(f"a.{form.__name__}", form(names)).symbols) == symbols.split()


@pytest.mark.parametrize("form", [pdb, gro])
@pytest.mark.parametrize("name", ["LIG:CL1", "LIG:CA", "UNK:SOD", "W:W", "MeOH:Me1", "ALA:BB", "DUM:DUM", "X:T1"])
def test_a_doubtful_name_is_refused_until_elements_settles_it(load, form, name):
    file = f"a.{form.__name__}", form(f"LIG:O1 {name}")
    with pytest.raises(InputError, match=f"element of `{name}`.* --elements {name}="):
        load(*file)
    for elements in ([f"{name}=Ar"], {name.partition(":")[2]: "ar"}, "O, Ar"):
        assert list(load(*file, elements=elements).symbols) == ["O", "Ar"]
    assert len(load(*file, elements=f"{name}=none")) == 1
    for elements, message in ((["O"], f"types are LIG:O1 {name.upper()}"), (["ZZ=O"], "no atom is called so")):
        with pytest.raises(InputError, match=message):
            load(*file, elements=elements)


def test_the_columns_of_pdb(load):
    aligned = pdb("LIG:_C1 LIG:_CA LIG:CL1 HEM:_NA LIG:HG LIG:HG11")
    assert list(load("a.pdb", aligned).symbols) == ["C", "C", "Cl", "N", "Hg", "H"]
    assert list(load("a.pdb", pdb("LIG:CL1:CL LIG:X:N LIG:X:O")).symbols) == ["Cl", "N", "O"]
    for text in (pdb("LIG:_C1 LIG:_CL1"), pdb("GLY:_CA:CA"), pdb("CL:_CL:C")):  # the file contradicts itself
        with pytest.raises(InputError, match="setting elements"):
            load("a.pdb", text)


def test_pdb_keeps_its_order_where_residue_numbers_come_again(load):
    text = pdb("LIG:_O LIG:_H1 LIG:_O").replace("A   2", "A   0")
    assert load("a.pdb", text).positions[:, 0].tolist() == [0, 2, 4]
    for mistake in ("   2,000", "   2.o00", "        "):
        with pytest.raises(InputError, match="line 2"):
            load("a.pdb", text.replace("   2.000", mistake))
    with pytest.raises(InputError, match="line 2: .* does not begin with ATOM"):
        load("a.pdb", text.replace("HETATM    1", "HETAMT    1"))


def test_the_labels_of_cif(load):
    def symbols(labels, header=""):
        sites = "".join(f"{label} {at / 9} 0 0\n" for at, label in enumerate(labels.split()))
        return " ".join(load("a.cif", cif(sites, header)).symbols)

    assert symbols("WatX1 OW1 O-H2 SiT CL1 Ca1 C(11) W1 HN2") == "O O O Si Cl Ca C W H"
    assert symbols("CA1 NA1 O1", "_chemical_formula_sum 'C Na O'") == "C Na O"
    for label in ("CA1", "HO1", "T1"):
        with pytest.raises(InputError, match=f"element of `{label}`"):
            symbols(label)


def test_settings_of_space_groups(load, caplog):
    def named(name, sites, **cell):
        return load("a.cif", cif(sites, f"_symmetry_space_group_name_H-M '{name}'", **cell))

    found = named("P 1 21/n 1", "N 0.1 0.2 0.3", beta=100).get_scaled_positions()
    expected = [(0.1, 0.2, 0.3), (0.4, 0.7, 0.2), (0.6, 0.3, 0.8), (0.9, 0.8, 0.7)]
    assert found[np.argsort(found[:, 0])] == pytest.approx(np.array(expected))
    calcite = crystal(
        "CaCO", [(0, 0, 0), (0, 0, 0.25), (0.257, 0, 0.25)], spacegroup=167, cellpar=[4.99, 4.99, 17.06, 90, 90, 120]
    )
    assert len(load("calcite.cif")) / load("calcite.cif").get_volume() == pytest.approx(30 / calcite.get_volume(), 1e-3)
    assert len(named("F d -3 m :2", "Si 0 0 0")) == 16 and "two origins" not in caplog.text
    assert len(named("F d -3 m", "Si 0 0 0")) == len(named("F d -3 m", "Si .125 .125 .125")) == 8
    assert "two origins" in caplog.text
    with pytest.raises(InputError, match="two origins.* :2"):
        named("F d -3 m", "Mg .125 .125 .125\nAl .5 .5 .5\nO .262 .262 .262")
    with pytest.raises(InputError, match="does not fit the cell"):
        named("P 4", "N 0.1 0.2 0.3", b=12)
    with pytest.raises(InputError, match="are no group"):
        load("a.cif", cif("N 0.1 0.2 0.3", "loop_\n_symmetry_equiv_pos_as_xyz\nx,y,z\n-y,x,z"))


def test_mmcif_gives_its_last_model(load):
    tags = "".join(
        f"_atom_site.{tag}\n" for tag in ("type_symbol", "Cartn_x", "Cartn_y", "Cartn_z", "pdbx_PDB_model_num")
    )
    cell = CELL.format(a=9, b=9, c=9, beta=90).replace("_cell_", "_cell.") + "_symmetry.space_group_name_H-M 'P -1'\n"
    atoms = load("a.cif", f"data_x\n{cell}loop_\n{tags}CA 1 1 1 1\nCA 1 2 3 2\n")
    assert str(atoms.symbols) == "Ca2" and atoms.positions == pytest.approx(np.array([[1, 2, 3], [8, 7, 6]]))


def test_numbered_types_need_elements(load):
    dump = (FAULTS / "real-units.lammpstrj").read_text()
    files = [("no-masses.data", None), ("a.xyz", "3\nAtoms. Timestep: 0\n2 0 0 0\n1 1 0 0\n1 0 1 0\n")]
    files += [
        ("a.dump", dump.replace("element", "other")),
        ("a.dump", dump.replace(" O ", " C ").replace(" H ", " C ")),
    ]
    for name, text in files:
        with pytest.raises(InputError, match="setting elements"):
            load(name, text)
        assert list(load(name, text, elements="H O" if text else "O H").symbols[:3]) == ["O", "H", "H"]
    assert load("no-masses.data", elements=["O", "D"]).get_masses() == pytest.approx([15.999, 2.014, 2.014], abs=1e-3)
    with pytest.raises(InputError, match="type 1 has the mass 15.999, but elements makes it H"):
        load("real-units.data", elements="H O")


@pytest.mark.parametrize("mass", [14.027, 16.043, 4.032, 15.035])
def test_a_united_atom_is_no_element(load, mass):
    with pytest.raises(InputError, match=f"type 1 of mass {mass}"):
        load("a.data", (FAULTS / "real-units.data").read_text().replace("15.999", str(mass)))


@pytest.mark.parametrize("name", ["real-units.data", "real-units.lammpstrj", "dftbplus-columns.xyz"])
def test_velocities_have_the_right_unit(load, caplog, name):
    warm = load(name).get_temperature()
    assert 250 < warm < 350 and 250 < float(re.search(r"velocities of (\d+) K", caplog.text)[1]) < 350
    assert ("Taking A/fs" in caplog.text) == name.startswith("real")
    other = {"velocity_unit": "metal" if name.startswith("real") else "Å/fs"}
    assert load(name, **other).get_temperature() == pytest.approx(warm * (1e-6 if name.startswith("real") else 1e6))


def test_velocities_that_fit_no_unit_are_refused(load):
    text = (FAULTS / "real-units.data").read_text().replace("0.004", "0.04").replace("0.016", "0.16")
    with pytest.raises(InputError, match=r"3\.\d+e\+04 K in A/fs or 0\.03\d+ K in A/ps. Set velocity_unit"):
        load("a.data", text)
    assert load("a.data", text.replace("water", "units = real")).get_temperature() > 3e4
    fast = text.replace("0.04", "400").replace("0.16", "1600")  # m/s, which is too hot in either unit
    with pytest.raises(InputError, match="Set velocity_unit"):
        load("a.data", fast)


def test_unnamed_columns_are_not_dropped(load):
    text = (FAULTS / "dftbplus-columns.xyz").read_text()
    with pytest.raises(InputError, match="line 3: .* columns after z .* set velocity_unit"):
        load("a.xyz", text.replace("MD iter", "step"))
    found = load("a.xyz", text.replace("MD iter", "step"), velocity_unit="A/ps")
    assert found.get_velocities() == pytest.approx(load("dftbplus-columns.xyz").get_velocities())
    named = text.replace("MD iter", "Properties=species:S:1:pos:R:3:population:R:1:forces:R:3 step")
    assert not load("a.xyz", named).has("momenta")


@pytest.mark.parametrize("columns", ["x y z", "xs ys zs", "zu yu xu"])
def test_a_tilted_dump_agrees_with_ase(load, tmp_path, columns):
    def frame(step):
        box = "ITEM: BOX BOUNDS xy xz yz pp pp pp\n-2 9 -1\n0 8 2\n0 7 1\n"
        rows = f"2 H 0.{step} 0.7 0.9\n1 O 0.1 0.2 0.3\n"
        return f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n2\n{box}ITEM: ATOMS id element {columns}\n{rows}"

    found = load("a.lammpstrj", frame(1) + frame(8))
    expected = ase.io.read(tmp_path / "a.lammpstrj", format="lammps-dump-text")
    assert list(found.symbols) == ["O", "H"] and found.cell[:] == pytest.approx(expected.cell[:])
    assert found.get_distance(0, 1, vector=True) == pytest.approx(expected.get_distance(0, 1, vector=True))


def test_the_masses_of_a_dump_overrule_the_carbon_that_lammps_writes_by_default(load):
    head = (FAULTS / "real-units.lammpstrj").read_text().partition("ITEM: ATOMS")[0].replace("\n24\n", "\n2\n")
    atoms = load("a.dump", f"{head}ITEM: ATOMS element mass x y z\nC 15.999 0 0 0\nC 2.014 1 0 0\n")
    assert str(atoms.symbols) == "OH" and atoms.get_masses()[1] == 2.014


def test_a_restart_of_latte_has_velocities(load):
    electrons = "-1.5\n6\n" + "0.5 0.5\n" * 6
    text = f"Iter= 10\n{(FAULTS / 'inputblock.dat').read_text()}{electrons}" + "0.1E-01 0 0\n" * 3
    assert load("restartMD.last.dat", text).get_velocities()[:, 0] * units.fs == pytest.approx(0.01)


def test_formats_whose_elements_ase_would_guess_are_refused(load):
    with pytest.raises(InputError, match="convert it"):
        load(
            "a.g96",
            "TITLE\nEND\nPOSITION\n    1 GLY   CA         1    0.100000000    0.100000000    0.100000000\nEND\n",
        )


def test_elements_as_a_flag_and_in_a_file(tmp_path, capsys):
    (tmp_path / "a.toml").write_text('elements = { "LIG:CA" = "c" }')
    assert make_settings(read_settings_file(tmp_path / "a.toml")).elements == ("LIG:CA=C",)
    for words in (["O", "H"], ["O,H"], ['["O", "H"]'], ["1=O", "2=H"]):
        assert main(["energy", "--elements", *words, str(FAULTS / "no-masses.data")]) == 0
        assert ": H2O, 3 atoms" in capsys.readouterr().err
    assert main(["energy", str(FAULTS / "no-masses.data"), "--elements", "O", "Hx"]) == 2
    assert "'Hx' is not the symbol of an element" in capsys.readouterr().err


def test_every_command_says_what_it_read(tmp_path, monkeypatch, capsys, no_drawing):
    monkeypatch.chdir(tmp_path)
    water, box = FAULTS / "real-units.data", "cell 10 × 10 × 10 Å; density 0.02991 g/cm³; charge 0"
    for command in (
        f"energy {water}",
        f"relax {water} --fmax 9 --output out.xyz",
        f"run {water} --steps 2 --frame-every 1 --output a.h5",
        "resume a.h5 --steps 3",
        "export a.h5",
        f"sweep {water} --steps 1 --vary timestep=0.1 --output sweep",
        "report a.h5",
    ):
        assert main(command.split()) == 0
        assert capsys.readouterr().err.count(f": H2O, 3 atoms; {box}; velocities of ") == 1, command
    assert main(f"build {FAULTS / 'd2o.xyz'} --molecules 2 --density 0.1 --output b.xyz".split()) == 0
    assert "D2O, 3 atoms; no cell." in capsys.readouterr().err


def test_it_is_said_once_on_two_ranks():
    result = sparsemd("energy", EXAMPLES / "nitromethane-7.xyz", "--repeat", 2, 1, 1, "--charge", 2, ranks=2)
    assert result.stderr.count("repeated 2 × 1 × 1: C14H42N14O28, 98 atoms; cell") == 1 and "charge 2" in result.stderr
