"""Parameter folders as people bring them: what is read, what is assumed, and what is refused."""

import re
import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import polynomial

from sparsemd.errors import InputError
from sparsemd.geometry.structure import Structure
from sparsemd.model.sources.fortran import number
from sparsemd.units import BOHR, HARTREE
from tests.model import made_up as skf
from tests.model.dense import load, prepare
from tests.model.made_up import edit, write_latte
from tests.support import parameters

QUICK = settings(max_examples=60)


@pytest.fixture
def skf_set(made_up, tmp_path):
    return shutil.copytree(made_up, tmp_path / "some set é@")


@pytest.fixture
def latte_set(tmp_path):
    return write_latte(tmp_path / "some tables é@")


SPELLINGS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-without-mark": lambda text: text.encode("utf-16-be"),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "commas": lambda text: re.sub(r"(?<=\d) ", " , ", text).encode(),
    "blank-lines": lambda text: ("\n" + text.replace("\n", "  \n\n")).encode(),
    "no-final-newline": lambda text: text.rstrip().encode(),
    "upper-case": lambda text: text.upper().encode(),
    "lower-case": lambda text: text.lower().encode(),
    "d-exponents": lambda text: re.sub(r"(?<=\d)e(?=[-+]\d)", "D", text).encode(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_spelling_of_a_file_does_not_matter(skf_set, latte_set, spelling):
    for folder in (skf_set, latte_set):
        expected = load(folder).checksum()
        for path in list(folder.iterdir()):
            text = path.read_text()
            path.unlink()
            path.with_name(path.name.swapcase()).write_bytes(SPELLINGS[spelling](text))
        assert load(folder).checksum() == expected


@QUICK
@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(["e", "E", "d", "D", ""]))
def test_fortran_numbers(value, letter):
    assert number(f"{value:.17e}".replace("e", letter)) == value


@QUICK
@given(
    st.booleans(),
    st.integers(0, 2),
    st.floats(0, 1),
    st.sampled_from([None, "", "x", "nan", "-", "*", "1e999", "0", "\n"]),
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path_factory, is_skf, which, place, word):
    folder = tmp_path_factory.mktemp("damaged")
    for first, second in ("HH", "HO", "OH", "OO") if is_skf else ():
        (folder / f"{first}-{second}.skf").write_text(skf.text(first, second))
    path = sorted((folder if is_skf else write_latte(folder)).iterdir())[which]
    words = path.read_text().split(" ")
    index = int(place**3 * (len(words) - 1))
    path.write_text(" ".join(words[:index] if word is None else [*words[:index], word, *words[index + 1 :]]))
    try:
        result = load(folder)
    except InputError as error:
        assert folder.name in str(error)
    else:
        assert word is not None
        assert all(np.isfinite(table.coefficients).all() for table in result.two_centre.values())


@pytest.mark.parametrize(("model", "message"), [("nowhere", "neither built in nor a folder"), (__file__, "is a file")])
def test_a_model_that_is_no_folder(model, message):
    with pytest.raises(InputError, match=message):
        load(model)


def test_a_folder_above_the_set(skf_set):
    with pytest.raises(InputError, match="Did you mean .*some set"):
        load(skf_set.parent)
    expected = load(skf_set).checksum()
    assert load(skf_set.rename(skf_set.with_name("skfiles")).parent).checksum() == expected


def test_a_latte_folder_with_the_figures_of_chno_is_chno(latte_set):
    assert load(latte_set, "H C N O", spin=True).checksum() == load("chno", "H C N O", spin=True).checksum()


def test_chno_has_the_figures_that_lammps_distributes():
    assert load(parameters("chno"), "H C N O", spin=True).checksum() == load("chno", "H C N O", spin=True).checksum()


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("electrons.dat", "Noelem= 4", "Noelem= 5", "electrons.dat, line 6: the file is cut off"),
        ("electrons.dat", "O sp", "O spd", "only with s or sp"),
        ("electrons.dat", "12.85", "0.0", "H needs .* a Hubbard U"),
        ("electrons.dat", "12.85", "NaN", "line 3: expected a number"),
        ("bondints.nonortho", "H O sps", "H X sps", "no row 'H O sps'"),
        ("bondints.nonortho", "3.5 4.0", "4.5 4.0", "R1 < Rcut"),
        ("ppots.nonortho", "H H", "H X", "no row 'H H'"),
    ],
)
def test_a_bad_latte_file_is_refused_by_name(latte_set, name, old, new, message):
    edit(latte_set / name, old, new)
    with pytest.raises(InputError, match=message):
        load(latte_set)


def test_decimal_commas_are_refused(latte_set):
    path = latte_set / "ppots.nonortho"
    path.write_text(path.read_text().replace(".", ","))
    with pytest.raises(InputError, match="ppots.nonortho: its numbers have decimal commas"):
        load(latte_set)


def test_what_a_latte_model_lacks_is_refused_by_name(latte_set):
    with pytest.raises(InputError, match="chno has no parameters for Si; it has C, H, N, O"):
        load("chno", "O Si")
    with pytest.raises(InputError, match="third_order applies only to .skf sets"):
        load("chno", third_order=True)
    (latte_set / "ppots.nonortho").unlink()
    with pytest.raises(InputError, match="has no ppots.nonortho"):
        load(latte_set)


@pytest.mark.parametrize("r", [1.0, 1.7, 2.6, 3.2, 3.6])
@pytest.mark.parametrize("kind", ["spline", "polynomial"])
def test_repulsion(tmp_path, kind, r):
    folder = skf.write_set(tmp_path, polynomial=kind == "polynomial")
    if kind == "polynomial":
        expected = polynomial.polyval(max(skf.POLYNOMIAL_CUTOFF - r, 0), [0, 0, *skf.POLYNOMIAL])
    else:
        expected = sum(polynomial.polyval(r - start, c) for start, end, *c in skf.spline() if start < r < end)
        expected += (r < 1.5) * (np.exp(skf.WALL[1] - skf.WALL[0] * r) + skf.WALL[2])
    structure = Structure(np.array([8, 1]), np.array([[0, 0, 0], [0, r * BOHR, 0]]), None)
    model, workspace = prepare(structure, model=str(folder))
    assert workspace.at(structure).terms[0].evaluate(np.zeros(2), np.zeros(2)) == pytest.approx(HARTREE * expected)
    assert not model.warnings


def test_the_extended_format_gives_the_same_model(made_up, tmp_path):
    assert load(skf.write_set(tmp_path, extended=True), "H O S").checksum() == load(made_up, "H O S").checksum()


def test_the_checksum_follows_the_numbers_in_use(skf_set):
    sums = [load(skf_set).checksum(), load(skf_set, damping_exponent=4).checksum()]
    edit(skf_set / "S-S.skf", "0.05 ", "0.06 ")
    assert load(skf_set).checksum() == sums[0]
    for name, old, new in (("O-O", "-0.88", "-0.89"), ("H-H", "2 1 -0.04", "2 1 -0.05"), ("O-H", "-0.", "-0.0")):
        edit(skf_set / f"{name}.skf", old, new)
        sums.append(load(skf_set).checksum())
    assert len(set(sums)) == len(sums)


@pytest.mark.parametrize("end", ["0.1, 71", "19*1.0,", "\n-0 -0", "Spline", "2 3.0", "1.5 2 ", "2 3 "])
def test_a_cut_off_file_is_refused_by_name(skf_set, end):
    path = skf_set / "H-O.skf"
    path.write_text(path.read_text()[: path.read_text().rindex(end)])
    with pytest.raises(InputError, match=r"H-O\.skf.* cut off"):
        load(skf_set)


def test_what_an_skf_set_lacks_is_refused_by_name(skf_set):
    with pytest.raises(InputError, match="no parameters for Fe .*it has H, O, S"):
        load(skf_set, "O Fe")
    (skf_set / "O-H.skf").unlink()
    with pytest.raises(InputError, match=r"lacks O-H\.skf"):
        load(skf_set)
    assert len(load(skf_set, "O S").elements) == 2


def test_a_range_separated_set_is_refused(skf_set):
    with (skf_set / "O-O.skf").open("a") as file:
        file.write("RangeSep\nLC 0.3\n")
    with pytest.raises(InputError, match=r"O-O\.skf belongs to a range-separated set"):
        load(skf_set)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"third_order": True}, "No hubbard_derivatives are known for S"),
        ({"hubbard_derivatives": {"H": -0.2}}, "no effect while third_order is off"),
        ({"third_order": True, "shell_resolved": True}, "third_order and shell_resolved"),
        ({"max_angular_momentum": {"O": "s"}}, "gives O p electrons"),
        ({"spin": True, "spin_constants": {"S": (-0.02, -0.01, -0.01, -0.02)}}, "3 x 3 matrix"),
        ({"spin": True, "spin_constants": {"O": (-0.03, -0.02, 0.0, -0.03)}}, "not a symmetric matrix"),
        ({"spin": True, "spin_constants": {"O": (-0.76,)}}, "not eV"),
    ],
)
def test_settings_that_cannot_work_are_refused(made_up, options, message):
    with pytest.raises(InputError, match=message):
        load(made_up, "H O S", **options)


def test_an_unknown_set_says_what_was_assumed(made_up):
    result = load(made_up, "H O S", spin=True, spin_constants={"O": (-0.03,)})
    notes = " ".join(result.notes)
    assert "second-order" in notes and "max_angular_momentum: H s, O p, S d" in notes
    assert "H [-0.07174], S [" in notes
    assert not result.warnings


def test_an_unknown_set_is_completed_from_its_documentation(skf_set):
    with (skf_set / "S-S.skf").open("a") as file:
        file.write("<Documentation><Shells>3s 3p</Shells><HubbDerivative>-0.07</HubbDerivative></Documentation>")
    with pytest.raises(InputError, match="probably fitted for DFTB3. Set third_order"):
        load(skf_set, "S")
    assert not load(skf_set, "S", third_order=False).warnings
    tables = load(skf_set, "S", third_order=True).tables
    assert (tables["max_angular_momentum"], tables["hubbard_derivatives"]) == ({"S": "p"}, {"S": -0.07})


def test_the_resolved_settings_give_the_same_model(made_up):
    structure = Structure(np.array([1, 8]), np.eye(3)[:2], None)
    for name, options in ((str(made_up), {"third_order": True}), ("chno", {})):
        first = prepare(structure, model=name, spin=True, **options)[0]
        again = prepare(structure, model=name, spin=True, **first.resolved)[0]
        assert (again.checksum, again.warnings) == (first.checksum, [])


def test_a_set_is_told_by_the_name_of_its_folder(skf_set):
    result = load(skf_set.rename(skf_set.with_name("3ob-3-1")), "H O S")
    assert (result.third_order, result.damping_exponent, result.warnings) == (True, 4.0, [])
    assert result.tables["hubbard_derivatives"] == {"H": -0.1857, "O": -0.1575, "S": -0.11}


@pytest.mark.parametrize(("name", "disguise", "third_order"), [("3ob-3-1", "mio", True), ("mio-1-1", "3ob", False)])
def test_a_set_is_told_by_its_numbers_under_any_name(tmp_path, name, disguise, third_order):
    (tmp_path / disguise).mkdir()
    for path in parameters(name).glob("[HO]-[HO].skf"):
        (tmp_path / disguise / path.name).write_bytes(path.read_bytes().partition(b"<Documentation")[0])
    result = load(tmp_path / disguise)
    assert (result.third_order, result.warnings, result.checksum()) == (
        third_order,
        [],
        load(parameters(name)).checksum(),
    )


@pytest.mark.parametrize(
    ("name", "symbols", "options", "message"),
    [
        ("3ob-3-1", "H O", {"third_order": False}, "fitted for third-order"),
        ("3ob-3-1", "H O", {"damping_exponent": 0}, "Leave damping_exponent unset"),
        ("mio-1-1", "H O", {"third_order": True}, "fitted for second-order"),
        ("mio-1-1", "S", {"max_angular_momentum": {"S": "p"}}, "shells up to d on S"),
        ("mio-1-1", "H", {"max_angular_momentum": {"H": "p"}}, "no integrals for the p shell of H"),
        ("pbc-0-3", "Fe", {"shell_resolved": False}, "one charge per shell"),
    ],
)
def test_physics_that_a_set_was_not_fitted_for_draws_a_warning(name, symbols, options, message):
    assert not load(parameters(name), symbols, spin=True).warnings
    (warning,) = load(parameters(name), symbols, **options).warnings
    assert message in warning


def test_a_published_basis_that_the_files_lack_is_refused(skf_set, monkeypatch):
    monkeypatch.setitem(skf.SHELLS, "S", 2)
    with pytest.raises(InputError, match="no integrals for the d shell of S.*Set max_angular_momentum"):
        load(skf.write_set(skf_set.with_name("mio")), "S")
