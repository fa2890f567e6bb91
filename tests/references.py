"""Results of other programs, to test the model and the solvers against. data/references/README.md names the sources.

@pytest.mark.parametrize("case", cases(), ids=str)
def test_solver(case):
    result = solve(case.atoms, Settings(**case.settings(), solver="dense"))
    case.check(result.energy, result.forces, result.charges, result.magmoms, result.stress, case.dense_limits)
"""

from dataclasses import dataclass
from pathlib import Path

import ase
import ase.io
import numpy as np

from tests.support import parameters

FOLDER = Path(__file__).parent / "data" / "references"

# Largest errors: eV/atom, eV/Å, e, Bohr magnetons, eV/Å³. Each is about twice the worst that is found, with the default
# accuracy of the Coulomb sums. DFTB+'s older constants alone cost a few 1e-6 eV/atom.
_DENSE = {"energy": 3e-7, "forces": 5e-6, "charges": 5e-7, "magmoms": 5e-7, "stress": 4e-7}
_DENSE_SKF = {"energy": 1e-5, "forces": 3e-5, "charges": 1e-6, "magmoms": 1e-5, "stress": 3e-6}


@dataclass(frozen=True)
class Case:
    """One structure with its results. `atoms` holds the initial moments, if the reference started from any."""

    name: str  # such as "lanl1/water-32"
    atoms: ase.Atoms
    model: str
    options: dict  # the settings besides the model
    energy: float  # the free energy
    forces: np.ndarray
    charges: np.ndarray  # positive where electrons are missing
    magmoms: np.ndarray | None
    stress: np.ndarray | None  # (3, 3), with ASE's sign

    def __str__(self):
        return self.name

    def settings(self):
        """Keywords for Settings. Skips the test if the parameter set is not at hand."""
        model = self.model if self.model == "chno" else str(parameters(self.model))
        return {"model": model, "kpoints": (1, 1, 1), **self.options}

    @property
    def dense_limits(self):
        """What a converged diagonalisation must meet."""
        return _DENSE_SKF if self.name.startswith("skf") else _DENSE

    def errors(self, energy, forces, charges, magmoms, stress):
        """The largest error of each quantity that the reference has. That of the energy is per atom."""
        found = {"forces": forces, "charges": charges, "magmoms": magmoms, "stress": stress}
        errors = {"energy": abs(energy - self.energy) / len(self.atoms)}
        for name, value in found.items():
            if getattr(self, name) is not None:
                errors[name] = float(np.abs(value - getattr(self, name)).max())
        return errors

    def check(self, energy, forces, charges, magmoms, stress, limits):
        errors = self.errors(energy, forces, charges, magmoms, stress)
        assert all(error <= limits[name] for name, error in errors.items()), f"{self}: {errors} exceed {limits}"


def _read(path):
    read = ase.io.read(path)
    info, values = read.info, {**read.arrays, **read.calc.results}
    options = {
        "electronic_temperature": float(info["electronic_temperature"]),
        "charge": float(info["total_charge"]),
        "spin": bool(info.get("spin", info.get("spin_polarised", False))),
    }
    if "shell_resolved" in info:  # the basis and the third order are left to the set's defaults
        options["shell_resolved"] = bool(info["shell_resolved"])
    if "spin_constants" in info:
        entries = (entry.split(":") for entry in info["spin_constants"].split())
        options["spin_constants"] = {symbol: tuple(map(float, row.split(","))) for symbol, row in entries}
    atoms = ase.Atoms(read.numbers, read.positions, cell=read.cell, pbc=read.pbc, magmoms=values.get("initial_magmoms"))
    return Case(
        f"{path.parent.name}/{path.stem}",
        atoms,
        info["model"],
        options,
        float(values["energy"]),
        values["forces"],
        values["charges"] if "charges" in values else values["charge"],
        values.get("magmoms"),
        read.get_stress(voigt=False) if "stress" in values else None,
    )


def cases(pattern="*/*", folder=FOLDER):
    """The cases whose names match `pattern`."""
    return [_read(path) for path in sorted(folder.glob(f"{pattern}.xyz"))]
