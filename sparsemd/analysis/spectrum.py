"""The vibrational density of states, from the velocities in the frames."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .plots import Curves
from .sampling import elements, freedoms, sample_atoms, spread
from .source import Source

WAVENUMBER = 1e15 / 2.99792458e10  # cm⁻¹ in one cycle per fs
FEWEST_FRAMES = 16
_RESOLUTION = 10.0  # cm⁻¹; longer runs are cut into segments, and averaged
_LONGEST_SEGMENT = 16_384  # frames
_MOST_SEGMENTS = 8
_MOST_VALUES = 2_000_000  # atoms times frames held in memory
_MOST_READ = 50_000_000  # atoms times frames read, unless one segment needs more


@dataclass(frozen=True)
class Spectrum:
    curves: Curves  # against the wavenumber in cm⁻¹: "total", whose integral is 1, and each element's share
    spacing: float  # fs between frames
    resolution: float  # cm⁻¹
    needed: float  # cm⁻¹ that vibrations of the lightest atoms can reach

    @property
    def limit(self) -> float:
        """The Nyquist wavenumber. Whatever lies above it is folded back to a wrong place."""
        return WAVENUMBER / (2 * self.spacing)

    @property
    def widest_spacing(self) -> float:
        """fs between frames at which nothing is folded back."""
        return WAVENUMBER / (2 * self.needed)


def _evenly_spaced(reader: Source, frames: Sequence[int]) -> tuple[Sequence[int], float]:
    """The stretch of frames with one spacing that has the most of them, and that spacing in fs."""
    gaps = np.diff(np.fromiter(map(reader.frame_time, frames), float))
    edges = np.flatnonzero(~np.isclose(gaps[1:], gaps[:-1], rtol=1e-6)) + 1
    starts, stops = np.append(0, edges), np.append(edges, len(gaps))
    longest = np.argmax(stops - starts)
    return frames[starts[longest] : stops[longest] + 1], float(gaps[starts[longest]])


def vibrational_spectrum(reader: Source, frames: Sequence[int]) -> Spectrum | None:
    """P(ν) ∝ Σ_i m_i |∫ w(t) (v_i(t) - ⟨v_i⟩) exp(-2πiνt) dt|², with a Hann window w, averaged over segments.

    None if there are too few evenly spaced frames, or nothing moves. No curves if the frames are too far apart.
    """
    free = np.flatnonzero(freedoms(reader))
    if len(frames) < FEWEST_FRAMES or not len(free):
        return None
    frames, spacing = _evenly_spaced(reader, frames)
    if len(frames) < FEWEST_FRAMES:
        return None
    length = max(FEWEST_FRAMES, min(len(frames), _LONGEST_SEGMENT, math.ceil(WAVENUMBER / _RESOLUTION / spacing)))
    lightest = float(reader.masses[free].min())
    needed = max(4500 / math.sqrt(lightest), 2500.0) if lightest < 20 else 1000.0  # H2, D2 or N2; Si2 and heavier
    blank = Spectrum(Curves(np.empty(0), {}), spacing, WAVENUMBER / (length * spacing), needed)
    if blank.limit < needed:
        return blank
    symbols, kinds = elements(reader.numbers[free])
    sample = sample_atoms(kinds, _MOST_VALUES // length, np.random.default_rng(0))
    atoms = free[sample]
    weights = reader.masses[atoms] * (np.bincount(kinds) / np.bincount(kinds[sample]))[kinds[sample]]
    affordable = max(1, _MOST_READ // (length * len(reader.numbers)))
    segments = min(_MOST_SEGMENTS, math.ceil(len(frames) / length), affordable)
    power = np.zeros((len(symbols), length + 1))
    for start in spread(range(len(frames) - length, -1, -1), segments):
        velocities = np.empty((3, len(atoms), length), np.float32)
        for offset, index in enumerate(frames[start : start + length]):
            velocities[:, :, offset] = reader.frame_part(index, "velocities")[atoms].T
        if not np.isfinite(velocities).all():
            continue
        for component in velocities:
            signal = (component - component.mean(axis=1, keepdims=True)) * np.hanning(length)
            np.add.at(power, kinds[sample], weights[:, None] * np.abs(np.fft.rfft(signal, 2 * length)) ** 2)
    if not power.any():
        return None
    wavenumbers = np.fft.rfftfreq(2 * length, spacing) * WAVENUMBER
    power /= power.sum() * wavenumbers[1]
    shown = wavenumbers <= needed * 1.1
    columns = {"total": power.sum(axis=0)} | (dict(zip(symbols, power, strict=True)) if len(symbols) > 1 else {})
    curves = Curves(wavenumbers[shown], {name: values[shown] for name, values in columns.items()})
    return replace(blank, curves=curves)
