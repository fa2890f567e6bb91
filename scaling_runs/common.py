"""What the benchmarks share: boxes, timed runs and result files. As a script, it is the worker of `measure`."""

from __future__ import annotations

import argparse
import datetime
import itertools
import json
import os
import pickle
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
import scipy.linalg  # noqa: F401 (its BLAS must be loaded before its threads can be limited)
from ase import Atoms
from threadpoolctl import threadpool_limits

import ellpack
import sparsemd
from ellpack.simd import has_wide_vectors
from sparsemd.analysis.peak_memory import peak_bytes, resident_bytes
from sparsemd.dynamics.records import Frame
from sparsemd.geometry.builder import Component, build_box

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parent))  # for the molecules in tests/samples.py
GAMMA: dict[str, Any] = {"kpoints": (1, 1, 1)}  # as the other programs are run
SETTINGS = GAMMA | {"temperature": 300.0, "seed": 1, "threads": 1, "frame_every": 10**9, "checkpoint_every": 10**9}
GAPLESS: dict[str, Any] = {"electronic_temperature": 2000.0, "timestep": 0.1, "temperature": None}
HOT: dict[str, Any] = {"electronic_temperature": 2000.0, "timestep": 0.2, "temperature": None}
USUAL = {"frame_every": 10, "checkpoint_every": 500}  # the defaults, in place of those above
SYSTEMS = ("", "STRUCTURE=MODEL pairs, separated by commas; a model is chno or a folder")  # an option
BLUE, ORANGE, GREEN, GREY = "#1f6fb4", "#d9701e", "#2e8f62", "#777777"
_LIQUIDS = {"water": "water-100", "nitromethane": "nitromethane-32"}
_FIRST_WARM_STEP = 2  # step 0 is the set-up, and step 1 has an SCF of its own


# Boxes


def example(name: str) -> Atoms:
    return next(ase.io.iread(HERE.parent / "examples" / f"{name}.xyz"))


def repeated(liquid: str, atoms: int) -> Atoms:
    """The example box of a liquid, repeated to about `atoms` atoms, as near to a cube as that count allows."""
    return hot(atoms) if liquid == "reacting" else _repeated(example(_LIQUIDS[liquid]), atoms)


def _repeated(box: Atoms, atoms: int) -> Atoms:
    copies = max(1, round(atoms / len(box)))
    divisors = [n for n in range(copies, 0, -1) if copies % n == 0]
    shapes = [(a, b, copies // (a * b)) for a, b in itertools.product(divisors, divisors) if copies % (a * b) == 0]
    return box.repeat(min(shapes, key=sum))


def hot(atoms: int) -> Atoms:
    """Reacting nitromethane at 3,600 K: the example box repeated to about `atoms` atoms, and rattled by 0.02 Å."""
    box = _repeated(example("nitromethane-7-hot"), atoms)
    box.rattle(0.02, seed=1)
    return box


def built(liquid: str, atoms: int, reactive: float = 0.0) -> Atoms:
    """The cube of about `atoms` atoms that `sparsemd build` makes."""
    component = Component.named(liquid)
    return build_box([component], [round(atoms / len(component.molecule))], reactive=reactive)


# Runs


@dataclass
class Run:
    atoms: int
    rows: list[dict[str, float]] = field(default_factory=list)  # one for each step, from 0
    frames: list[Frame] = field(default_factory=list)
    peak_bytes: list[int] = field(default_factory=list)  # of each rank's whole process
    idle_bytes: int = 0  # of rank 0 before the run: Python, the libraries and the compiled code

    def column(self, name: str) -> np.ndarray:
        return np.array([row[name] for row in self.rows])

    def warm(self, name: str = "seconds") -> float:
        """The median over the warm steps."""
        return float(np.median(self.column(name)[_FIRST_WARM_STEP:]))

    def mean(self, name: str = "seconds") -> float:
        """Over all steps after the set-up: what a user pays."""
        return float(self.column(name)[1:].mean())


def run(atoms: Atoms, **settings: Any) -> Run:
    """Molecular dynamics in this process. If it fails, the steps up to there are returned, with a warning."""
    result = Run(len(atoms))
    try:
        for step in sparsemd.simulate(atoms, **(SETTINGS | settings)):
            result.rows.append(step.row)
            result.frames += [step.frame] if step.frame else []
    except sparsemd.CalculationError as error:
        if len(result.rows) <= _FIRST_WARM_STEP:
            raise
        print(f"Warning: the run ended after step {len(result.rows) - 1}. {error}", file=sys.stderr)
    return result


def mio() -> Path:
    folder = Path(os.environ.get("SPARSEMD_PARAMETERS", "")).absolute() / "mio-1-1"
    if not folder.is_dir():
        raise SystemExit("Set SPARSEMD_PARAMETERS to a folder that holds mio-1-1, which dftb.org has.")
    return folder


def installed(program: str, package: str) -> str:
    if (path := shutil.which(program)) is None:
        raise SystemExit(f"{program} was not found. Install conda-forge's {package}, and name its program.")
    return path


def warm_up(**settings: Any) -> None:
    """Compile or load the inner loops, so that no timing includes that."""
    run(example("water-32"), **({"solver": "sparse"} | settings | {"steps": 2}))


def launcher(ranks: int) -> list[str]:
    """The command in MPIRUN, or else the mpirun beside Python or on the path."""
    if ranks == 1:
        return []
    found = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    return [*(shlex.split(os.environ.get("MPIRUN", "")) or [found]), "-n", str(ranks)]


def launch(script: str, job: Any, ranks: int = 1, environment: dict[str, str] | None = None) -> Any:
    """Hand `job` to new processes of a script that calls `serve`, and return their answer."""
    with tempfile.TemporaryDirectory() as folder:
        letter = Path(folder) / "job"
        letter.write_bytes(pickle.dumps(job))
        variables = os.environ | {"OMP_NUM_THREADS": "1", "BENCHMARK_JOB": str(letter)} | (environment or {})
        subprocess.run([*launcher(ranks), sys.executable, script], env=variables, stdin=subprocess.DEVNULL, check=True)
        return pickle.loads(letter.with_name("answer").read_bytes())


def serve(work: Callable[..., Any]) -> None:
    """In a process that `launch` has started, do its job and exit."""
    if "BENCHMARK_JOB" in os.environ:
        letter = Path(os.environ["BENCHMARK_JOB"])
        answer = work(*pickle.loads(letter.read_bytes()))
        if ellpack.world().rank == 0:
            letter.with_name("answer").write_bytes(pickle.dumps(answer))
        sys.exit()


def measure(atoms: Atoms, ranks: int = 1, environment: dict[str, str] | None = None, **settings: Any) -> Run:
    """`run` in new processes, which gives their peak memory too."""
    return Run(**launch(__file__, (atoms, settings), ranks, environment))


def measure_as_users_run(atoms: Atoms, ranks: int = 1, **settings: Any) -> Run:
    """`measure` with a run file, and with frames and checkpoints as often as by default."""
    with tempfile.TemporaryDirectory() as folder:
        return measure(atoms, ranks, **USUAL | settings, output=f"{folder}/run.h5")


def fill_cache(ranks: int = 1, **settings: Any) -> None:
    """Compile in processes of their own, since the compiler would count in the peak memory."""
    measure(example("water-32"), ranks, steps=0, **settings)


def _measured(atoms: Atoms, settings: dict[str, Any]) -> dict[str, Any]:
    warm_up(**{name: settings[name] for name in ("model", "preconditioner") if name in settings})
    idle, result = resident_bytes(), run(atoms, **settings)
    return vars(result) | {"idle_bytes": idle, "peak_bytes": ellpack.world().allgather(peak_bytes())}


# Results


def _system_fact(file: str, pattern: str) -> str:
    found = re.search(pattern, Path(file).read_text())
    return found[1] if found else "unknown"


def _short(value: Any) -> Any:
    """A value for JSON, with four digits."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return float(f"{value:.4g}") if np.isfinite(value) else None
    return value


class Benchmark:
    """One script's arguments, and its tables. The file of results is written again after every row."""

    def __init__(self, name: str, description: str | None, **options: tuple[Any, str]) -> None:
        """Each option is a default and a help text."""
        parser = argparse.ArgumentParser(
            description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
        )
        for option, (default, text) in options.items():
            kind: dict[str, Any] = {"type": int, "nargs": "*"} if isinstance(default, list) else {"type": type(default)}
            parser.add_argument("--" + option.replace("_", "-"), default=default, help=text, **kind)
        parser.add_argument("--output", type=Path, default=HERE / "results", help="folder for the results")
        self.arguments = parser.parse_args()
        self._stem = self.arguments.output / name
        self._stem.parent.mkdir(parents=True, exist_ok=True)
        self._arguments = {option: getattr(self.arguments, option) for option in options}
        self._about = {
            "cpu": _system_fact("/proc/cpuinfo", r"model name\s*: (.*)"),
            "vectors": "AVX-512" if has_wide_vectors() else "AVX2 or less",
            "cores": os.cpu_count(),
            "load_at_start": round(os.getloadavg()[0], 2),
            "date": datetime.date.today().isoformat(),
            "sparsemd": sparsemd.__version__,
            "arguments": self._arguments,
        }
        self.tables: dict[str, list[dict[str, Any]]] = {}
        ellpack.set_threads(1)
        threadpool_limits(1)

    def record(self, option: str, value: Any) -> None:
        """Save this in place of what an option was, such as names without this machine's folders."""
        self._arguments[option] = value

    def systems(self) -> list[tuple[str, Atoms, str]]:
        """The name, atoms and model of each STRUCTURE=MODEL pair in the option `systems`."""
        pairs = [pair.split("=") for pair in self.arguments.systems.split(",") if pair]
        self.record("systems", [f"{Path(path).name}={Path(model).name}" for path, model in pairs])
        return [(Path(path).stem, next(ase.io.iread(path)), model) for path, model in pairs]

    def add(self, table: str, **row: Any) -> None:
        row = {name: _short(value) for name, value in row.items()}
        self.tables.setdefault(table, []).append(row)
        print(f"{table}:", ", ".join(f"{name} {value}" for name, value in row.items()), file=sys.stderr, flush=True)
        self._stem.with_suffix(".json").write_text(json.dumps(self._about | {"tables": self.tables}, indent=1) + "\n")

    def column(self, table: str, name: str) -> np.ndarray:
        return np.array([row[name] for row in self.tables[table]], float)

    def print_tables(self) -> None:
        """In Markdown."""
        print(f"\n{self._about['cpu']}, {self._about['cores']} cores")
        for title, rows in self.tables.items():
            lines = [[name.replace("_", " ") for name in rows[0]]]
            lines += [[f"{one:g}" if isinstance(one, float) else str(one) for one in row.values()] for row in rows]
            widths = [max(3, *map(len, cells)) for cells in zip(*lines, strict=True)]
            lines.insert(1, ["-" * width for width in widths])
            print(f"\n{title}\n")
            for line in lines:
                print("|", " | ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)), "|")

    def panels(self, count: int) -> list[Any]:
        """The axes of a new figure, side by side."""
        from matplotlib.figure import Figure

        self._figure = Figure(figsize=(4.9 * count, 3.9), layout="constrained")
        panels = list(self._figure.subplots(1, count, squeeze=False)[0])
        for axes in panels:
            axes.spines[["top", "right"]].set_visible(False)
            axes.grid(color="#e8e8e8")
            axes.set_axisbelow(True)
        return panels

    def save_figure(self) -> None:
        self._figure.savefig(self._stem.with_suffix(".png"), dpi=130)


def plain_logarithmic(axis: Any) -> None:
    """Ticks at 1, 2 and 5, written out."""
    from matplotlib import ticker

    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:,g}")
    axis.set_minor_formatter(ticker.NullFormatter())


if __name__ == "__main__":
    serve(_measured)
