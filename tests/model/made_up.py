"""A made-up .skf set with s, p and d shells, so that a bare clone tests every term. Atomic units."""

import itertools

import numpy as np

from sparsemd.model.sets.catalogue import SETS, KnownSet
from sparsemd.model.sources import latte
from sparsemd.model.sources.skf_file import read_skf
from sparsemd.model.sources.skf_names import pair_files

SHELLS = {"H": 1, "O": 2, "S": 3}
# e_d e_p e_s, unused, U_d U_p U_s, f_d f_p f_s
ATOMS = {
    "H": "0 0 -0.24 0 0.42 0.42 0.42 0 0 1",
    "O": "0 -0.33 -0.88 0 0.45 0.52 0.49 0 4 2",
    "S": "0.05 -0.26 -0.63 0 0.31 0.35 0.33 0 4 2",
}
MASSES = {"H": 1.008, "O": 16.0, "S": 32.07}
COLUMNS = ["dd0", "dd1", "dd2", "pd0", "pd1", "pp0", "pp1", "sd0", "sp0", "ss0"]
STEP, POINTS = 0.1, 71
WALL = (2.0, 1.0, -0.04)
POLYNOMIAL, POLYNOMIAL_CUTOFF = (0.02, -0.004, 0.003, 0, 0, 0, 0, 1e-6), 3.5


def overlap(first, second, column, r):
    """The integral `column` of the file first-second. Its H is −0.8 times as large."""
    low, high = ("spd".index(letter) for letter in column[:2])
    if low >= SHELLS[first] or high >= SHELLS[second]:
        return 0 * r
    size = 0.3 + 0.02 * COLUMNS.index(column) + 0.01 * (SHELLS[first] + SHELLS[second] * (1 if low == high else 3))
    return size * (-1) ** (high + int(column[2])) * np.exp(-0.6 * r - 0.04 * r * r)


def spline():
    """A wall up to 1.5, a parabola and a cubic up to 3, with a continuous value and slope."""
    value, slope = np.exp(WALL[1] - WALL[0] * 1.5) + WALL[2], -WALL[0] * np.exp(WALL[1] - WALL[0] * 1.5)
    middle, turn = value + 0.5 * slope + 0.25 * 0.22, slope + 0.22
    last = (middle, turn, -3 * middle - 2 * turn, 2 * middle + turn, 0, 0)
    return [(1.5, 2.0, value, slope, 0.22, 0), (2.0, 3.0, *last)]


def text(first, second, polynomial=False, extended=False):
    def line(values):
        return " ".join(f"{value:.15g}" for value in values)

    r = STEP * np.arange(1, POINTS + 1)
    columns = [overlap(first, second, column, r) for column in COLUMNS]
    atom = ATOMS[first].split()
    if extended:
        for place in (0, 0, 0, 0, 0, 0, 0, 10, 10, 16):
            columns.insert(place, 0 * r + 0.5)
        atom = ["9", *atom[:4], "9", *atom[4:7], "0", *atom[7:]]
    lines = [*["@ with f shells"] * extended, f"{STEP}, {POINTS}", *[" ".join(atom)] * (first == second)]
    repulsion = f"{line([*POLYNOMIAL, POLYNOMIAL_CUTOFF])} 10*0.0" if polynomial else "19*1.0,"
    lines.append(f"{MASSES[first]}, {repulsion}")
    lines += [line([*(-0.8 * row), *row]) for row in np.transpose(columns)]
    if not polynomial:
        lines += ["Spline", "2 3.0", line(WALL), *map(line, spline())]
    return "\n".join(lines) + "\n"


def write_set(folder, **options):
    folder.mkdir(parents=True, exist_ok=True)
    for first, second in itertools.product(SHELLS, repeat=2):
        (folder / f"{first}-{second}.skf").write_text(text(first, second, **options))
    return folder


def with_repulsion(folder, pairs, *lines):
    """Give these pairs, such as HO, another spline in both of their files."""
    for first, second in {order for pair in pairs for order in (tuple(pair), tuple(pair[::-1]))}:
        head = text(first, second).partition("Spline")[0]
        (folder / f"{first}-{second}.skf").write_text("\n".join([f"{head}Spline", *lines, ""]))
    return folder


def with_spline_of(tables, repulsion):
    """The text of a file with the integrals of one file and the repulsion of another."""
    return tables.read_text().partition("Spline")[0] + "".join(repulsion.read_text().partition("Spline")[1:])


def publish(parent, monkeypatch):
    """Put the set toy, for H and O, and its add-on toy-s into the catalogue. Returns their folders."""
    base, add_on = write_set(parent / "toy-1-0"), parent / "toy-s-0-2"
    add_on.mkdir()
    for path in base.glob("*S*.skf"):
        path.rename(add_on / path.name)
    entries = {
        base: {"third_order": True, "bases": {"s": ["H"], "p": ["O"]}, "papers": {"H": ["On H"], "O": ["On O"]}},
        add_on: {
            "base": "toy",
            "bases": {"d": ["S"]},
            "papers": {"S-O": ["On SO"]},
            "hubbard_derivatives": {"S": -0.1},
        },
    }
    for folder, entry in entries.items():
        for notice in ("LICENSE", "README"):
            (folder / notice).write_text(f"The {notice} of {folder.name}")
        files = {pair: read_skf(path, pair[0] == pair[1]).fingerprint for pair, path in pair_files(folder).items()}
        name, version = folder.name[:-4], folder.name[-3:]
        monkeypatch.setitem(SETS, name, KnownSet(name, version, "tests", **entry, fingerprints=files))
    return base, add_on


def merged(target, *folders):
    """The files of these folders in one, as users merge an add-on into its base. The last has its way."""
    target.mkdir()
    for name, path in {path.name: path for folder in folders for path in folder.glob("*.skf")}.items():
        (target / name).symlink_to(path)
    return target


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def write_latte(folder):
    """The built-in model as LATTE files."""

    def row(labels, values):
        return " ".join([*labels, *map(repr, values)])

    tables = latte.built_in()
    files = {
        "Noelem": [row((e, tables.bases[e]), [*v[:3], 0, 0, *v[3:], 0, 0]) for e, v in tables.atoms.items()],
        "Noints": [row(key, values) for key, values in tables.two_centre.items()],
        "Nopps": [row(key, [*values[:6], 0, 0, *values[6:]]) for key, values in tables.repulsions.items()],
    }
    folder.mkdir(exist_ok=True)
    for name, (count, rows) in zip(latte.FILES, files.items(), strict=True):
        (folder / name).write_text("\n".join([f"{count}= {len(rows)}", "Some column titles", *rows, ""]))
    return folder
