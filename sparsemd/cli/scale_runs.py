"""One timed `sparsemd run`, in processes of its own."""

from __future__ import annotations

import json
import os
import shlex
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..settings import Settings


def flags(settings: Settings) -> list[str]:
    """The settings that differ from the defaults, as the words of a command line. The time limit is the caller's."""
    words = []
    for name, value in settings.model_dump(exclude_defaults=True, exclude={"structure", "time_limit"}).items():
        if isinstance(value, dict):
            value = " ".join(f"{key}={json.dumps(each)}" for key, each in value.items())
        words.append(f"--{name.replace('_', '-')}={value if isinstance(value, str) else json.dumps(value)}")
    return [os.path.abspath(str(settings.structure)), *words]


def time_run(launcher: list[str], settings: Settings, log: Path, stop: Callable[[], str]) -> dict[str, Any]:
    """The summary of one run, or its "failure" and exit "status". The run file lives only as long as the run."""
    with tempfile.TemporaryDirectory(dir=log.parent) as scratch, log.open("wb") as errors:
        command = [*launcher, sys.executable, "-m", "sparsemd", "run", *flags(settings), "--json"]
        command.append(f"--output={Path(scratch, 'run.h5')}")
        errors.write(os.fsencode(f"{shlex.join(command)}\n"))
        errors.flush()
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=errors) as process:
            output = _wait(process, stop).decode(errors="replace")
    summaries = [line[line.index("{") :] for line in output.splitlines() if '"seconds_per_step"' in line]
    if summaries and process.returncode == 0:
        return json.loads(summaries[-1])
    lines = [line for line in log.read_text(errors="replace").splitlines()[1:] if line.strip()]
    ours = [line.partition("sparsemd: error: ")[2] for line in lines if "sparsemd: error: " in line]
    cause = ours[0] if ours else f"It ended with status {process.returncode} and no result; see {log}."
    return {"failure": cause, "status": process.returncode if ours else 1}


def _wait(process: subprocess.Popen[bytes], stop: Callable[[], str]) -> bytes:
    """The process's output. A request to stop is passed on to it."""
    while not stop():
        try:
            return process.communicate(timeout=0.5)[0]
        except subprocess.TimeoutExpired:
            continue
    process.send_signal(signal.SIGTERM)
    return process.communicate()[0]
