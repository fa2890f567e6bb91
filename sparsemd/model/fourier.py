"""The Fourier transform of a real mesh and its inverse, neither scaled. The last axis holds half of the waves."""

from __future__ import annotations

import math

import numpy as np
from scipy import fft

from ..machine import thread_count

_LONGEST_PRODUCT = 20  # points along an axis; up to here three matrix products take less time than the FFT
_THREADED_MESH = 50_000  # points


class FastTransform:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape, self._workers = shape, thread_count() if math.prod(shape) > _THREADED_MESH else 1

    def forward(self, mesh: np.ndarray) -> np.ndarray:
        return fft.rfftn(mesh, workers=self._workers)

    def backward(self, spectrum: np.ndarray) -> np.ndarray:
        """May overwrite `spectrum`."""
        return fft.irfftn(spectrum, self._shape, norm="forward", overwrite_x=True, workers=self._workers)


class ProductTransform:
    """One matrix to an axis. That of the last is real, and has real and imaginary parts side by side."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        first, second, last = map(np.eye, shape)
        self._forward = fft.fft(first), fft.fft(second), fft.rfft(last).view(float)
        units = np.eye(self._forward[2].shape[1]).view(complex)
        self._backward = self._forward[0].conj(), self._forward[1].conj(), fft.irfft(units, len(last), norm="forward")

    def forward(self, mesh: np.ndarray) -> np.ndarray:
        x, y, z = self._forward
        planes = y @ (mesh @ z).view(complex)
        return (x @ planes.reshape(len(x), -1)).reshape(planes.shape)

    def backward(self, spectrum: np.ndarray) -> np.ndarray:
        x, y, z = self._backward
        planes = (x @ spectrum.reshape(len(x), -1)).reshape(spectrum.shape)
        return (y @ planes).view(float) @ z


def plan_transform(shape: tuple[int, ...]) -> FastTransform | ProductTransform:
    return ProductTransform(shape) if max(shape) <= _LONGEST_PRODUCT else FastTransform(shape)
