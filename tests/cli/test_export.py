import json

import ase.io
import ase.units
import numpy as np
import pytest

from sparsemd.cli.main import main
from sparsemd.io.structure_files import read_atoms
from tests.analysis.synthetic import frame, write_run

CELL = np.array([[6.0, 0, 0], [1, 7, 0], [0, 2, 8]])


def at(step):
    random = np.random.default_rng(step)
    positions, velocities, forces = random.normal(size=(3, 3, 3)) * [[[9]], [[0.01]], [[1]]]
    charges, magmoms = random.normal(size=(2, 3))
    return frame(
        3, positions=positions, velocities=velocities, forces=forces, charges=charges, magmoms=magmoms, cell=CELL
    )


@pytest.fixture(autouse=True)
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_run("run.h5", [1, 8, 1], 20, at, {"potential_energy": -np.arange(21.0)}, frame_every=5)


def export(*words):
    return main(["export", "run.h5", *words])


@pytest.mark.parametrize("name", ["frames.xyz", "é @1.xyz.gz", "frames.traj"])
def test_ase_reads_everything_back(name):
    assert export("-o", name) == 0
    images = ase.io.read(name, ":", do_not_split_by_at_sign=True)
    assert [(atoms.info["step"], atoms.info["time"]) for atoms in images] == [(n, n / 2) for n in range(0, 21, 5)]
    atoms, expected = images[3], at(15)
    assert str(atoms.symbols) == "HOH" and atoms.pbc.all() and atoms.get_potential_energy() == -15
    for found, wanted in [
        (atoms.cell[:], CELL),
        (atoms.positions, expected.positions),
        (atoms.get_velocities() * ase.units.fs, expected.velocities),
        (atoms.get_forces(), expected.forces),
        (atoms.get_charges(), expected.charges),
        (atoms.get_magnetic_moments(), expected.magmoms),
    ]:
        assert found == pytest.approx(wanted, rel=1e-6, abs=1e-8)


def test_frames_are_chosen_and_wrapped():
    assert export("--frames", "-4::2", "--wrap") == 0
    for atoms, step in zip(ase.io.read("frames.xyz", ":"), (5, 15), strict=True):
        assert atoms.get_scaled_positions(wrap=False) == pytest.approx(at(step).positions @ np.linalg.inv(CELL) % 1)
        assert atoms.arrays["velo"] == pytest.approx(at(step).velocities, abs=1e-8)


@pytest.mark.parametrize("name", ["frames.xyz", "POSCAR", "last.gen", "last.data", "frames.pdb"])
def test_the_last_frame_can_start_another_run(name):
    assert export("-o", name) == 0
    assert read_atoms(name).positions == pytest.approx(at(20).positions, abs=1e-3)


def test_each_frame_can_have_a_file(tmp_path):
    assert export("-o", "at-{step}.vasp", "--frames", "1:3") == 0
    assert sorted(path.name for path in tmp_path.glob("*.vasp")) == ["at-05.vasp", "at-10.vasp"]
    assert ase.io.read("at-10.vasp").positions == pytest.approx(at(10).positions)


def test_a_format_of_two_files_gets_both():
    assert export("-o", "frames.xtd") == 0
    assert len(ase.io.read("frames.xtd", ":")) == 5


def test_each_atom_gets_the_species_that_the_report_gives_it(capsys):
    def parting(step):
        """A hydrogen swings out at 5 fs, and leaves at 30 fs."""
        bonds = {(0, 1): 0.9} | ({} if step == 10 or step >= 60 else {(1, 2): 0.9})
        return frame(3, bonds, cell=CELL)

    write_run("split.h5", [1, 8, 1], 120, parting, frame_every=10)
    assert main(["export", "split.h5", "--species", "--frames", "1::5", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["species"] == {"1": "H2O", "2": "HO", "3": "H"}
    found = [
        [atoms.arrays[name].tolist() for name in ("molecule", "species_id", "molecule_type")]
        for atoms in ase.io.read("frames.xyz", ":")
    ]
    assert found == [[[1] * 3, [1] * 3, ["H2O"] * 3], *[[[1, 1, 3], [2, 2, 3], ["HO", "HO", "H"]]] * 2]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("-o run.h5 --format xyz --overwrite", "the run itself"),
        ("-o notes.xyz", "--overwrite"),
        ("-o frames.unknown", "tells no format"),
        ("--format nonsense", "no format that ASE writes"),
        ("--species -o frames.pdb", "no place for species"),
        ("--species --frames ::-1", "positive stride"),
        ("--frames 5", "frames 0 to 4"),
        ("--frames ::0", "Cannot read --frames"),
        ("--frames first", "Cannot read --frames"),
        ("-o POSCAR --frames 0:2", "holds one frame"),
        ("-o notes.xyz --format mustem --overwrite", "cannot write this as mustem"),
    ],
)
def test_refusals_change_nothing(tmp_path, capsys, words, message):
    (tmp_path / "notes.xyz").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert export(*words.split()) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
