"""Everything that a report says about one run, read in bounded memory."""

from __future__ import annotations

import bisect
import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..dynamics.records import Event
from .drift import Drift, fit_drift
from .page import Banner
from .plots import Curves
from .rdf import radial_distributions
from .sampling import elements, spread
from .series import Series, read_series
from .source import Source
from .species import Catalogue, Chemistry
from .spectrum import Spectrum, vibrational_spectrum
from .verdict import judge


@dataclass(frozen=True)
class Options:
    """How a run is read."""

    points: int = 3000  # per curve
    frames: int = 20_000  # searched for reactions
    species: int = 16  # plotted
    skip: float = 0.0  # ps left out of the radial distributions and the spectrum
    bond_orders: tuple[float, float] = (0.6, 0.3)  # above which a bond forms, and below which it breaks


@dataclass(frozen=True)
class Digest:
    """Curves are against the time in ps, unless their name says otherwise."""

    settings: dict[str, Any]
    force_goal: float | None
    atoms: int
    periodic: bool
    events: list[Event]
    drift: Drift
    series: Series
    verdict: Banner
    chemistry: Chemistry
    frames: int
    frames_searched: int
    species: Curves  # molecules of the most abundant species, in that order
    charges: Curves  # mean of each element
    moments: Curves  # mean size of each element's; no columns without spin
    radial: Curves
    radial_frames: int
    spectrum: Spectrum | None

    def summary(self) -> dict[str, Any]:
        """The findings as plain numbers and text."""
        statistics, chemistry = self.series.statistics, self.chemistry
        return {
            "verdict": self.verdict.conclusion.grade,
            "findings": [vars(finding) for finding in self.verdict.findings],
            "atoms": self.atoms,
            "steps": max(self.series.rows - 1, 0),
            "picoseconds": self.drift.span,
            "drift": self.drift.slope,
            "drift_rms": self.drift.rms,
            "residual_mean": statistics["residual"].mean,
            "residual_max": statistics["residual"].most,
            "force_error_max": statistics["force_error"].most,
            "temperature_mean": statistics["temperature"].mean,
            "pressure_mean": statistics["pressure"].mean,
            "kernel_rank_mean": statistics["kernel_rank"].mean,
            "preconditioner_builds": round(statistics["preconditioner_builds"].total),
            "row_entries": statistics["row_entries"].mean,
            "seconds_per_step": statistics["seconds"].mean,
            "events": dict(Counter(event.kind for event in self.events)),
            "species_first": dict(chemistry.first.most_common()),
            "species_last": dict(chemistry.present.most_common()),
            "reactions": [
                {"reactants": left, "products": right, **vars(reaction)}
                for (left, right), reaction in chemistry.reactions.items()
            ],
        }


def _follow(reader: Source, chemistry: Chemistry, frames: list[int], options: Options) -> list[Curves]:
    """Pass `frames` to `chemistry`, and keep species, charges and moments at some of them."""
    symbols, kinds = elements(reader.numbers)
    population = np.bincount(kinds)
    kept = set(spread(range(len(frames)), options.points))
    times, counts, charges, moments = [], [], [], []
    for position, index in enumerate(frames):
        frame, time = reader.frame(index), reader.frame_time(index) / 1e3
        chemistry.add(time, frame.bonds, frame.bond_orders)
        if position in kept:
            times.append(time)
            counts.append(chemistry.present)
            charges.append(np.bincount(kinds, frame.charges) / population)
            if frame.magmoms is not None:
                moments.append(np.bincount(kinds, np.abs(frame.magmoms)) / population)
    abundance: Counter[str] = Counter()
    for present in counts:
        abundance.update(present)
    names = [name for name, _ in abundance.most_common(options.species)]
    x = np.array(times)
    return [
        Curves(x, {name: np.array([present[name] for present in counts]) for name in names}),
        Curves(x, dict(zip(symbols, np.transpose(charges), strict=False))),
        Curves(x, dict(zip(symbols, np.transpose(moments), strict=False))),
    ]


def read_digest(reader: Source, options: Options, catalogue: Catalogue) -> Digest:
    """Read and judge a run. The species get their names from `catalogue`."""
    count, atoms = reader.frame_count, len(reader.numbers)
    settings, events, goal = dict(reader.settings), list(reader.events), reader.force_goal()
    drift, series = fit_drift(reader), read_series(reader, options.points)
    chemistry = Chemistry(reader.numbers, *options.bond_orders, catalogue)
    searched = spread(range(count), options.frames)
    species, charges, moments = _follow(reader, chemistry, searched, options)
    earliest = math.nextafter(options.skip * 1e3, 0)
    settled = range(bisect.bisect_left(range(count), earliest, key=reader.frame_time), count)
    radial, radial_frames = radial_distributions(reader, settled)
    return Digest(
        settings=settings,
        force_goal=goal,
        atoms=atoms,
        periodic=bool(reader.periodic),
        events=events,
        drift=drift,
        series=series,
        verdict=judge(series, drift, events, settings, atoms, goal),
        chemistry=chemistry,
        frames=count,
        frames_searched=len(searched),
        species=species,
        charges=charges,
        moments=moments,
        radial=radial,
        radial_frames=radial_frames,
        spectrum=vibrational_spectrum(reader, settled),
    )
