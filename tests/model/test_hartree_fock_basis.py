"""Basis sets by name and from files."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsemd import InputError

pytest.importorskip("pyscf", reason="install the hartree-fock extra")
from sparsemd.model.hartree_fock_basis import load_basis  # noqa: E402

NWCHEM = """# made up
BASIS "ao basis" SPHERICAL PRINT
H    S
  3.5  0.25  0.0   # two contractions
  0.5  0.75  1.0
S    SP
  5.0D+00  -0.1  0.2
  1.25      0.4  0.6
END
"""
GAUSSIAN = """! made up
****
H     0
S   2   1.00
  3.5  0.25
  0.5  0.75
****
S     0
SP   2   2.00
  1.25D+00  -0.1  0.2
  0.3125     0.4  0.6
****
"""
SULPHUR = [[0, [5.0, -0.1], [1.25, 0.4]], [1, [5.0, 0.2], [1.25, 0.6]]]


def read(folder, text, symbols=("H", "S"), encoding="utf-8"):
    (folder / "basis").write_bytes(text.encode(encoding))
    return load_basis(str(folder / "basis"), list(symbols))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("change", [str, str.lower, lambda text: text.replace("\n", "\r\n").replace("  ", "\t")])
def test_both_formats(tmp_path, encoding, change):
    general = [[0, [3.5, 0.25, 0.0], [0.5, 0.75, 1.0]]]
    assert read(tmp_path, change(NWCHEM), encoding=encoding) == {"H": general, "S": SULPHUR}
    assert read(tmp_path, change(GAUSSIAN), encoding=encoding) == {"H": [[0, [3.5, 0.25], [0.5, 0.75]]], "S": SULPHUR}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no functions for H, S"),
        (NWCHEM.replace("S    SP", "O    SP"), "no functions for S"),
        (NWCHEM.replace("0.75  1.0", "0.75"), "line 5: .* needs 3 numbers"),
        (NWCHEM.replace("0.75", "3/4"), "line 5: expected a number"),
        (NWCHEM.replace("3.5", "-3.5"), "line 4: an exponent"),
        (NWCHEM.replace("1.0\n", "0.0\n"), "only zero coefficients"),
        (NWCHEM.replace("H    S", "H    Q"), "line 3: expected a shell"),
        (NWCHEM + "ECP\nS nelec 10\nEND\n", "core potential for S"),
        (GAUSSIAN.replace("S   2", "S   3"), "2 primitives, not 3"),
    ],
)
def test_bad_files(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("basis", "symbol", "message"),
    [
        ("6-31q", "H", "neither a file nor a name"),
        ("sto-3g@9z", "H", "neither a file nor a name"),
        ("H S\n 1 1", "H", "neither a file nor a name"),
        ("absent.nw", "H", "Cannot read absent.nw"),
        ("6-31g", "U", "no functions for U"),
        ("def2-svp", "I", "core potential for I"),
        ("gth-szv", "C", "core potential for C"),
    ],
)
def test_bad_names(basis, symbol, message):
    with pytest.raises(InputError, match=message):
        load_basis(basis, [symbol])


@settings(max_examples=150)
@given(
    st.sampled_from([NWCHEM, GAUSSIAN]), st.integers(0, 170), st.integers(0, 12), st.text("HSP01.-*#!, \n", max_size=5)
)
def test_damaged_files_are_read_or_refused(tmp_path_factory, text, start, length, patch):
    with contextlib.suppress(InputError):
        shells = read(tmp_path_factory.mktemp("basis"), text[:start] + patch + text[start + length :])
        assert all(row[0] > 0 and len(row) == len(shell[1]) > 1 for shell in shells["H"] for row in shell[1:])
