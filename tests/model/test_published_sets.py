"""The sets of dftb.org, against what their READMEs prescribe."""

import json
import shutil

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule

from sparsemd import CalculationError, InputError, RunReader, SparseMD
from sparsemd.cli.main import main
from sparsemd.model.sets.catalogue import SETS
from sparsemd.model.sources.skf_file import read_skf
from sparsemd.model.sources.skf_names import pair_files
from sparsemd.units import GIGAPASCAL
from tests.model.dense import load
from tests.model.made_up import merged
from tests.support import ROOT, fault, parameters, published

EARLIER = ROOT / "tests" / "data" / "earlier-physics"
# The elements with their highest shells, and a part of the paper to cite.
CASES = {
    "3ob": ("Ca=p Zn=d", "J. Phys. Chem. B 119, 1062"),
    "3ob-freq": ("C=p", "9, 338"),
    "3ob-hhmod": ("H=s", "9, 338"),
    "3ob-nhmod": ("H=s N=p", "9, 338"),
    "3ob-ophyd": ("O=p P=d", "10, 1518"),
    "mio": ("H=s P=d", "7, 931"),
    "miomod-hh": ("H=s", "58, 7260"),
    "miomod-nh": ("H=s N=p", "126, 14668"),
    "borg": ("H=s B=p", "8, 1153"),
    "chalc": ("S=d As=d", "Simdyankin"),
    "hyb": ("Ga=d As=p", "212, 861"),
    "tiorg": ("O=p Ti=d", "6, 266"),
    "znorg": ("C=p Zn=d", "5, 605"),
    "trans3d": ("Fe=d", "3, 1349"),
    "auorg": ("S=d Au=d", "36, 2075"),
    "halorg": ("C=p Cl=p", "9, 2939"),
    "pbc": ("H=s Si=p", "Sieck"),
    "matsci": ("O=p Al=d", "631, 1267"),
    "magsil": ("Mg=p Si=d", "jp301048p"),
    "rare": ("N=p Ga=p", "76, 155128"),
    "siband": ("O=p Si=d", "62, 696"),
}


def with_base(name, target):
    return merged(target, *map(published, filter(None, (SETS[name].base, name))))


@pytest.mark.parametrize("name", [name for name, known in SETS.items() if not known.latte])
def test_a_set_is_told_by_its_numbers_and_cited(name, tmp_path):
    shells, known = dict(word.split("=") for word in CASES[name][0].split()), SETS[name]
    assert pair_files(published(name)).keys() == known.fingerprints.keys()
    for pair, path in pair_files(folder := with_base(name, tmp_path / "renamed")).items():
        if shells.keys() >= set(pair):
            numbers = path.read_bytes().partition(b"<Documentation")[0]
            path.unlink()
            path.write_bytes(numbers)
    result = load(folder, " ".join(shells))
    assert f"taken to be the {known.family.name} set{f' with the add-on {name}' * bool(known.base)}:" in result.notes[0]
    release = f"{name}-{known.fingerprinted or known.version}"
    assert any(note.startswith(f"For {release} ") and CASES[name][1] in note for note in result.notes)
    assert result.tables["max_angular_momentum"] == shells and "not as published" not in " ".join(result.notes)
    physics = result.third_order, result.damping_exponent, result.shell_resolved
    assert physics == ("3ob" in name, 4.0 * ("3ob" in name), name == "auorg")
    assert len(result.warnings) == (name == "miomod-hh")  # whose repulsion ends with a jump of 3.5 meV


@pytest.mark.thorough
@pytest.mark.parametrize("name", CASES)
def test_every_published_file_has_its_fingerprint(name):
    files = pair_files(published(name)).items()
    assert {pair: read_skf(path, pair[0] == pair[1]).fingerprint for pair, path in files} == SETS[name].fingerprints


def test_lanl1_is_cited():
    assert "13, 6191" in load(parameters("lanl1")).notes[1] and len(load(parameters("chno")).notes) == 1


def test_quartz_has_d_on_silicon(caplog):
    atoms = fault("quartz")
    atoms.calc = SparseMD(model=published("pbc"), solver="dense")
    assert -atoms.get_stress()[:3].mean() / GIGAPASCAL == pytest.approx(5.3, abs=0.05)
    assert not [record for record in caplog.records if record.levelname == "WARNING"]
    assert len(load(published("pbc"), "O Si", spin=True).tables["spin_constants"]["Si"]) == 9
    assert "shells up to d on Si" in load(published("pbc"), "O Si", max_angular_momentum={"Si": "p"}).warnings[0]


def test_sf6_meets_the_cliff_of_3ob(tmp_path, capsys):
    flags = ["--model", str(published("3ob")), "--steps", "60", "--temperature", "300", "--seed", "1"]
    assert main(["run", str(ROOT / "tests/data/faults/SF6.xyz"), "--output", str(tmp_path / "run.h5"), *flags]) == 1
    log = capsys.readouterr().err
    assert "The F-S repulsion of 3ob, as published, has a cliff at 1.535 Å" in log.splitlines()[-1]
    assert "charges" not in log and "complete" not in log


@pytest.mark.parametrize(("pair", "place"), [("PCl", 2.037), ("NaCl", 2.328), ("FCl", 1.588), ("MgCl", 2.143)])
def test_the_other_cliffs_of_3ob(pair, place):
    atoms = Atoms(pair, [(0, 0, 0), (0, 0, place - 0.01)], calculator=SparseMD(model=published("3ob")))
    with pytest.raises(CalculationError, match=f"{'-'.join(atoms.symbols)} repulsion .* cliff at {place} Å"):
        atoms.get_forces()


def test_halorg_has_no_bond_of_sulphur_and_chlorine():
    with pytest.raises(CalculationError, match="S-Cl repulsion of halorg, as published, is zero"):
        SparseMD(model=published("halorg")).get_forces(Atoms("SCl", [(0, 0, 0), (0, 0, 2.0)]))


def test_siband_gives_no_forces():
    with pytest.raises(InputError, match="has no repulsion"):
        SparseMD(model=published("siband")).get_forces(molecule("H2O"))


def test_iron_of_trans3d_is_not_taken_for_that_of_pbc(tmp_path):
    result = load(with_base("trans3d", tmp_path / "merged"), " ".join(fault("FeCO").symbols), spin=True)
    assert not result.shell_resolved and not result.warnings and "pbc" not in " ".join(result.notes)
    assert ["58, 7260" in result.notes[1], "3, 1349" in result.notes[2]] == [True, True]
    assert load(merged(tmp_path / "solids", published("pbc")), "Fe").shell_resolved


def test_two_fits_of_titanium_are_refused(tmp_path):
    folder = merged(tmp_path / "merged", *map(published, ("mio", "tiorg")))
    (folder / "Ti-Ti.skf").unlink()
    shutil.copy(published("trans3d") / "Ti-Ti.skf", folder)
    with pytest.raises(InputError, match="mixes files of tiorg and trans3d"):
        load(folder, "O Ti")


def test_gallium_nitride_from_files_without_a_hyphen():
    forces = SparseMD(model=published("rare")).get_forces(bulk("GaN", "zincblende", 4.5, cubic=True))
    assert np.abs(forces).max() < 1e-4
    with pytest.raises(InputError, match="gives Eu f electrons"):
        load(published("rare"), "N Eu")


@pytest.mark.parametrize("name", ["pbc", "merged", "siband", "signs"])
def test_a_run_goes_on_with_the_physics_that_it_began_with(name, tmp_path):
    add_on = {"merged": "trans3d", "signs": "3ob-nhmod"}.get(name)
    folder = with_base(add_on, tmp_path / name) if add_on else published(name)
    path = shutil.copyfile(EARLIER / f"{name}.h5", tmp_path / "run.h5")
    assert main(["resume", str(path), "--steps", "5", "--model", str(folder)]) == 0
    with RunReader(path) as run:
        expected = json.loads((EARLIER / "following.json").read_text())[name]
        assert run.column("potential_energy", 3) == pytest.approx(expected, abs=1e-6)
