"""One timed `sparsemd run`, in processes of its own."""

from __future__ import annotations

import contextlib
import json
import os
import re
import shlex
import signal
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..io.outputs import Outputs
from ..io.run_reader import RunReader
from ..settings import Settings
from ..text import spelled
from .terminal import COMPILING

_STATED = {"charge", "model", "electronic_temperature", "spin", "dispersion"}  # by the input, unless they are given
_RUN = ("-m", "sparsemd", "run")


def flags(settings: Settings) -> list[str]:
    """The settings that differ from the defaults, as the words of a command line. The time limit is the caller's."""
    values = settings.model_dump(exclude_defaults=True, exclude={"structure", "time_limit"})
    words = []
    for name, value in (values | settings.model_dump(include=_STATED)).items():
        if isinstance(value, dict):
            value = " ".join(f"{key}={json.dumps(each)}" for key, each in value.items())
        words.append(f"--{name.replace('_', '-')}={value if isinstance(value, str) else json.dumps(value)}")
    return [os.path.abspath(str(settings.structure)), *words]


def time_run(
    launcher: list[str], settings: Settings, log: Path, outputs: Outputs, stop: Callable[[], str], attempts: int = 2
) -> dict[str, Any]:
    """The summary of one run, or its "failure" and exit "status". Its `log` is one of the `outputs`.

    A run that had to compile has timed the compiler, and is made again.
    """
    with outputs.draft(log) as draft:
        for _ in range(attempts):
            run_file = outputs.scratch(log.parent) / "run.h5"
            result, text = _run(launcher, settings, draft, run_file, stop)
            if COMPILING not in text or "failure" in result or stop():
                break
    if result.get("failure") == "":
        return {"failure": f"It ended with status {result['status']} and no result; see {log}.", "status": 1}
    return result


def _run(
    launcher: list[str], settings: Settings, log: Path, run_file: Path, stop: Callable[[], str]
) -> tuple[dict[str, Any], str]:
    """The result, and the text of the log."""
    command = [*launcher, sys.executable, *_RUN, *flags(settings), "--json", f"--output={run_file}"]
    with log.open("wb") as errors:
        errors.write(os.fsencode(f"{shlex.join(command)}\n"))
        errors.flush()
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=errors) as process:
            output = _wait(process, stop).decode(errors="replace")
    text = log.read_text(errors="replace").partition("\n")[2]
    summaries = [line[line.index("{") :] for line in output.splitlines() if '"seconds_per_step"' in line]
    if summaries and process.returncode == 0:
        return json.loads(summaries[-1]) | _mesh(run_file), text
    cause = text.partition("sparsemd: error: ")[2].partition("\n")[0]
    return {"failure": cause, "status": process.returncode}, text


def _mesh(run_file: Path) -> dict[str, str]:
    with contextlib.suppress(InputError), RunReader(run_file) as reader:
        return {"kpoints": spelled(reader.settings["kpoints"])}
    return {}


def is_our_log(path: Path) -> bool:
    if not re.fullmatch(r"(warm-up|size-\d+-ranks-\d+)\.log", path.name) or path.is_symlink() or not path.is_file():
        return False
    with path.open(errors="replace") as file:
        return shlex.join(_RUN) in file.readline()


def _wait(process: subprocess.Popen[bytes], stop: Callable[[], str]) -> bytes:
    """The process's output. A request to stop is passed on to it."""
    while not stop():
        try:
            return process.communicate(timeout=0.5)[0]
        except subprocess.TimeoutExpired:
            continue
    process.send_signal(signal.SIGTERM)
    return process.communicate()[0]
