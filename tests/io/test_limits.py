"""No input can claim more than a limit, and no damage to one ends in anything but a refusal."""

import bz2
import gzip
import random
import re
import tracemalloc

import h5py
import pytest

from sparsemd.cli.main import main
from sparsemd.errors import InputError
from sparsemd.io.settings_file import make_settings, read_settings_file
from sparsemd.io.structures import load_atoms
from tests.analysis.synthetic import write_run
from tests.support import EXAMPLES, FAULTS

WATER = EXAMPLES / "water-32.xyz"
JUNK = ["", "\n", "\n\n", "nan", "-1", "0", "2", "1e400", "1e300", "1e11", "9" * 30, "9" * 5000, "x", "1,5", "²", "é"]
JUNK += ['"', "'", "#", "?", ".", ";", "[", "{", "=", ":", "\0", "none", "loop_", "data_", "ITEM:", "ATOM", "Atoms"]
OPERATIONS = "".join(f"x+{i % 24}/24,y+{i // 24 % 24}/24,z+{i // 576}/24\n" for i in range(2000))
CLAIMS = {
    "a.lammpstrj": ((FAULTS / "real-units.lammpstrj").read_text().replace("\n24\n", "\n100000000000\n"), "too high"),
    "a.xyz": ("100000000000\n\nH 0 0 0\n", "too high"),
    "a.gro": ((FAULTS / "salt.gro").read_text().replace("    5\n", "100000000000\n"), "too high"),
    "inputblock.dat": ("10000000000" + (FAULTS / "inputblock.dat").read_text(), "too high"),
    "POSCAR": ("a\n1\n5 0 0\n0 5 0\n0 0 5\nH\n100000000000\nDirect\n0 0 0\n", "too high"),
    "XDATCAR": ("a\n1\n5 0 0\n0 5 0\n0 0 5\nH\n1000000000\nDirect configuration= 1\n0 0 0\n", "too high"),
    "a.cif": (f"{(FAULTS / 'ice.cif').read_text()}loop_\n_symmetry_equiv_pos_as_xyz\n{OPERATIONS}", "over 1536"),
    "long.xyz": ('1\nLattice="1e7 0 0 0 5 0 0 0 5"\nH 0 0 0\n', "limit is 100000 Å"),
    "fast.xyz": ("1\nProperties=species:S:1:pos:R:3:momenta:R:3\nH 0 0 0 1e300 0 0\n", "faster than 1000 Å/fs"),
    "dense.xyz": ('1\nLattice=".5 0 0 0 .5 0 0 0 .5"\nH 0 0 0\n', "over 3 atoms in each Å³"),
    "a.xyz.gz": (gzip.compress(bytes(b" " * 10**7)) * 1000, "unpacks to over 300 times"),
    "a.xyz.bz2": (bz2.compress(b"H 0 0 0\n" * 10**4) * 10**5, "unpacks to over 300 times"),
    "dotted.toml": ("a." * 20_000 + "b = 1", "over 32 deep"),
    "hidden.toml": ('a = ["""\n""", {' + "a." * 20_000 + "b = 1}]", "over 32 deep"),
    "deep.toml": ("cell = " + "[" * 9000 + "]" * 9000, "over 32 deep"),
    "large.toml": ("#" * (10**6 + 1), "over 1 MB"),
    "stages.toml": ("[[stage]]\nsteps = 1\n" * 2001, "limit is 2,000"),
}


def refusal(capsys, *words):
    """The message, of a command that takes little memory."""
    tracemalloc.start()
    try:
        assert main([*map(str, words)]) == 2
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()
    return capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize("name", CLAIMS)
def test_a_file_that_claims_too_much(tmp_path, capsys, name):
    content, message = CLAIMS[name]
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    assert message in refusal(capsys, "energy", tmp_path / name)


@pytest.mark.parametrize(
    "words, message",
    [
        ("energy --repeat 37 37 37 --memory-limit 24", "on each rank, and there are 24 GB"),
        ("energy --spin-constants O=" + "[" * 3000 + "]" * 3000, "over 32 deep"),
        ("run --output a.h5 --stage " + "{a=" * 3000, "over 32 deep"),
        ("sweep --output a --temperature 1 --replicas 1000000000", "100,000 runs"),
    ],
    ids=["repeat", "brackets", "braces", "replicas"],
)
def test_flags_that_claim_too_much(tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    assert message in refusal(capsys, *words.split(), WATER)


def test_a_huge_file_is_not_read(tmp_path, capsys):
    with open(tmp_path / "a.xyz", "w") as file:
        file.write("1\n" * 4096)
        file.truncate(5 * 10**9)
    assert "over 4,000 MB" in refusal(capsys, "energy", tmp_path / "a.xyz")


def test_a_run_file_that_claims_too_much(tmp_path, capsys):
    with h5py.File(write_run(tmp_path / "run.h5", [8, 1, 1], 2), "r+") as file:
        file["events/step"].resize((10**11,))
    assert "claims far more than the file holds" in refusal(
        capsys, "export", tmp_path / "run.h5", "-o", tmp_path / "a.xyz"
    )


def test_a_list_that_holds_itself():
    (endless := []).append(endless)
    with pytest.raises(InputError, match="over 32 deep"):
        make_settings({"cell": endless})


def damaged(text, generator):
    """With a few words, lines or characters changed, or cut short."""
    for _ in range(generator.randint(1, 3)):
        pieces = re.split(generator.choice([r"(\s+)", r"(?<=\n)", "(?<=.)"]), text)
        at = generator.randrange(len(pieces))
        pieces[at] = generator.choice(JUNK if generator.random() < 0.7 else pieces)
        text = "".join(pieces[: at + 1] if generator.random() < 0.1 else pieces)
    return text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", sorted(path.name for path in FAULTS.iterdir() if path.stat().st_size < 2700))
def test_a_damaged_structure_is_read_or_refused(tmp_path, name):
    generator, text, refused = random.Random(name), (FAULTS / name).read_text(), 0
    for elements in [None, None, None, "O H", "H=D"] * 12:
        (tmp_path / name).write_text(damaged(text, generator), "utf-8")
        try:
            assert len(load_atoms(make_settings({"structure": tmp_path / name, "elements": elements})))
        except InputError as error:
            assert name in str(error) and len(str(error)) < 1000
            refused += 1
    assert refused


@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.toml")))
def test_damaged_settings_are_read_or_refused(tmp_path, name):
    generator, text = random.Random(name), re.sub(r"#.*", "", (EXAMPLES / name).read_text("utf-8"))
    outcomes = set()
    for _ in range(150):
        (tmp_path / name).write_text(damaged(text, generator), "utf-8")
        try:
            outcomes.add(bool(make_settings(read_settings_file(tmp_path / name))))
        except InputError:
            outcomes.add(False)
    assert outcomes == {True, False}
