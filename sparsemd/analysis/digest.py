"""Everything that a report says about one run, read in bounded memory."""

from __future__ import annotations

import bisect
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.geometry import cell_to_cellpar

from ..dynamics.records import Event
from ..protocol.stages import Stages
from ..settings import Settings
from .chemistry.bonds import Criteria
from .chemistry.catalogue import Catalogue
from .chemistry.findings import Findings
from .chemistry.reading import Chemistry, read_chemistry
from .course import Passed, passed_stages, smoothed, stress_curves
from .diffusion import Diffusion, read_diffusion
from .drift import Drift, fit_drift
from .kinetics import Decay, read_decay, timed_span
from .page import Banner
from .plots import Curves
from .rdf import radial_distributions
from .sampling import elements, freedoms, regular_frames, spread
from .series import Series, read_series
from .shocks import Shock, read_shocks
from .source import Source
from .spectrum import Spectrum, vibrational_spectrum
from .verdict import judge, spin_findings


@dataclass(frozen=True)
class Options:
    """How a run is read."""

    points: int = 3000  # per curve
    frames: int | None = None  # searched for reactions; by default all
    species: int = 16  # plotted
    skip: float = 0.0  # ps left out of the rates, g(r), the diffusion and the spectrum; 0 goes by the stages
    criteria: Criteria = Criteria()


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
    frames: int  # without those at which the run once ended
    decay: Decay
    main_species: list[int]  # the places of the most abundant ones, in that order
    charges: Curves  # mean of each element
    moments: Curves  # mean size of each element's; no columns without spin
    radial: Curves
    radial_frames: int
    spectrum: Spectrum | None
    diffusion: Diffusion | None
    settled: float  # the time from which on those three are taken
    means: Curves  # of the temperature, the pressure and the potential energy, over stretches of steps
    stages: list[Passed]
    shocks: list[Shock]
    stress: Curves  # the pressure tensor, where it matters
    cell: Curves  # lengths and angles

    @property
    def species(self) -> Curves:
        """The molecules of the main species."""
        chemistry = self.chemistry
        labels = {place: chemistry.census.catalogue[place].label for place in self.main_species}
        return Curves(chemistry.times, {label: chemistry.course(place) for place, label in labels.items()})

    def summary(self) -> dict[str, Any]:
        """The findings as plain numbers and text."""
        constants = self.diffusion.constants if self.diffusion else {}
        diffusion = {"diffusion": {symbol: constant._asdict() for symbol, constant in constants.items()}}
        return self.overview() | Findings([self.chemistry]).summary() | diffusion

    def overview(self) -> dict[str, Any]:
        """The same without the lists of the chemistry and the diffusion."""
        statistics = self.series.statistics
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
            "half_time": self.decay.half_time,
            "explosion_time": self.decay.explosion_time,
        }


def _by_frame(reader: Source, frames: list[int]) -> list[Curves]:
    """The charges and the moments by element, and the cell."""
    symbols, kinds = elements(reader.numbers)
    population = np.bincount(kinds)
    charges, moments, cells = [], [], []
    for index in frames:
        charges.append(np.bincount(kinds, reader.frame_part(index, "charges")) / population)
        if (magmoms := reader.frame_part(index, "magmoms")) is not None:
            moments.append(np.bincount(kinds, np.abs(magmoms)) / population)
        if reader.periodic:
            cells.append(cell_to_cellpar(reader.frame_part(index, "cell")))
    x = np.array([reader.frame_time(index) / 1e3 for index in frames])
    return [
        Curves(x, dict(zip(symbols, np.transpose(charges), strict=False))),
        Curves(x, dict(zip(symbols, np.transpose(moments), strict=False))),
        Curves(x, dict(zip("abcαβγ", np.transpose(cells), strict=False))),
    ]


def read_digest(reader: Source, options: Options, catalogue: Catalogue) -> Digest:
    """Read and judge a run. The species get their names from `catalogue`."""
    count, atoms = reader.frame_count, len(reader.numbers)
    settings, events, goal = dict(reader.settings), list(reader.events), reader.force_goal()
    drift, series = fit_drift(reader), read_series(reader, options.points)
    checked = Settings.model_validate(settings)
    stages = passed_stages(reader, checked)
    regular = regular_frames(reader, Stages(checked))
    usable = regular[:]
    if count and regular[-1] != count - 1:
        usable.append(count - 1)  # the run's end
    searched = spread(usable, options.frames) if options.frames else usable
    span = timed_span(stages, options.skip)
    chemistry = read_chemistry(reader, searched, options.criteria, catalogue, span, options.points)
    charges, moments, cell = _by_frame(reader, spread(searched, options.points))
    shocks, since = read_shocks(reader, stages), options.skip
    if not since and count:
        since = max(one.start for one in stages if one.start <= reader.frame_time(regular[-1]) / 1e3)
    earliest = since * 1e3 * (1 - 1e-12)
    first = bisect.bisect_left(regular, earliest, key=reader.frame_time)
    settled = regular[first:]
    radial, radial_frames = radial_distributions(reader, settled or usable[first:])
    others = [*spin_findings(chemistry.census, checked), *(shock.finding for shock in shocks)]
    fixed_share = 1 - float(freedoms(reader).mean()) / 3
    return Digest(
        settings=settings,
        force_goal=goal,
        atoms=atoms,
        periodic=bool(reader.periodic),
        events=events,
        drift=drift,
        series=series,
        verdict=judge(series, drift, events, checked, atoms, goal, others, fixed_share),
        chemistry=chemistry,
        frames=len(usable),
        decay=read_decay(reader, stages, chemistry),
        main_species=chemistry.census.main_species()[: options.species],
        charges=charges,
        moments=moments,
        radial=radial,
        radial_frames=radial_frames,
        spectrum=vibrational_spectrum(reader, settled),
        diffusion=read_diffusion(reader, settled, chemistry.roots),
        settled=since,
        means=smoothed(reader, range(reader.step_count), "temperature", "pressure", "potential_energy"),
        stages=stages,
        shocks=shocks,
        stress=stress_curves(reader, stages),
        cell=cell,
    )
