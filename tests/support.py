"""Helpers that tests share."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
EXAMPLES = ROOT / "examples"


def parameters(name):
    """The folder of someone else's parameter set, or a skip that says how to provide it."""
    root = os.environ.get("SPARSEMD_PARAMETERS")
    if not root or not (Path(root) / name).is_dir():
        pytest.skip(f"set SPARSEMD_PARAMETERS to a folder that holds the parameter set {name}")
    return Path(root) / name


def launcher(ranks):
    """The start of a command that runs on `ranks` ranks."""
    if ranks == 1:
        return []
    mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if mpirun is None:
        pytest.skip("no mpirun: install the mpich extra")
    return [mpirun, "-n", str(ranks)]


def python(*arguments, ranks=1, **options):
    """Run Python with `arguments` on `ranks` ranks, and capture its output."""
    command = [*launcher(ranks), sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=400, **options)


def sparsemd(*arguments, ranks=1, **options):
    """Run the command line."""
    return python("-m", "sparsemd", *arguments, ranks=ranks, **options)
