"""How these results were made: `python tests/data/skf-combined/write.py`, with dftb+ on the path."""

import subprocess
import tempfile
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.build import molecule

from tests.model.made_up import with_spline_of
from tests.support import published

HARTREE, BOHR = 27.2113845, 0.529177249  # DFTB+'s own
SHELLS = dict.fromkeys(["B", "C", "N", "O", "F", "Na", "Mg", "Ca"], "p") | {"H": "s"}  # d for the others
DERIVATIVES = {"H": -0.1857, "C": -0.1492, "N": -0.1535, "O": -0.1575, "F": -0.1623, "Na": -0.0454, "Mg": -0.02}
DERIVATIVES |= {"P": -0.14, "Ca": -0.034, "I": -0.0433}


def hydroxide(centre, length, corners):
    """An atom with OH groups towards some corners of a tetrahedron."""
    directions = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)])[:corners] / 3**0.5
    hydrogens = (length + 0.4) * directions + 0.87 * np.cross(directions, (0, 0, 1.5**0.5))
    return Atoms(f"{centre}O{corners}H{corners}", [(0, 0, 0), *(length * directions), *hydrogens])


def around(symbols, *positions):
    return Atoms(symbols, [(0, 0, 0), *positions])


SILYLAMINE = molecule("H3CNH2")
SILYLAMINE.symbols[0] = "Si"
SILYLAMINE.positions *= 1.2

# The model, its base, the molecule and its charge.
CASES = {
    "3ob-freq": ("3ob-freq", "3ob", molecule("CH3CONH2"), 0),
    "3ob-hhmod": ("3ob-hhmod", "3ob", molecule("H2") + around("OHH", (0.96, 0, 0), (-0.3, 0.9, 0)), 0),
    "3ob-nhmod": ("3ob-nhmod", "3ob", molecule("H3CNH2"), 0),
    "3ob-ophyd": ("3ob-ophyd", "3ob", hydroxide("P", 1.6, 4)[:-1], 0),
    "3ob-calcium-iodide": ("3ob", "3ob", hydroxide("Ca", 2.1, 1) + Atoms("I", [(1.6, -1.7, -1.7)]), 0),
    "3ob-sodium-ion": ("3ob", "3ob", Atoms("Na"), 1),
    "3ob-bare-ions": ("3ob", "3ob", around("MgH", (0, 0.3, 3)), 3),
    "3ob-full-ions": ("3ob", "3ob", around("FH", (0, 0.3, 3)), -2),
    "miomod-hh": ("miomod-hh", "mio", molecule("H2") + around("OHH", (0.96, 0, 0), (-0.3, 0.9, 0)), 0),
    "miomod-nh": ("miomod-nh", "mio", molecule("H3CNH2"), 0),
    "borg": ("borg", "mio", around("BH3", (1.2, 0, 0), (-0.6, 1, 0), (-0.6, -1, 0.2)), 0),
    "chalc": ("chalc", "mio", around("AsSH3", (2.25, 0, 0), (0, 1.5, 0), (0, 0, 1.5), (2.4, -1.3, 0)), 0),
    "hyb": ("hyb", "mio", hydroxide("Ga", 1.8, 3), 0),
    "tiorg": ("tiorg", "mio", hydroxide("Ti", 1.8, 4), 0),
    "znorg": ("znorg", "mio", hydroxide("Zn", 1.85, 2), 0),
    "trans3d": ("trans3d", "mio", hydroxide("Sc", 1.9, 3), 0),
    "matsci-silylamine": ("matsci", "matsci", SILYLAMINE, 0),
    "magsil": ("magsil", "matsci", hydroxide("Mg", 1.85, 2), 0),
}
for name in ("3ob-hhmod", "miomod-hh"):
    CASES[name][2].positions[:2] += (0.5, -2.2, 0.3)


def negated(text, columns=range(10)):
    """The same file with the other sign for H and S in these columns."""
    lines = text.splitlines()
    signs = np.tile([-1 if column in columns else 1 for column in range(10)], 2)
    for index in range(2, 1 + int(lines[0].replace(",", " ").split()[1])):
        words = (word.rpartition("*") for word in lines[index].replace(",", " ").split())
        row = [float(value) for count, _, value in words for _ in range(int(count or 1))]
        lines[index] = " ".join(map(str, signs * row))
    return "\n".join(lines) + "\n"


def file_for(model, base, pair):
    own, of_base = (published(name) / f"{pair}.skf" for name in (model, base))
    if pair in ("Ca-I", "I-Ca"):
        return negated(of_base.read_text())
    if pair == "N-Si":
        return negated(of_base.read_text(), (3, 4, 7))  # pdσ, pdπ and sdσ
    if own.exists() and model in ("3ob-freq", "3ob-nhmod", "3ob-ophyd"):
        return with_spline_of(of_base, own)
    return (own if own.exists() else of_base).read_text("latin-1")


def by_element(symbols, value):
    return "{\n" + "".join(f"{symbol} = {value(symbol)}\n" for symbol in symbols) + "}"


def dftb(model, base, atoms, charge, folder):
    symbols = sorted(set(atoms.symbols))
    atoms.write(folder / "in.gen")
    for pair in (f"{first}-{second}" for first in symbols for second in symbols):
        (folder / f"{pair}.skf").write_text(file_for(model, base, pair))
    lines = [
        'Geometry = GenFormat {\n<<< "in.gen"\n}',
        f"Hamiltonian = DFTB {{\nSCC = Yes\nSCCTolerance = 1e-10\nMaxSCCIterations = 1000\nCharge = {charge}",
        "Differentiation = Richardson {}\nFilling = Fermi { Temperature [K] = 300 }",
        'SlaterKosterFiles = Type2FileNames {\nSeparator = "-"\nSuffix = ".skf"\n}',
        "MaxAngularMomentum " + by_element(symbols, lambda symbol: SHELLS.get(symbol, "d")),
    ]
    if base == "3ob":
        lines.append("ThirdOrderFull = Yes\nHCorrection = Damping { Exponent = 4 }")
        lines.append("HubbardDerivs " + by_element(symbols, DERIVATIVES.get))
    lines.append("}\nOptions { WriteResultsTag = Yes }\nAnalysis { PrintForces = Yes }")
    (folder / "dftb_in.hsd").write_text("\n".join(lines))
    subprocess.run("dftb+", cwd=folder, check=True, capture_output=True)
    tags = {}
    for line in (folder / "results.tag").read_text().splitlines():
        if ":" in line:
            values = tags[line.split(":")[0].strip()] = []
        else:
            values += map(float, line.split())
    atoms.arrays["forces"] = np.reshape(tags["forces"], (-1, 3)) * HARTREE / BOHR
    atoms.arrays["charge"] = np.array(tags["gross_atomic_charges"])
    atoms.info = {"model": model, "electronic_temperature": 300.0, "total_charge": charge}
    atoms.info["energy"] = tags["mermin_energy"][0] * HARTREE


for name, (model, base, atoms, charge) in CASES.items():
    atoms.rattle(0.02, seed=1)
    atoms.positions = atoms.positions.round(6)
    with tempfile.TemporaryDirectory() as folder:
        dftb(model, base, atoms, charge, Path(folder))
    ase.io.write(Path(__file__).with_name(f"{name}.xyz"), atoms)
