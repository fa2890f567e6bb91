import ase.build
import numpy as np
import pytest

from sparsemd.analysis.rdf import radial_distributions
from sparsemd.io.run_reader import RunReader
from tests.analysis.synthetic import frame, write_run


def distributions(tmp_path, numbers, steps, frames):
    with RunReader(write_run(tmp_path / "run.h5", numbers, steps, frames, frame_every=1)) as reader:
        return radial_distributions(reader, range(reader.frame_count))[0]


def test_an_ideal_gas_gives_one_also_when_its_centres_are_sampled(tmp_path):
    generator, numbers = np.random.default_rng(2), [1] * 3500 + [8] * 500
    cell = np.array([[35.0, 0, 0], [20, 35, 0], [0, 0, -35]])
    curves = distributions(
        tmp_path, numbers, 3, lambda _: frame(4000, positions=generator.uniform(-3, 3, (4000, 3)) @ cell, cell=cell)
    )
    means = {pair: values[curves.x > 3].mean() for pair, values in curves.columns.items()}
    assert means == pytest.approx({"H–H": 1, "H–O": 1, "O–O": 1}, abs=0.03)


def test_an_ideal_gas_of_a_few_atoms_gives_one_too(tmp_path):
    generator, cell = np.random.default_rng(2), 10 * np.eye(3)
    curves = distributions(
        tmp_path, [6] * 4 + [8] * 3, 299, lambda _: frame(7, positions=generator.uniform(0, 10, (7, 3)), cell=cell)
    )
    means = {pair: np.average(values, weights=curves.x**2) for pair, values in curves.columns.items()}
    assert means == pytest.approx({"C–C": 1, "C–O": 1, "O–O": 1}, abs=0.07)


def test_rock_salt_has_its_coordination_numbers_in_a_cell_shorter_than_the_range(tmp_path):
    salt = ase.build.bulk("NaCl", "rocksalt", a=5.62)
    curves = distributions(tmp_path, salt.numbers, 0, lambda _: frame(2, positions=salt.positions, cell=salt.cell[:]))
    shells = 4 * np.pi * curves.x**2 * (curves.x[1] - curves.x[0]) / salt.get_volume()
    within = {pair: (values * shells)[curves.x < 4.2].sum() for pair, values in curves.columns.items()}
    assert within == pytest.approx({"Cl–Cl": 12, "Cl–Na": 6, "Na–Na": 12}, rel=1e-4)


def test_a_cluster_gives_neighbours_per_atom(tmp_path):
    methane = ase.build.molecule("CH4")
    curves = distributions(tmp_path, methane.numbers, 1, lambda _: frame(5, positions=methane.positions))
    neighbours = {pair: values.sum() * (curves.x[1] - curves.x[0]) for pair, values in curves.columns.items()}
    assert neighbours == pytest.approx({"C–H": 4, "H–H": 3})
