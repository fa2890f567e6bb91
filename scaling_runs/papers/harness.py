"""What the experiments share: their options, runs that can be taken up again, a few statistics, and figures."""

from __future__ import annotations

import argparse
import hashlib
import json
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np
from ase import Atoms
from ase.io import read
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import sparsemd
from sparsemd.protocol.contradictions import without_idle

T = TypeVar("T")
HERE = Path(__file__).resolve().parent
WORK = HERE.parent / "work" / "papers"
Summary = dict[str, Any]

GAMMA: dict[str, Any] = {"kpoints": (1, 1, 1)}  # as in all of the papers
_OURS = GAMMA | {"guard": False, "threads": 1, "seed": 1, "frame_every": 100_000}
_PER_ATOM = ("position", "velocity", "charge", "magnetic_moment")
_FRESH: set[Path] = set()  # run files that this process has made, and which several experiments may share


class Unavailable(Exception):
    """An experiment needs something that is not installed."""


@dataclass(frozen=True)
class Run:
    """A run file's columns by name, its frames, and the step at which it blew up, if it did."""

    steps: dict[str, np.ndarray]
    frames: dict[str, np.ndarray]
    masses: np.ndarray
    failed_at: int | None

    def __getitem__(self, column: str) -> np.ndarray:
        return self.steps[column]

    @property
    def ps(self) -> np.ndarray:
        return self["time"] / 1e3

    @property
    def energy(self) -> np.ndarray:
        """The change of the total energy, in meV/atom."""
        return (self["total_energy"] - self["total_energy"][0]) * 1e3 / len(self.masses)

    def between(self, start: float, stop: float = np.inf) -> Run:
        """The steps from `start` to `stop`, in ps."""
        chosen = (self.ps >= start - 1e-9) & (self.ps <= stop + 1e-9)
        return Run({name: values[chosen] for name, values in self.steps.items()}, {}, self.masses, self.failed_at)

    def by_fifth(self) -> list[Summary]:
        return [self.between(part * self.ps[-1] / 5, (part + 1) * self.ps[-1] / 5).summary() for part in range(5)]

    def summary(self) -> Summary:
        """Drift in meV/atom/ps; fluctuation (rms about that line) and excursion (largest change) in meV/atom."""
        if len(self.ps) < 3:
            return {"steps": max(len(self.ps) - 1, 0), "failed_at": self.failed_at}
        line = np.polyfit(self.ps, self.energy, 1)
        return {
            "steps": len(self.ps) - 1,
            "failed_at": self.failed_at,
            "drift": line[0],
            "fluctuation": np.std(self.energy - np.polyval(line, self.ps)),
            "excursion": abs(self.energy).max(),
            "residual_rms": np.mean(self["residual"] ** 2) ** 0.5,
            "residual_max": self["residual"].max(),
            "rank_mean": self["kernel_rank"][1:].mean(),
            "rank_max": self["kernel_rank"].max(),
            "preconditioner_builds": self["preconditioner_builds"].sum(),
        }


class Lab:
    """The options of one invocation, and the places of its files."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.quick, self._reuse = options.quick, options.reuse
        self.work = options.work / ("quick" if self.quick else "full")
        self.results = self.work if self.quick else HERE / "results"
        for folder in (self.work, self.results):
            folder.mkdir(parents=True, exist_ok=True)

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def run(self, atoms: Atoms, **settings: Any) -> Run:
        """Molecular dynamics on one thread with the guard off. A blow-up is a result like any other."""
        settings = _OURS | settings
        state = [np.round(atoms.positions, 8).tolist(), np.round(atoms.get_momenta(), 8).tolist()]
        path = self.work / f"{hashlib.sha256(repr([state, sorted(settings.items())]).encode()).hexdigest()[:16]}.h5"
        if not (path.exists() and (self._reuse or path in _FRESH)):
            try:
                for _ in sparsemd.simulate(atoms, path, overwrite=True, **without_idle(settings)):
                    pass
            except sparsemd.CalculationError as error:
                print(f"  {error}", file=sys.stderr)
        elif (run := _read(path)).failed_at is None and run["step"][-1] < settings["steps"]:
            command("resume", path, allowed=(0, 1))
        _FRESH.add(path)
        return _read(path)

    def built(self, name: str, *arguments: object) -> Atoms:
        """The box that `sparsemd build` makes with these arguments."""
        if not (path := self.work / f"{name}.xyz").exists():
            command("build", *arguments, "--output", path)
        return read(path)

    def figure(self, name: str, rows: int, columns: int = 1, **options: Any) -> Sequence[Axes]:
        """Panels that are written to `name`.png when the experiment ends."""
        figure = Figure(figsize=(8 if columns < 3 else 11, 0.9 + 2.1 * rows + (rows == 1)), layout="constrained")
        self._figures[name] = figure
        panels = np.ravel(figure.subplots(rows, columns, **options)).tolist()
        for panel in panels:
            panel.grid(color="0.92")
            panel.set_axisbelow(True)
            panel.spines[["top", "right"]].set_visible(False)
        return panels

    def perform(self, experiment: Callable[[Lab], Summary]) -> None:
        """Run an experiment, and write its figures and numbers."""
        self._figures: dict[str, Figure] = {}
        text = json.dumps(_rounded(experiment(self)), indent=1, ensure_ascii=False)
        path = self.results / f"{experiment.__name__}.json"
        path.write_text(text + "\n", encoding="utf-8")
        for name, figure in self._figures.items():
            figure.savefig(self.results / f"{name}.png", dpi=40 if self.quick else 100)
        print(f"Wrote {path}")


def _read(path: Path) -> Run:
    with h5py.File(path) as file:
        steps = {name: column[:] for name, column in file["steps"].items()}
        trajectory = file["particles/trajectory"]
        frames = {name: trajectory[name]["value"][:] for name in _PER_ATOM if name in trajectory}
        frames["time"] = trajectory["position/time"][:]
        failed = b"failure" in file["events/kind"][:].tolist()
        return Run(steps, frames, trajectory["mass"][:], len(steps["step"]) if failed else None)


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _rounded(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_rounded(entry) for entry in value]
    if isinstance(value, float | np.number):
        return None if not np.isfinite(value) else int(value) if value == int(value) else float(f"{value:.4g}")
    return value


def command(*arguments: object, allowed: tuple[int, ...] = (0,)) -> None:
    """Run the sparsemd command."""
    done = subprocess.run([sys.executable, "-m", "sparsemd", *map(str, arguments)], capture_output=True, text=True)
    if done.returncode not in allowed:
        raise SystemExit(done.stderr)


def example(name: str) -> Atoms:
    return read(HERE.parent.parent / "examples" / f"{name}.xyz")


def parameters(name: str) -> str:
    folder = Path(os.environ.get("SPARSEMD_PARAMETERS", "")) / name
    if not folder.is_dir():
        raise Unavailable(f"Set SPARSEMD_PARAMETERS to a folder that holds the parameter set {name}.")
    return str(folder.resolve())


def exponent(x: Sequence[float], y: Sequence[float]) -> float:
    """p of the least-squares fit y ∝ xᵖ."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def legend(panel: Axes, columns: int = 4) -> None:
    """This panel's labels, above the whole figure."""
    drawn = panel.figure.legend(
        *panel.get_legend_handles_labels(), loc="outside upper center", ncols=columns, frameon=False
    )
    for line in drawn.get_lines():
        line.set_linewidth(2)


def main(*experiments: Callable[[Lab], Summary]) -> None:
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--quick", action="store_true", help="a few steps only; writes into the work folder")
    parser.add_argument("--reuse", action="store_true", help="keep finished runs, and resume interrupted ones")
    parser.add_argument("--work", type=Path, default=WORK, help="folder for the run files (default: %(default)s)")
    lab, skipped = Lab(parser.parse_args()), []
    for experiment in experiments:
        try:
            lab.perform(experiment)
        except Unavailable as reason:
            skipped.append(f"{experiment.__name__} was skipped. {reason}")
    if skipped:
        raise SystemExit("\n".join(skipped))
