"""A mesh of k-points against the supercell at Γ, finite differences and DFTB+; and the mesh that is chosen.

DFTB+'s figures are from version 25.1 of conda-forge, with meshes that include Γ and electrons at 1,000 K.
"""

import json
import math

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene, molecule
from ase.units import Bohr, GPa, Hartree
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsemd import InputError, SparseMD
from sparsemd.cli.main import main
from sparsemd.electrons.kpoints import GAMMA, KPoints
from sparsemd.geometry.checks import checked_structure
from sparsemd.io.settings_file import make_settings
from sparsemd.systems import sampling
from sparsemd.systems.bonds import merged_bonds
from tests.model.made_up import write_set
from tests.model.systems import system
from tests.samples import Electrons, charge_noise, ground_state, relative_error, small_cell
from tests.support import EXAMPLES, FAULTS, parameters, published, sparsemd
from tests.systems.test_derivatives import RESPONSE_LIMITS, SOLVERS, assert_forces_and_virial, residual_slope

MESH = (3, 1, 2)


def diamond(**options):
    return bulk("C", "diamond", 3.56, **options)


def alloy():
    """A skewed cell of a metal with two elements."""
    return Atoms("CN", [[0, 0, 0], [0.95, 0.85, 0.9]], cell=[[0, 1.8, 1.85], [1.75, 0, 1.8], [1.8, 1.9, 0.1]], pbc=True)


def assert_as_the_supercell(atoms, mesh, limit, **options):
    copies = math.prod(mesh)
    found = ground_state(atoms, kpoints=mesh, ewald_accuracy=1e-8, **options)
    options |= {"solver": "dense", "charge": copies * options.get("charge", 0)}
    expected = ground_state(atoms.repeat(mesh), kpoints=(1, 1, 1), ewald_accuracy=1e-8, **options)
    assert found.kpoints == mesh
    assert found.energy == pytest.approx(expected.energy / copies, abs=limit)
    assert found.entropy_term == pytest.approx(expected.entropy_term / copies, abs=limit)
    assert found.stress == pytest.approx(expected.stress, abs=limit)
    assert found.forces == pytest.approx(expected.forces[: len(atoms)], abs=10 * limit)
    assert found.charges == pytest.approx(expected.charges[: len(atoms)], abs=limit)
    return found, expected


@settings(max_examples=12)
@given(st.tuples(*[st.integers(1, 4)] * 3), st.tuples(*[st.integers(-9, 9)] * 3), st.sampled_from([0, 0.3]))
def test_a_mesh_is_the_supercell_wherever_the_atoms_lie(mesh, cells_away, charge):
    atoms = alloy()
    atoms.positions[1] += cells_away @ atoms.cell
    found, expected = assert_as_the_supercell(atoms, mesh, 1e-6, charge=charge, electronic_temperature=3000)
    assert (found.gap, found.chemical_potential) == pytest.approx((expected.gap, expected.chemical_potential), abs=1e-5)


def test_on_the_sparse_solver_too():
    assert_as_the_supercell(small_cell(), MESH, 1e-5, **SOLVERS["sparse"])


@pytest.mark.parametrize("solver", SOLVERS)
def test_bond_orders_are_summed_over_the_images(solver):
    atoms, mesh = alloy(), (3, 2, 2)
    _, found = merged_bonds([Electrons(atoms, kpoints=mesh, **SOLVERS[solver]).converged().bond_orders()])
    whole = Electrons(atoms.repeat(mesh), kpoints=(1, 1, 1), solver="dense").converged().density.matrix().local
    carbon, nitrogen = np.arange(4), np.flatnonzero(np.arange(len(whole)) % 8 >= 4)
    assert found == pytest.approx([(whole * whole.T)[np.ix_(carbon, nitrogen)].sum()], abs=0.02)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dynamics", ["xl", "xl-matrix"])
def test_forces_and_response_are_derivatives(solver, dynamics, tmp_path):
    structure, options = system("shells-cell-spin", write_set(tmp_path))
    options |= {"spin": dynamics == "xl", "dynamics": dynamics, "electronic_temperature": 3000, "scf_tolerance": 0.03}
    electrons = Electrons(structure, kpoints=(3, 1, 1), **options, **SOLVERS[solver])
    start = electrons.converged()
    x = start.x + charge_noise(start, 0.03) if dynamics == "xl" else 0.8 * start.x + 0.2 * electrons.guess
    solution = electrons.surface.solve(x, start.chemical_potential)
    expected = residual_slope(electrons, solution, solution.residual)
    assert relative_error(solution.apply_jacobian(solution.residual), expected) < RESPONSE_LIMITS[solver]
    assert_forces_and_virial(electrons, solution)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_mesh_and_the_one_between_its_points_make_up_the_doubled_mesh(solver):
    electrons = Electrons(diamond(), kpoints=(1, 1, 1), **SOLVERS[solver])
    system, interactions = electrons.system, electrons.surface.interactions

    def band_energy(kpoints):
        basis = system._choice.with_kpoints(kpoints).make(system.domain.rows).at(interactions)
        return basis.density(np.zeros((1, 8)), math.nan).free_energy()

    mesh = KPoints((2, 3, 1))
    both = band_energy(mesh) + band_energy(mesh.between(1))
    assert both / 2 == pytest.approx(band_energy(KPoints((2, 6, 1))), abs=1e-5)


def test_a_skewed_metal_against_dftbplus():
    found = ground_state(alloy(), model=str(parameters("mio-1-1")), kpoints=(5, 4, 3))
    assert found.energy == pytest.approx(-3.8657652251 * Hartree, abs=3e-5)
    assert found.charges[0] == pytest.approx(-0.01103148, abs=1e-6)
    assert found.forces[0] * Bohr / Hartree == pytest.approx([-0.152966325, 0.206853750, 0.084874101], abs=2e-6)
    assert -found.stress[0] * Bohr**3 / Hartree == pytest.approx([0.003082289, -0.002567498, -0.004136458], abs=1e-7)


def test_the_pressure_of_a_small_cell_by_default(capsys):
    assert main(["energy", str(FAULTS / "diamond-8.cif"), "--model", str(parameters("mio-1-1")), "--json"]) == 0
    assert -np.trace(json.loads(capsys.readouterr().out)["stress"]) / 3 / GPa == pytest.approx(-4.098, abs=0.1)


@pytest.mark.parametrize(("element", "start", "expected"), [("C", 3.7, 3.55764), ("Si", 5.3, 5.45965)])
def test_primitive_cells_relax_as_with_dftbplus_on_8000_points(element, start, expected, tmp_path):
    model = parameters("mio-1-1") if element == "C" else published("pbc")
    first, last = str(tmp_path / "first.xyz"), str(tmp_path / "last.xyz")
    bulk(element, "diamond", start).write(first)
    assert main(["relax", first, "--model", str(model), "--relax-cell", "--output", last]) == 0
    assert ase.io.read(last).cell.lengths() * 2**0.5 == pytest.approx([expected] * 3, rel=3e-4)


def sheet():
    atoms = graphene(vacuum=7)
    atoms.rattle(0.03, seed=1)
    return Atoms(atoms, pbc=True)


def chain():
    """Of carbon, 31 Å long: a metal that Γ gets wrong although it is long."""
    return Atoms("C24", np.outer(1.29 * np.arange(24), (0, 0, 1)), cell=[9, 9, 24 * 1.29], pbc=True)


@pytest.mark.parametrize(
    ("make", "converged"),
    [(diamond, (14,) * 3), (alloy, (20,) * 3), (small_cell, (4,) * 3), (sheet, (90, 90, 1)), (chain, (1, 1, 12))],
)
def test_the_chosen_mesh_is_enough_and_spares_the_vacuum(make, converged):
    atoms = make()
    options = {"electronic_temperature": 8000} if make is alloy else {}
    found, expected = (ground_state(atoms, kpoints=mesh, **options) for mesh in ("auto", converged))
    assert np.less_equal(found.kpoints, converged).all() and math.prod(found.kpoints) > 1
    assert abs(found.energy - expected.energy) / len(atoms) < 3 * sampling.ENERGY_ERROR
    assert abs(found.stress - expected.stress).max() * atoms.get_volume() / len(atoms) < 3 * sampling.VIRIAL_ERROR
    assert np.linalg.norm(found.forces - expected.forces) / len(atoms) ** 0.5 < 3 * sampling.FORCE_ERROR


def test_a_thin_box_stays_on_the_sparse_solver():
    atoms = molecule("H2O", cell=[3.0, 4.5, 4.5], pbc=True).repeat((1, 4, 4))
    found = ground_state(atoms, solver="sparse", kpoints="auto")
    expected = ground_state(atoms, solver="dense", kpoints=(8, 1, 1))
    assert found.kpoints[0] > 1 and found.kpoints[1:] == (1, 1) and found.threshold > 0
    assert found.energy / len(atoms) == pytest.approx(expected.energy / len(atoms), abs=sampling.ENERGY_ERROR)


@pytest.mark.parametrize("name", ["water-32", "water-100", "nitromethane-16", "nitromethane-32"])
def test_liquids_stay_at_gamma_without_a_density_matrix_for_a_test(name):
    electrons = Electrons(ase.io.read(EXAMPLES / f"{name}.xyz"), kpoints="auto")
    own = electrons.system.share.own(electrons.structure)
    assert electrons.system.kpoints == GAMMA and not electrons.system.axes_to_test(own)


def test_molecules_are_measured_whole_and_solids_are_endless():
    cut = molecule("C6H6", cell=[9, 9, 9], pbc=True)
    cut.wrap()
    assert sampling.widest_molecule(checked_structure(cut)) == pytest.approx(2 * (2.48 + 0.31), abs=0.02)
    for solid in (diamond(), chain(), sheet().repeat((4, 4, 1))):
        assert sampling.widest_molecule(checked_structure(solid)) == math.inf


def test_the_calculator_refines_its_mesh_when_the_atoms_rearrange():
    atoms = Atoms("C4", [[0, 0, 0], [1.29, 0, 0], [0, 4.5, 0], [1.29, 4.5, 0]], cell=[9, 9, 5.16], pbc=True)
    atoms.calc = SparseMD()
    atoms.get_potential_energy()
    atoms.positions = np.outer(1.29 * np.arange(4), (0, 0, 1))
    assert atoms.get_potential_energy() == pytest.approx(ground_state(atoms, kpoints=(1, 1, 200)).energy, abs=4e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_two_ranks_choose_and_compute_alike(solver, tmp_path):
    small_cell().write(tmp_path / "cell.xyz")
    done = sparsemd("energy", tmp_path / "cell.xyz", "--solver", solver, "--json", ranks=2)
    found, expected = json.loads(done.stdout), ground_state(small_cell(), solver="dense", kpoints="auto")
    assert tuple(found["kpoints"]) == expected.kpoints != (1, 1, 1)
    assert found["energy"] == pytest.approx(expected.energy, abs=5e-4)
    assert found["forces"] == pytest.approx(expected.forces, abs=2e-3)


@pytest.mark.parametrize("value", [0, (2, 2), (1, 0, 1), (1.5, 1, 1), "gamma", (1, 1, 1000)])
def test_what_is_no_mesh_is_refused(value):
    with pytest.raises(InputError, match="kpoints.*auto, or three integers"):
        make_settings({"kpoints": value})


def test_a_cluster_has_no_mesh():
    with pytest.raises(InputError, match="no k-points"):
        ground_state(molecule("H2O"), kpoints=(2, 2, 2))


def test_a_small_metal_is_refused_on_the_sparse_solver():
    with pytest.raises(InputError, match="Set solver to auto"):
        ground_state(alloy(), solver="sparse", kpoints=(20, 20, 20))


def test_a_mesh_that_cannot_fit_is_refused_at_once():
    with pytest.raises(InputError, match="kpoints"):
        ground_state(ase.io.read(EXAMPLES / "water-32.xyz"), kpoints=(200, 200, 200))
