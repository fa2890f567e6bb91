import shlex
import sys

import pytest

from sparsemd.cli.main import main
from sparsemd.cli.terminal import COMPILING

# Stands in for a launcher with its run. It refuses 7 ranks. The first time on 5 it has the study told to stop, and the
# first time on 6 it compiles.
LAUNCHER = f"""
import json, os, pathlib, signal, sys, time
ranks, seconds = int(sys.argv[2]), 1.0
mark = pathlib.Path(__file__).with_name(f"met-{{ranks}}")
first = not mark.exists()
mark.touch()
if ranks == 7:
    print("sparsemd: error: Too many ranks.", file=sys.stderr)
    sys.exit(2)
if ranks == 5 and first:
    os.kill(os.getppid(), signal.SIGUSR1)
    time.sleep(60)
if ranks == 6 and first:
    print({COMPILING!r}, file=sys.stderr)
    seconds = 100.0
print(json.dumps({{"atoms": 3, "seconds_per_step": seconds / ranks}}))
"""


@pytest.fixture
def fake_scale(tmp_path_factory, monkeypatch, no_drawing):
    """`sparsemd scale in.xyz`, with runs and pictures that take no time."""
    (script := tmp_path_factory.mktemp("launcher") / "launcher.py").write_text(LAUNCHER)
    monkeypatch.setattr("sparsemd.analysis.page.png", lambda _: b"a picture")
    launcher = shlex.join([sys.executable, "-S", str(script)])
    return lambda words, source="in.xyz": main(["scale", source, "--launcher", launcher, *words.split()])
