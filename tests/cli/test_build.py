"""`sparsemd build`."""

import json

import ase.io
import pytest
from ase.build import molecule

from sparsemd.cli.main import main
from sparsemd.io.structures import load_input
from tests.support import FAULTS, sparsemd


def test_a_reactive_mixture_from_a_name_and_a_file(tmp_path):
    molecule("NH3").write(tmp_path / "ammonia.xyz")
    options = "--molecules 20 5 --density 0.9 --reactive --output box.xyz --json"
    done = sparsemd("build", "Water", "ammonia.xyz", *options.split(), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    atoms, answer = ase.io.read(tmp_path / "box.xyz"), json.loads(done.stdout)
    assert atoms.get_chemical_formula() == "H55N5O20" and atoms.pbc.all()
    assert (answer["atoms"], answer["density"], answer["edge"]) == pytest.approx((80, 0.9, atoms.cell[0, 0]))


def test_an_element_stands_for_single_atoms(tmp_path):
    assert main(f"build water Na Cl- --molecules 20 2 1 --density 1 --output {tmp_path}/brine.pdb".split()) == 0
    assert ase.io.read(tmp_path / "brine.pdb").get_chemical_formula() == "H40ClNa2O20"


@pytest.mark.parametrize("ending", ["xyz", "traj", "vasp", "gen", "pdb", "pdb.gz", "cif", "gro", "lmp"])
def test_the_box_states_the_sum_of_its_charges(tmp_path, ending):
    box = tmp_path / f"box.{ending}"
    assert main(f"build water {FAULTS}/acetate.xyz Na+ --molecules 5 3 1 --density 0.5 --output {box}".split()) == 0
    assert load_input({"structure": box})[1].charge == -2
    assert ase.io.read(box, format="lammps-data" if ending == "lmp" else None).get_chemical_formula() == "C6H19NaO11"


@pytest.mark.parametrize(
    "ion, charge", [("Na+", 1), ("Cl-", -1), ("Mg2+", 2), ("Mg++", 2), ("Ca+2", 2), ("O-2", -2), ("Ar", 0)]
)
def test_an_ion_is_named_with_its_charge(tmp_path, ion, charge):
    assert main(f"build water {ion} --molecules 5 2 --density 0.5 --output {tmp_path}/box.xyz".split()) == 0
    assert ase.io.read(tmp_path / "box.xyz").info.get("charge", 0) == 2 * charge


@pytest.mark.parametrize(
    "words, message",
    [
        ("watr --molecules 5", "Did you mean water?"),
        ("O2- --molecules 5", "one atom or several"),
        ("Na+- --molecules 5", "no file, element or ion"),
        ("water Na+ --molecules 5 1 --output box.json", "total charge"),
        ("water --molecules 0", "positive integer"),
        ("water methane --molecules 5", "for each kind"),
        ("water --molecules 5 --density nan", "--density"),
        ("water --molecules 5 --reactive 12", "--reactive"),
        ("water --molecules 5 --seed -1", "--seed"),
        ("water --molecules 5 --output old.xyz", "--overwrite"),
        ("water --molecules 5 --output box.doc", "tells no format"),
    ],
)
def test_bad_input(tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.xyz").touch()
    assert main(["build", "--output", "box.xyz", *words.split()]) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["old.xyz"]
