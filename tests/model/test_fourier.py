"""Both Fourier transforms, against NumPy's."""

import numpy as np
import pytest

from sparsemd.model.fourier import FastTransform, ProductTransform


@pytest.mark.parametrize("kind", [FastTransform, ProductTransform])
@pytest.mark.parametrize("shape", [(4, 4, 4), (5, 8, 9), (15, 9, 10)])
def test_there_and_back(kind, shape):
    mesh, transform = np.random.default_rng(0).normal(size=shape), kind(shape)
    spectrum = transform.forward(mesh)
    np.testing.assert_allclose(spectrum, np.fft.rfftn(mesh), atol=1e-11)
    np.testing.assert_allclose(transform.backward(spectrum) / mesh.size, mesh, atol=1e-13)
