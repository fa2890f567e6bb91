"""`sparsemd relax` ends where a fresh calculation finds no force."""

import json

import ase.io
import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.constraints import FixAtoms, FixScaled
from ase.units import GPa

from sparsemd import SparseMD
from sparsemd.cli.main import main
from tests.samples import small_cell
from tests.support import FAULTS, published, sparsemd


@pytest.fixture(autouse=True)
def _water(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    atoms = molecule("H2O")
    atoms.rattle(0.08, seed=1)
    atoms.set_constraint(FixAtoms([0]))
    atoms.write("in.xyz")


def relax(*flags):
    return main(["relax", "in.xyz", "--output", "out.xyz", "--threads", "1", *flags])


def computed(path):
    atoms = ase.io.read(path)
    atoms.calc = SparseMD()
    return atoms


def test_a_molecule_on_two_ranks():
    done = sparsemd("relax", "in.xyz", "--output", "out.xyz", "--json", ranks=2)
    found, atoms = json.loads(done.stdout), computed("out.xyz")
    assert done.returncode == 0 and found["converged"]
    assert np.abs(atoms.get_forces()).max() < 0.01
    assert found["energy"] == pytest.approx(atoms.get_potential_energy(), abs=1e-5)
    assert found["energy"] == pytest.approx(ase.io.read("out.xyz").get_potential_energy())
    assert np.array_equal(atoms.positions[0], ase.io.read("in.xyz").positions[0])


@pytest.mark.parametrize("optimiser", ["fire", "bfgs"])
def test_other_optimisers(optimiser):
    assert relax("--optimiser", optimiser, "--fmax", "0.05") == 0
    assert np.abs(computed("out.xyz").get_forces()).max() < 0.05


def test_the_top_of_a_barrier_is_no_end(capsys):
    """LBFGS climbs to where the forces vanish. Downhill, the bonds of this molecule shrink up to a cliff of the set."""
    flags = ["--model", str(published("3ob")), "--output", "out.xyz"]
    assert main(["relax", str(FAULTS / "SF6.xyz"), *flags]) == 1
    output, log = capsys.readouterr()
    assert "Converged" not in output and "cliff" in log.splitlines()[-1]
    start = ase.io.read(FAULTS / "SF6.xyz")
    start.calc = SparseMD(model=published("3ob"))
    assert ase.io.read("out.xyz").get_potential_energy() < start.get_potential_energy() - 0.1


def test_a_tight_fmax_holds_for_the_exact_forces():
    atoms = small_cell()
    atoms.set_constraint(FixAtoms(range(2, 10)))
    atoms.write("in.xyz")
    assert relax("--solver", "sparse", "--fmax", "2e-5") == 0
    assert np.linalg.norm(computed("out.xyz").get_forces(), axis=1).max() < 3e-5


def test_an_atom_that_is_held_along_the_cell_stays_so_in_xyz():
    atoms = molecule("H2O", vacuum=4, pbc=True)
    atoms.set_constraint(FixScaled([1], (False, True, False)))
    atoms.write("in.vasp")
    assert main(["relax", "in.vasp", "--output", "out.xyz", "--fmax", "9"]) == 0
    free = np.ones((3, 3))
    for constraint in ase.io.read("out.xyz").constraints:
        constraint.adjust_forces(atoms, free)
    assert np.argwhere(free == 0).tolist() == [[1, 1]]


def test_the_cell_reaches_the_pressure():
    crystal = bulk("C", a=3.6, cubic=True)
    crystal.set_cell(crystal.cell @ [[1, 0.01, 0], [0, 1.02, 0], [0, 0, 0.99]], scale_atoms=True)
    crystal.write("in.xyz")
    assert relax("--relax-cell", "--pressure", "5") == 0
    np.testing.assert_allclose(computed("out.xyz").get_stress() / GPa, [-5, -5, -5, 0, 0, 0], atol=0.021)


@pytest.mark.parametrize(
    ("flags", "status", "message"), [("--steps=2", 1, "Not converged in 2"), ("--time-limit=1e-9", 75, "time limit")]
)
def test_an_unfinished_relaxation_says_so_and_keeps_its_geometry(capsys, flags, status, message):
    assert relax(flags, "--json") == status
    output, log = capsys.readouterr()
    assert message in log
    assert json.loads(output)["energy"] == pytest.approx(computed("out.xyz").get_potential_energy(), abs=1e-5)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--relax-cell", "no periodic cell"),
        ("--output=in.xyz", "exists"),
        ("--output=a.b", "format"),
        ("--fmax=0", "above 0"),
        ("--cell=9 --pressure=1", "Add --relax-cell"),
        ("--smax=1", "Add --relax-cell"),
        ("--output=a.gen", "fixed atoms"),
        ("--output=a.vasp", "cluster"),
        ("--output=a.json --charge=1", "total charge"),
        ("--elements=H=D --cell=9 --output=a.vasp", "isotopes"),
    ],
)
def test_refusals(tmp_path, capsys, flags, message):
    assert relax(*flags.split()) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["in.xyz"]
