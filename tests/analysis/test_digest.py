"""What a report makes of fixed atoms, of frames between the regular ones, and of oxygen without spin."""

import ase.constraints
import numpy as np
import pytest
from ase import Atoms

from sparsemd.analysis.chemistry.catalogue import Catalogue
from sparsemd.analysis.digest import Options, read_digest
from sparsemd.analysis.replicas import species_bands
from sparsemd.geometry.fixed import Fixed
from sparsemd.io.run_reader import RunReader
from tests.analysis.synthetic import frame, write_run

ROW = np.outer(np.arange(16), [1.2, 0, 0])


def digest(tmp_path, *arguments, catalogue=None, skip=0.0, **options):
    with RunReader(write_run(tmp_path / "run.h5", *arguments, **options)) as reader:
        found = read_digest(reader, Options(skip=skip), Catalogue() if catalogue is None else catalogue)
    (tmp_path / "run.h5").unlink()
    return found


def holding(numbers, atoms):
    return Fixed.of(Atoms(numbers, constraint=ase.constraints.FixAtoms(atoms)))


def wandering(step):
    """Eight N2 that vibrate with a period of 20 steps."""
    walk = np.random.default_rng(1).normal(size=(step + 1, 8, 3)).sum(axis=0).repeat(2, axis=0)
    bonds = {(2 * k, 2 * k + 1): 3.0 for k in range(8)}
    velocities = np.full((16, 3), 0.01 * np.cos(2 * np.pi * step / 20))
    return frame(16, bonds, positions=ROW + 0.1 * walk, velocities=velocities, cell=20 * np.eye(3))


def test_frames_at_which_a_run_ends_or_once_ended_change_no_mean(tmp_path):
    settings = {"timestep": 1, "frame_every": 4, "catalogue": Catalogue()}
    plain = digest(tmp_path, [7] * 16, 160, wandering, **settings)
    once = digest(tmp_path, [7] * 16, 161, wandering, also_frames=[161], **settings)
    twice = digest(tmp_path, [7] * 16, 161, wandering, also_frames=[78, 161], **settings)
    for curves in (lambda run: run.spectrum.curves, lambda run: run.diffusion.curves, lambda run: run.radial):
        np.testing.assert_equal(vars(curves(twice)), vars(curves(plain)))
    assert twice.chemistry.snapshots[-1].time == 0.161
    (plot,) = species_bands({"replicas": [once, twice]})
    assert plot.runs[""].x.tolist() == [*(np.arange(0, 161, 4) / 1e3), 0.161]


def test_a_spectrum_across_stages_is_that_of_the_most_frames_with_one_spacing(tmp_path):
    stages = [{"steps": 200}, {"steps": 20, "timestep": 0.5}]
    found = digest(tmp_path, [7] * 16, 220, wandering, timestep=1, frame_every=4, stage=stages, skip=0.01).spectrum
    assert found.curves.x[found.curves.columns["total"].argmax()] == pytest.approx(33_356 / 20, abs=50)


def test_fixed_hydrogens_ask_for_no_closer_frames(tmp_path):
    numbers = [1, 1] + [7] * 14
    found = digest(tmp_path, numbers, 100, wandering, timestep=1, frame_every=5, fixed=holding(numbers, [0, 1]))
    assert list(found.spectrum.curves.columns) == ["total"] and list(found.diffusion.constants) == ["N"]


def breaking(step):
    """Of eight molecules, the first four break at 95, 195, 295 and 395 fs."""
    return frame(16, {(2 * k, 2 * k + 1): 1.5 for k in range(8) if k > 3 or step < 95 + 100 * k}, positions=ROW)


def test_frozen_molecules_count_in_no_rate_of_decay(tmp_path):
    found = digest(tmp_path, [7] * 16, 500, breaking, timestep=1, fixed=holding([7] * 16, range(8, 16)))
    (rate,) = found.summary()["rates"]
    assert rate["rate"] == pytest.approx(4e15 / (95 + 195 + 295 + 395))
    assert found.decay.half_time == pytest.approx(0.195)


@pytest.mark.parametrize(
    ("steps", "spin", "grades"), [(50, False, ["caution"]), (150, False, ["bad"]), (150, True, [])]
)
def test_oxygen_without_spin_is_not_sound(tmp_path, steps, spin, grades):
    verdict = digest(tmp_path, [8] * 16, steps, breaking, timestep=1, spin=spin).verdict
    assert [one.grade for one in verdict.findings if one.title == "Spin"] == grades


def test_every_step_has_the_same_weight_in_a_mean_temperature(tmp_path):
    warmth = np.append(np.full(380, 300.0), 3000)
    found = digest(tmp_path, [7] * 16, 400, breaking, {"temperature": np.resize(warmth, 401)}, timestep=1)
    assert found.decay.span_temperature == pytest.approx(warmth.mean(), abs=0.5)
