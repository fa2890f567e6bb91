"""Writes the sweep of this folder into the working directory, and stops it in the second of its four runs."""

import signal
from pathlib import Path

from sparsemd.cli.main import main
from sparsemd.cli.terminal import Progress

COMMAND = "sweep water.xyz --vary timestep=0.5,0.25 --replicas 2 --temperature 300 --thermostat langevin --steps 6"
steps = []


def count(_, row, total):
    steps.append(row["step"])
    if len(steps) == 10:
        signal.raise_signal(signal.SIGTERM)


Progress.__call__ = count
Path("water.xyz").write_text("3\n\nO 0 0 0\nH 0.96 0 0\nH -0.24 0.93 0\n")
assert main([*COMMAND.split(), "--threads", "1", "--output", "."]) == 75
