"""What an input states is used, unless the user sets it."""

import json
import shutil

import ase.io
import numpy as np
import pytest
from ase.build import molecule

from sparsemd import InputError, RunReader, SparseMD, simulate
from sparsemd.cli.main import main
from sparsemd.io.provenance import PHYSICS
from sparsemd.io.structure_output import write_atoms
from sparsemd.io.structures import load_input, with_stated
from tests.support import FAULTS, ROOT, parameters, sparsemd

EARLIER = ROOT / "tests" / "data" / "earlier-exports"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def hydroxide():
    return molecule("OH", vacuum=3, pbc=True)


def physics():
    """Of each kind, something that is not the default."""
    general = {"charge": -1, "spin": True, "electronic_temperature": 3000, "dispersion": "d3-bj"}
    tables = {"hubbard_derivatives": {"H": -0.1234567890123}, "dispersion_parameters": {"s8": 1.0}}
    return {"model": parameters("3ob-3-1"), "damping_exponent": 4.2} | general | tables


def run(atoms, output=None, **settings):
    return list(simulate(atoms, output, steps=0, **settings))[0].row["potential_energy"]


def energy(capsys, *words):
    capsys.readouterr()
    assert main(["energy", *map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)["energy"]


def settings_of(path, **given):
    return load_input({"structure": path} | given)[1]


def recorded(path):
    with RunReader(path) as reader:
        return {name: reader.settings[name] for name in ("charge", *PHYSICS)}


@pytest.mark.parametrize("name, ion, radical", [("hydroxide", -9.096, -6.893), ("acetate", -42.029, -38.763)])
def test_a_stated_charge_holds_unless_one_is_set(capsys, name, ion, radical):
    assert energy(capsys, FAULTS / f"{name}.xyz") == pytest.approx(ion, abs=1e-3)
    assert energy(capsys, FAULTS / f"{name}.xyz", "--charge", 0) == pytest.approx(radical, abs=1e-3)


def test_repeat_multiplies_a_stated_charge_but_not_a_set_one():
    box = {"cell": 6, "repeat": (2, 1, 3)}
    assert settings_of(FAULTS / "hydroxide.xyz", **box).charge == -6
    assert settings_of(FAULTS / "hydroxide.xyz", **box, charge=-2).charge == -2


@pytest.mark.parametrize(
    "total, partial, found",
    [
        (None, [-1.32, 0.3199], -1),
        (None, [-0.4, 0.4001], 0),
        (None, [-0.9, 0.4], "add up to -0.5"),
        (None, [np.nan, 0], "add up to nan"),
        (0.5, [0, 0], 0.5),
        (0, [-1, 0], 0),
        (-1, [-1, -1], "add up to -2"),
        ("minus", [0, 0], "one number"),
    ],
)
def test_the_charges_of_the_atoms_count_if_they_are_clear(total, partial, found):
    atoms = hydroxide()
    atoms.info = {} if total is None else {"charge": total}
    atoms.set_initial_charges(partial)
    assert load_input({"charge": 1}, atoms)[1].charge == 1
    if isinstance(found, str):
        with pytest.raises(InputError, match=f"{found}.* setting charge"):
            load_input({}, atoms)
    else:
        assert load_input({}, atoms)[1].charge == found


def test_the_physics_of_a_run_comes_along_in_any_file(capsys):
    expected = run(hydroxide(), "a.h5", **physics())
    exports = [f"a.{ending}" for ending in ("xyz", "traj", "vasp", "gen", "pdb", "cif", "lmp")]
    for name in exports:
        assert main(["export", "a.h5", "--output", name]) == 0
    ase.io.read("a.xyz").write("ase.xyz")
    assert main(["relax", "a.h5", "--fmax", "99", "--output", "relaxed.xyz"]) == 0
    for name in ("a.h5", "ase.xyz", "relaxed.xyz", *exports):
        assert energy(capsys, name) == pytest.approx(expected, abs=1e-3 if name == "a.pdb" else 1e-6), name
    assert run(ase.io.read("a.xyz"), "b.h5") == pytest.approx(expected, abs=1e-6)
    assert recorded("b.h5") == recorded("a.h5")


def test_two_ranks_take_and_record_the_same():
    expected = run(hydroxide(), "a.h5", **physics())
    done = sparsemd("run", "a.h5", "--steps", 0, "--output", "b.h5", ranks=2)
    assert done.returncode == 0, done.stderr
    with RunReader("b.h5") as reader:
        assert reader.column("potential_energy")[0] == pytest.approx(expected, abs=1e-6)
    assert recorded("b.h5") == recorded("a.h5")


@pytest.mark.parametrize(
    "change, left",
    [
        ({"charge": 0, "spin": False, "electronic_temperature": 1000}, []),
        ({"dispersion_parameters": {"s8": 2.0}}, []),
        ({"dispersion": "uff"}, ["dispersion_parameters"]),
        ({"third_order": False}, ["hubbard_derivatives"]),
        ({"model": "chno"}, ["damping_exponent", "hubbard_derivatives", "dispersion", "dispersion_parameters"]),
    ],
)
def test_a_setting_replaces_what_is_stated_and_what_belongs_to_that(caplog, change, left):
    run(hydroxide(), "a.h5", **physics())
    fresh = {name: value for name, value in physics().items() if name not in left} | change
    assert run("a.h5", **change) == pytest.approx(run(hydroxide(), **fresh), abs=1e-6)
    assert "no effect" not in caplog.text


def test_another_set_keeps_its_own_order_and_damping():
    run(hydroxide(), "a.h5", model=parameters("3ob-3-1"), charge=-1, dispersion="uff")
    mio = parameters("mio-1-1")
    assert run("a.h5", model=mio) == pytest.approx(run(hydroxide(), model=mio, charge=-1, dispersion="uff"), abs=1e-6)


def test_hartree_fock_hands_on_its_basis():
    pytest.importorskip("pyscf")
    run(molecule("H2"), "a.h5", model="hartree-fock", basis="6-31g(d,p)")
    assert main(["export", "a.h5", "--output", "a.xyz"]) == 0
    assert settings_of("a.xyz").basis == settings_of("a.xyz", model="hartree-fock").basis == "6-31g(d,p)"
    assert settings_of("a.xyz", basis="sto-3g").model == "hartree-fock"
    assert (settings_of("a.xyz", model="chno").basis, settings_of("a.xyz", model="chno").dynamics) == (None, "xl")


def test_a_stated_setting_that_does_not_fit_is_named():
    run(molecule("O2"), "a.h5", spin=True)
    with pytest.raises(InputError, match="a.h5 states spin true.* cannot use spin"):
        settings_of("a.h5", dynamics="xl-matrix")


def test_parameters_count_by_their_values_and_not_by_their_folder(tmp_path):
    shutil.copytree(parameters("3ob-3-1"), "old place/my set")
    expected = run(hydroxide(), "old place/a.h5", model="old place/my set", damping_exponent=4.2)
    assert main(["export", "old place/a.h5", "--output", "old place/a.xyz"]) == 0
    shutil.move("old place", "new")
    assert [run("new/a.h5"), run("new/a.xyz")] == pytest.approx([expected, expected], abs=1e-6)
    shutil.move("new/my set", "elsewhere")
    with pytest.raises(InputError, match="states the model .*my set"):
        run("new/a.h5")
    assert run("new/a.h5", model="elsewhere") == pytest.approx(expected, abs=1e-6)
    shutil.copytree(parameters("mio-1-1"), "old place/my set")
    with pytest.raises(InputError, match="gives other parameters"):
        run("new/a.h5")


def test_a_note_on_other_atoms_is_refused():
    atoms = hydroxide()
    atoms.info["charge"] = -1
    write_atoms("a.gen", atoms)
    with open("a.gen") as file:
        text = file.read()
    with open("b.gen", "w") as file:
        file.write(text.replace("O ", "N ", 1))
    assert settings_of("a.gen").charge == -1
    with pytest.raises(InputError, match="charge -1 of HO, but has other atoms"):
        settings_of("b.gen")


@pytest.mark.parametrize("name", ["export.xyz", "relaxed.xyz"])
def test_earlier_files_hand_on_what_they_state(capsys, monkeypatch, tmp_path, name):
    """They name their set without its folder."""
    monkeypatch.setenv("SPARSEMD_MODELS", str(tmp_path))
    assert main(["energy", str(EARLIER / name)]) == 2
    assert "states the model 3ob-3-1" in capsys.readouterr().err
    stored = ase.io.read(EARLIER / name).get_potential_energy()
    assert energy(capsys, EARLIER / name, "--model", parameters("3ob-3-1")) == pytest.approx(stored, abs=1e-5)
    monkeypatch.setenv("SPARSEMD_MODELS", str(parameters("3ob-3-1").parent))
    assert energy(capsys, EARLIER / name) == pytest.approx(stored, abs=1e-5)


def test_a_calculator_goes_over_a_stamp():
    run(hydroxide(), "a.h5", **physics())
    assert main(["export", "a.h5", "--output", "a.xyz"]) == 0
    atoms = ase.io.read("a.xyz")
    atoms.calc = SparseMD()
    assert [run(atoms), atoms.get_potential_energy()] == pytest.approx([run(hydroxide(), charge=-1)] * 2, abs=1e-6)


def test_results_in_a_trajectory_of_ase_hand_on_their_physics_alone():
    atoms = hydroxide()
    atoms.calc = SparseMD(spin=True, charge=1, electronic_temperature=3000, timestep=1)
    expected = atoms.get_potential_energy()
    atoms.write("a.traj")
    assert run(ase.io.read("a.traj")) == pytest.approx(expected, abs=1e-6)
    assert load_input({}, ase.io.read("a.traj"))[1].timestep == 0.25


def test_a_changed_setting_brings_what_follows_from_it():
    run(hydroxide(), "a.h5", **physics())
    assert with_stated({"structure": "a.h5"}, {"repeat": (3, 1, 1)})["charge"] == -3
    assert "charge" not in with_stated({"structure": "a.h5", "charge": 1}, {"repeat": (3, 1, 1)})
    other = with_stated({"structure": "a.h5"}, {"model": "chno"})
    assert (other["spin"], other["third_order"], other["dispersion"]) == (True, None, "none")


def test_the_setting_cell_settles_what_a_file_leaves_in_doubt(tmp_path):
    (tmp_path / "a.xyz").write_text("2\nbox 12 14\nO 0 0 0\nH 0 0 1\n")
    with pytest.raises(InputError, match="setting cell"):
        settings_of("a.xyz")
    assert load_input({"structure": "a.xyz", "cell": 12})[0].get_volume() == pytest.approx(12**3)


def test_a_stated_multiplicity_is_used_or_refused():
    radical, oxygen = molecule("CH3"), molecule("O2")
    radical.info["multiplicity"], oxygen.info["multiplicity"] = 2, 3
    assert load_input({}, radical)[1].spin and not load_input({"spin": False}, radical)[1].spin
    with pytest.raises(InputError, match="multiplicity 3.*Set spin"):
        load_input({}, oxygen)
    assert load_input({"spin": True}, oxygen)[1].spin


def test_the_setting_cell_settles_a_comment_that_hints_at_a_box(capsys):
    with open("in.xyz", "w") as file:
        file.write("2\nperiodic box of 9 Å, or 10\nH 0 0 0\nH 0 0 0.74\n")
    assert main(["energy", "in.xyz"]) == 2 and "cell" in capsys.readouterr().err
    assert main(["energy", "in.xyz", "--cell", "9"]) == 0
