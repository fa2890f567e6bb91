"""Run files with known answers."""

import base64
import csv
import io
from html.parser import HTMLParser

import numpy as np
from ase.data import atomic_masses

from sparsemd.dynamics.records import COLUMNS, Frame, Step
from sparsemd.io.run_writer import RunWriter
from sparsemd.protocol.stages import Stages
from sparsemd.settings import Settings


def frame(atoms, bonds=None, **fields):
    """A frame with `bonds` {(i, j): order}. Fields that are not given describe a resting row of atoms."""
    bonds = bonds or {}
    defaults = {
        "positions": np.outer(np.arange(atoms), [1.1, 0.2, 0.1]),
        "velocities": np.zeros((atoms, 3)),
        "forces": np.zeros((atoms, 3)),
        "cell": None,
        "charges": np.zeros(atoms),
        "magmoms": None,
        "bonds": np.array(list(bonds), int).reshape(-1, 2),
        "bond_orders": np.array(list(bonds.values()), float),
    }
    return Frame(**defaults | fields)


def write_run(path, numbers, count, frames=None, columns=None, events=(), fixed=None, also_frames=(), **settings):
    """A run of `count` steps. `frames(step)` gives a frame, and `columns` maps names to values by step.

    The steps `also_frames` have a frame besides the regular ones.
    """
    settings = Settings(**{"steps": count, "timestep": 0.5} | settings)
    numbers, stages = np.array(numbers), Stages(settings)
    frames = frames or (lambda step: frame(len(numbers)))
    unknown = dict.fromkeys(("gap", "pressure", "volume", "magnetic_moment"), np.nan)
    with RunWriter(path) as writer:
        writer.begin(settings, numbers, atomic_masses[numbers], "checksum", fixed)
        for step in range(count + 1):
            row = dict.fromkeys(COLUMNS, 0.0) | unknown | {"step": step, "time": stages.at(step).time(step)}
            row |= {name: values[step] for name, values in (columns or {}).items()}
            own = frames(step) if step % settings.frame_every == 0 or step in also_frames else None
            happened = [event for event in events if event.step == step]
            writer.append(Step(row, own, happened, None if step else {"step": 0}))
    return path


class Formulas:
    """Stands in for the reader of a run that is too long to write: each column is a function of the step."""

    def __init__(self, count, atoms=10, timestep=0.5, **columns):
        self.step_count, self.numbers = count, np.ones(atoms, int)
        self.longest_read = 0
        self._columns = {"time": lambda step: step * timestep} | columns

    def column(self, name, start, stop):
        self.longest_read = max(self.longest_read, stop - start)
        return self._columns.get(name, np.zeros_like)(np.arange(start, stop, dtype=float))


def read_csv(text):
    return list(csv.DictReader(io.StringIO(text, newline="")))


class Parsed(HTMLParser):
    """A page as a browser sees it: its tags, text, links and downloads."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.links, self.downloads = [], "", [], {}
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.append(tag)
        self.links += [value for name, value in attributes.items() if name.endswith(("href", "src"))]
        if "download" in attributes:
            self.downloads[attributes["download"]] = base64.b64decode(attributes["href"].partition(",")[2]).decode()

    def handle_data(self, data):
        self.text += data
