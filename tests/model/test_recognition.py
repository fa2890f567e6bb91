"""Made-up sets in the catalogue: how files are named and told, and what follows from that."""

import shutil

import pytest

from sparsemd.errors import InputError
from sparsemd.model.sets.catalogue import SETS, KnownSet, find
from sparsemd.model.sources.skf_names import pair_files
from tests.model import made_up as skf
from tests.model.dense import load


@pytest.fixture
def toys(tmp_path, monkeypatch):
    return skf.publish(tmp_path, monkeypatch)


@pytest.mark.parametrize("spell", ["{}{}.skf".format, "{}{}.spl".format, "{}_{}.SKF".format, "{}-{}.spl".format])
@pytest.mark.parametrize("case", [str, str.lower])
def test_other_names_of_the_files(made_up, tmp_path, spell, case):
    for (first, second), path in pair_files(made_up).items():
        (tmp_path / case(spell(first, second))).symlink_to(path)
    assert load(tmp_path, "H O S").checksum() == load(made_up, "H O S").checksum()


@pytest.mark.parametrize(
    ("names", "pair", "expected"),
    [
        ("GaN.skf", ("Ga", "N"), "GaN.skf"),
        ("SiSi.spl", ("Si", "Si"), "SiSi.spl"),
        ("co.spl", ("C", "O"), "co.spl"),
        ("sin.spl sisi.spl nn.spl", ("Si", "N"), "sin.spl"),
        ("sin.spl ss.spl inin.spl", ("S", "In"), "sin.spl"),
        ("sin.spl ss.spl inin.spl sisi.spl nn.spl", ("Si", "N"), None),
        ("HN.skf H-N.skf H-N_short.skf hn.spl", ("H", "N"), "H-N.skf"),
        ("H-N_short.skf ._H-N.skf", ("H", "N"), None),
    ],
)
def test_the_pair_that_a_name_stands_for(tmp_path, names, pair, expected):
    for name in names.split():
        (tmp_path / name).touch()
    assert pair_files(tmp_path).get(pair) == (expected and tmp_path / expected)


@pytest.mark.parametrize(("name", "expected"), [("3OB", "3ob"), ("3ob-3-1", "3ob"), ("3ob:freq-1-1", "3ob-freq")])
def test_spellings_of_a_name(name, expected):
    assert find(name) is SETS[expected]


def test_a_merged_add_on_gets_the_physics_of_its_base_and_both_are_cited(toys, tmp_path):
    folder = skf.merged(tmp_path / "mio", *toys)
    result = load(folder, "O S")
    assert "the toy set with the add-on toy-s: third-order" in result.notes[0] and not result.warnings
    assert result.notes[1:3] == [
        "For toy-1-0 (CC BY-SA 4.0), cite: On O.",
        "For toy-s-0-2 (CC BY-SA 4.0), cite: On SO.",
    ]
    assert result.tables["hubbard_derivatives"] == {"O": -0.1575, "S": -0.1}
    assert load(folder, "S").third_order and "toy-s" not in " ".join(load(folder, "H O").notes)


def test_a_file_that_two_sets_share_is_told_by_its_company(toys, tmp_path, monkeypatch):
    shared = {("S", "S"): SETS["toy-s"].fingerprints["S", "S"]}
    monkeypatch.setitem(SETS, "lone", KnownSet("lone", shell_resolved_for=["S"], fingerprints=shared))
    for name in ("toy", "toy-s"):  # so that the other set comes first
        SETS[name] = SETS.pop(name)
    assert not load(skf.merged(tmp_path / "lone", *toys), "S").shell_resolved
    (tmp_path / "single").mkdir()
    shutil.copy(toys[1] / "S-S.skf", tmp_path / "single")
    assert load(tmp_path / "single", "S").shell_resolved


def test_a_changed_file_is_named(toys):
    skf.edit(toys[0] / "O-O.skf", "-0.88", "-0.89")
    assert "The numbers of O-O.skf are not as published" in " ".join(load(toys[0]).notes)


def test_a_shell_that_serves_only_beside_another_element(tmp_path, monkeypatch):
    folder = skf.write_set(tmp_path)
    with monkeypatch.context() as patch:
        patch.setitem(skf.SHELLS, "S", 2)
        for first, second in ("SS", "HS", "SH"):
            (folder / f"{first}-{second}.skf").write_text(skf.text(first, second))
    with pytest.raises(InputError, match="O-S.skf has integrals for a d shell of S.*Set max_angular_momentum"):
        load(folder, "O S")
    assert not load(folder, "O S", max_angular_momentum={"S": "d"}).warnings
    entry = KnownSet("toy", bases={"p": ["S"]}, bases_beside={"O": {"S": "d"}})
    monkeypatch.setitem(SETS, "toy", entry)
    folder = skf.merged(tmp_path / "toy", folder)
    for symbols, basis in (("O S", "d"), ("H S", "p")):
        result = load(folder, symbols)
        assert (result.tables["max_angular_momentum"]["S"], result.warnings) == (basis, [])


def test_the_folder_of_an_add_on_takes_its_installed_base(toys, store):
    expected = load(skf.merged(store.with_name("both"), *toys), "H O S").checksum()
    with pytest.raises(InputError, match="add-on that needs the files of toy. Run `sparsemd models install toy`"):
        load(toys[1], "H O S")
    shutil.copytree(toys[0], store / "toy-1-0")
    assert load(toys[1], "H O S").checksum() == expected


def test_a_spline_whose_last_interval_lies_beyond_its_cutoff(tmp_path):
    rows = "1.5 2 0.1 0 0 0", "2 2.5 0.1 -0.2 0 0", "2.5 2.6 0 1 0 0", "2.6 2.5 0 1 0 0 0 0"
    result = load(skf.with_repulsion(tmp_path, ["HH"], "4 2.5", "0 -99 0.1", *rows), "H")
    assert result.repulsions[0, 0].breaks[-1] == pytest.approx(2.5 * 0.529177) and not result.warnings
