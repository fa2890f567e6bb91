"""The model, solved by plain diagonalisation, against LATTE and DFTB+."""

import pytest

from tests.model.dense import as_structure, prepare, self_consistent
from tests.references import cases


@pytest.mark.parametrize("case", cases(), ids=str)
def test_reference(case):
    structure = as_structure(case.atoms)
    model, workspace = prepare(structure, **case.settings())
    start = case.atoms.arrays.get("initial_magmoms")
    energy, q, forces = self_consistent(model, workspace.at(structure), case.options["electronic_temperature"], start)
    force, virial = forces()
    charges, moments = model.space.charges(q), model.space.magmoms(q)
    case.check(energy, force, charges, moments, virial / structure.volume, case.dense_limits)
