"""Everything that a report says about one run, read in bounded memory."""

from __future__ import annotations

import bisect
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.geometry import cell_to_cellpar

from ..dynamics.records import Event
from ..settings import Settings
from .course import Passed, passed_stages, stress_curves
from .drift import Drift, fit_drift
from .page import Banner
from .plots import Curves
from .rdf import radial_distributions
from .sampling import elements, spread
from .series import Series, read_series
from .shocks import Shock, read_shocks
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
    skip: float = 0.0  # ps left out of the radial distributions and the spectrum; 0 takes the last stage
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
    settled: float  # the time from which on those two are taken
    stages: list[Passed]
    shocks: list[Shock]
    stress: Curves  # the pressure tensor, where it matters
    cell: Curves  # lengths and angles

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
            "stages": [
                {"name": one.stage.label, "start": one.start, "end": one.end, **one.means} for one in self.stages
            ],
            "shocks": [{"name": shock.name, **shock.state} for shock in self.shocks],
            "species_first": dict(chemistry.first.most_common()),
            "species_last": dict(chemistry.present.most_common()),
            "reactions": [
                {"reactants": left, "products": right, **vars(reaction)}
                for (left, right), reaction in chemistry.reactions.items()
            ],
        }


def _follow(reader: Source, chemistry: Chemistry, frames: list[int], options: Options) -> list[Curves]:
    """Pass `frames` to `chemistry`, and keep species, charges, moments and the cell at some of them."""
    symbols, kinds = elements(reader.numbers)
    population = np.bincount(kinds)
    kept = set(spread(range(len(frames)), options.points))
    times, counts, charges, moments, cells = [], [], [], [], []
    for position, index in enumerate(frames):
        frame, time = reader.frame(index), reader.frame_time(index) / 1e3
        chemistry.add(time, frame.bonds, frame.bond_orders)
        if position in kept:
            times.append(time)
            counts.append(chemistry.present)
            charges.append(np.bincount(kinds, frame.charges) / population)
            if frame.magmoms is not None:
                moments.append(np.bincount(kinds, np.abs(frame.magmoms)) / population)
            if frame.cell is not None:
                cells.append(cell_to_cellpar(frame.cell))
    abundance: Counter[str] = Counter()
    for present in counts:
        abundance.update(present)
    names = [name for name, _ in abundance.most_common(options.species)]
    x = np.array(times)
    return [
        Curves(x, {name: np.array([present[name] for present in counts]) for name in names}),
        Curves(x, dict(zip(symbols, np.transpose(charges), strict=False))),
        Curves(x, dict(zip(symbols, np.transpose(moments), strict=False))),
        Curves(x, dict(zip("abcαβγ", np.transpose(cells), strict=False))),
    ]


def read_digest(reader: Source, options: Options, catalogue: Catalogue) -> Digest:
    """Read and judge a run. The species get their names from `catalogue`."""
    count, atoms = reader.frame_count, len(reader.numbers)
    settings, events, goal = dict(reader.settings), list(reader.events), reader.force_goal()
    drift, series = fit_drift(reader), read_series(reader, options.points)
    chemistry = Chemistry(reader.numbers, *options.bond_orders, catalogue)
    searched = spread(range(count), options.frames)
    species, charges, moments, cell = _follow(reader, chemistry, searched, options)
    checked = Settings.model_validate(settings)
    stages = passed_stages(reader, checked)
    shocks, since = read_shocks(reader, stages), options.skip
    if not since and count:
        since = max(one.start for one in stages if one.start <= reader.frame_time(count - 1) / 1e3)
    earliest = since * 1e3 * (1 - 1e-12)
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
        verdict=judge(series, drift, events, checked, atoms, goal, [shock.finding for shock in shocks]),
        chemistry=chemistry,
        frames=count,
        frames_searched=len(searched),
        species=species,
        charges=charges,
        moments=moments,
        radial=radial,
        radial_frames=radial_frames,
        spectrum=vibrational_spectrum(reader, settled),
        settled=since,
        stages=stages,
        shocks=shocks,
        stress=stress_curves(reader, stages),
        cell=cell,
    )
