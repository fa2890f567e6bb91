"""A made-up .skf set with s, p and d shells, so that a bare clone tests every term. Atomic units."""

import itertools

import numpy as np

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
