import numpy as np
import pytest
from scipy.constants import c

from sparsemd.analysis.spectrum import vibrational_spectrum
from sparsemd.io.run_reader import RunReader
from tests.analysis.synthetic import frame, write_run


def spectrum(tmp_path, steps, frame_every):
    """Hydrogen at 3600 cm⁻¹ and a drifting oxygen at 1000 cm⁻¹, with equal kinetic energies of vibration."""

    def moving(step):
        waves = np.cos(2 * np.pi * np.array([3600, 1000]) * 100 * c * step * 1e-15) / np.sqrt([1.008, 15.999])
        return frame(2, velocities=np.outer(waves + [0, 1], [0.01, 0.02, 0]))

    path = write_run(tmp_path / "run.h5", [1, 8], steps, moving, timestep=1, frame_every=frame_every)
    with RunReader(path) as reader:
        return vibrational_spectrum(reader, range(reader.frame_count))


def test_peaks_have_their_wavenumbers_and_mass_weights(tmp_path):
    found = spectrum(tmp_path, 900, 3)
    wavenumbers, columns = found.curves.x, found.curves.columns
    assert found.limit > found.needed and found.resolution < 40
    for element, peak in (("H", 3600), ("O", 1000)):
        assert np.average(wavenumbers, weights=columns[element]) == pytest.approx(peak, abs=1)
        assert columns[element].sum() * wavenumbers[1] == pytest.approx(0.5, abs=0.005)


def test_frames_that_would_fold_the_spectrum_give_no_curves(tmp_path):
    found = spectrum(tmp_path, 600, 6)
    assert found.limit == pytest.approx(2779.7, abs=0.1) and found.limit < found.needed
    assert not found.curves.columns


def test_too_few_frames_give_none(tmp_path):
    assert spectrum(tmp_path, 10, 1) is None
