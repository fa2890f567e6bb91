"""Files that are combined describe one model, or are refused."""

import itertools
import shutil

import numpy as np
import pytest
from ase import Atoms

from sparsemd import InputError, RunReader, SparseMD
from sparsemd.cli.main import main
from sparsemd.model.sets.catalogue import SETS
from sparsemd.model.sources.choose import load_parameters
from sparsemd.model.sources.skf_file import read_skf
from sparsemd.model.sources.skf_names import layered
from sparsemd.model.sources.skf_signs import aligned, impossible
from tests.model import made_up as skf
from tests.model.dense import load, model_options
from tests.references import cases
from tests.support import ROOT, parameters, published

DATA = ROOT / "tests" / "data"
CASES = {case.name.partition("/")[2]: case for case in cases("skf-combined/*", DATA)}
SULPHENIC_ACID = Atoms("HOSH", [(0.9, 0.1, -0.3), (0, 0, 0), (0, 0.1, 1.7), (0.2, 1.4, 1.9)])


def with_base(name):
    return list(filter(None, (SETS[name].base, name)))


def results(atoms, **settings):
    atoms = Atoms(atoms, calculator=SparseMD(**settings))
    return atoms.get_potential_energy(), atoms.get_forces(), atoms.get_charges()


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_against_dftbplus(case, store):
    store.mkdir()
    for name in with_base(case.model):
        (store / SETS[name].full_name).symlink_to(published(name))
    found = results(case.atoms, model=case.model, solver="dense", scf_tolerance=1e-9, **case.options)
    case.check(*found, None, None, case.dense_limits)


@pytest.mark.parametrize("name", ["3ob-freq", "3ob-nhmod", "3ob-ophyd"])
def test_an_add_on_that_was_copied_over_its_base(name, tmp_path):
    """The base's tables are gone. The add-on's differ from them by a noise of 3e-5 hartree, which the forces show."""
    case, folder = CASES[name], skf.merged(tmp_path / "merged", *map(published, with_base(name)))
    limits = {"energy": 5e-4, "forces": 0.02, "charges": 1e-4}
    case.check(*results(case.atoms, model=folder, **case.options), None, None, limits)


@pytest.mark.parametrize("name", ["3ob-bare-ions", "3ob-full-ions"])
def test_no_electrons_or_no_room_with_the_sparse_solver(name):
    case = CASES[name]
    found = results(case.atoms, model=published("3ob"), solver="sparse", threshold=0, **case.options)
    case.check(*found, None, None, case.dense_limits)


def write_with_signs(folder, monkeypatch, pairs, flipped):
    """Write the files of these pairs again, with other signs for some (element, column)."""
    overlap = skf.overlap
    with monkeypatch.context() as patch:
        patch.setattr(skf, "overlap", lambda *key: overlap(*key) * (-1) ** flipped(*key[:3]))
        for first, second in pairs:
            (folder / f"{first}-{second}.skf").write_text(skf.text(first, second))
    return folder


def other_sign_of(symbol, shell):
    return lambda first, second, column: [(first, column[0]), (second, column[1])].count((symbol, shell))


@pytest.mark.parametrize(
    ("pairs", "symbol", "shell"),
    [("HO OH", "H", "s"), ("HO", "O", "p"), ("SO", "S", "s"), ("OS SO", "O", "p"), ("HS SH", "S", "d")],
)
def test_files_with_other_signs_give_the_same_results(made_up, tmp_path, monkeypatch, pairs, symbol, shell):
    folder = write_with_signs(skf.write_set(tmp_path), monkeypatch, pairs.split(), other_sign_of(symbol, shell))
    found, expected = (results(SULPHENIC_ACID, model=one, scf_tolerance=1e-10) for one in (folder, made_up))
    for value, right in zip(found, expected, strict=True):
        assert value == pytest.approx(right, abs=1e-7)


def test_files_that_agree_keep_their_numbers_in_any_convention(tmp_path, monkeypatch):
    pairs = list(itertools.product("HOS", repeat=2))
    result = load(write_with_signs(tmp_path, monkeypatch, pairs, other_sign_of("O", "p")), "H O S")
    as_written = read_skf(tmp_path / "O-S.skf", False).integrals
    assert any(np.array_equal(values, as_written) for values in result.pair_values)


@pytest.mark.parametrize(("pair", "flipped"), [("OS", "pd1"), ("HH", "ss0")])
def test_signs_that_no_orbitals_give_are_refused(tmp_path, monkeypatch, pair, flipped):
    folder = write_with_signs(skf.write_set(tmp_path), monkeypatch, [pair], lambda *key: key[2] == flipped)
    with pytest.raises(InputError, match=f"{'-'.join(pair)}.skf have signs that no orbitals give"):
        load(folder, "H O S")


def test_the_two_files_of_a_pair_must_agree(tmp_path, monkeypatch):
    skf.edit(skf.write_set(tmp_path) / "O-H.skf", "2 1 -0.04", "2 1 -0.03")
    with pytest.raises(InputError, match="H-O.skf and .*O-H.skf differ in their repulsion"):
        load(tmp_path)
    monkeypatch.setitem(skf.SHELLS, "O", 3)  # which makes every integral larger
    (tmp_path / "O-H.skf").write_text(skf.text("O", "H"))
    with pytest.raises(InputError, match="differ in the integrals that both hold"):
        load(tmp_path)


def test_half_of_an_add_on_is_refused(tmp_path):
    folder = skf.merged(tmp_path / "merged", parameters("mio-1-1"))
    (folder / "N-H.skf").unlink()
    shutil.copyfile(published("miomod-nh") / "N-H.skf", folder / "N-H.skf")
    with pytest.raises(InputError, match="differ in their repulsion"):
        load(folder, "H N")


def test_files_of_two_sets_are_refused_until_the_physics_is_stated(tmp_path):
    for name, pairs in (("mio-1-1", ("H-H", "H-O", "O-H")), ("3ob-3-1", ("O-O",))):
        for pair in pairs:
            shutil.copyfile(parameters(name) / f"{pair}.skf", tmp_path / f"{pair}.skf")
    with pytest.raises(InputError, match="mixes files of 3ob and mio.*set third_order"):
        load(tmp_path)
    assert "mixes files of 3ob and mio" in " ".join(load(tmp_path, third_order=True).warnings)


def test_a_run_keeps_the_checksum_that_it_began_with(tmp_path):
    with RunReader(DATA / "earlier-physics" / "signs.h5") as run:
        begun_with = run.checksum
    options = model_options(model=str(skf.merged(tmp_path / "signs", published("3ob"), published("3ob-nhmod"))))
    new, old = (load_parameters(["H", "C", "N"], options, checksum) for checksum in ("", begun_with))
    assert new.checksum() != old.checksum() == begun_with and "start a new run" in old.warnings[0]
    again = load_parameters(["H", "C", "N"], options, new.checksum())
    assert (again.checksum(), again.warnings) == (new.checksum(), [])


def test_a_bare_proton_runs(tmp_path):
    Atoms("HH", [(0, 0, 0), (0, 0, 8)]).write(start := tmp_path / "start.xyz")
    assert main(["run", str(start), "--charge", "2", "--steps", "5", "--output", str(tmp_path / "run.h5")]) == 0
    with RunReader(tmp_path / "run.h5") as run:
        energies = run.column("potential_energy")
    force = 14.3996 / 8**2  # Coulomb's, on each; the energy falls by (F t)²/m
    assert energies[0] - energies[-1] == pytest.approx((force * 5 * 0.25) ** 2 / 1.008 * 9.6485e-3, rel=0.02)


@pytest.mark.thorough
@pytest.mark.parametrize("name", [name for name, known in SETS.items() if not known.latte])
def test_which_published_sets_have_other_signs(name):
    known, paths = SETS[name], layered([published(one) for one in with_base(name)[::-1]])
    files = {pair: read_skf(path, pair[0] == pair[1]) for pair, path in paths.items() if "Eu" not in pair}
    symbols, changed = sorted({first for first, _ in files}), []
    for group in itertools.combinations(symbols, 3):
        own = {pair: files.get(pair) for pair in itertools.product(group, repeat=2)}
        if all(own.values()):
            bases = {one: known.basis(one) or known.family.basis(one) for one in group}
            shells = [(one, shell) for one in group for shell in range("spd".index(bases[one]) + 1)]
            assert not impossible(own, shells)
            changed += [set(group)] * any(file is not own[pair] for pair, file in aligned(own, shells).items())
    culprits = {"3ob": [{"Ca", "I"}], "matsci": [{"N", "Si"}]}.get(known.family.name, [])
    culprits += [set(pair) for pair in known.fingerprints if known.older_tables]
    assert bool(changed) == bool(culprits) and all(any(pair <= group for pair in culprits) for group in changed)
