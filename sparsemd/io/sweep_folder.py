"""The folder of a sweep: a run file for each value and replica, and a record of what the run files do not hold."""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import json
import os
import re
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..settings import MAKE_THE_START, Settings
from .origins import Origin, checksum, other_settings, other_system, recorded_origin
from .outputs import Outputs
from .production import CHANGEABLE
from .run_reader import RunReader

if TYPE_CHECKING:
    from ase import Atoms

RECORD = "sweep.json"
CURE = "Choose another --output, or start afresh with --overwrite."


def _derived_seed(seed: int, key: str) -> int:
    """Of 48 bits: too many for two runs to share one, and few enough for a spreadsheet."""
    return int(hashlib.sha256(f"{seed} {key}".encode(errors="replace")).hexdigest()[:12], 16)


def run_key(label: str, replica: int) -> str:
    """The first replica is the value's only run in a sweep without replicas, so such a sweep can gain some."""
    return label if replica == 1 else f"{label} #{replica}"


def start_checksum(atoms: Atoms) -> str:
    """With the input's velocities and moments, which a run file does not hold."""
    state = atoms.get_momenta(), atoms.get_initial_magnetic_moments()
    return checksum(atoms.numbers, atoms.positions, atoms.cell[:], *state)


def _read_record(path: Path) -> dict[str, Any]:
    if not os.path.lexists(path):
        return {}
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        record = json.loads(path.read_bytes()) if path.is_file() and not path.is_symlink() else {}
        record = record if "starts" in record else _migrated(record)
        files = [trial["file"] for trial in record["trials"].values()]
        if {"vary", "seed", "settings", "implied"} <= set(record) and all(Path(file).name == file for file in files):
            return record
    raise InputError(f"{path} is not the record of a sweep. Move it, or choose another --output.")


def _migrated(record: dict[str, Any]) -> dict[str, Any]:
    """A record of version 0.1.0. Its runs used Γ alone, and before there was a force_error, a fixed threshold."""
    settings, implied = record["settings"], dict[str, Any](kpoints=[1, 1, 1])
    if "threshold" in settings and "force_error" not in settings and record["vary"] != "force_error":
        implied["threshold"] = settings["threshold"]
    return record | {"starts": {"": record["start"]}, "settings": settings | implied, "implied": implied}


def _is_a_run(path: Path) -> bool:
    with contextlib.suppress(InputError), RunReader(path):
        return True
    return False


class SweepFolder:
    """The sweep of the setting `name` in `path`. It refuses one that began otherwise. Only `save` writes.

    `trials` maps the `run_key` of each run to a dict, to which the caller adds what it has measured. Runs of an
    earlier call stay on record. Replicas of one state have an empty `name` and label. `obsolete` are the run files of
    an earlier sweep that this one replaces.
    """

    def __init__(self, path: Path, name: str, settings: Settings, overwrite: bool) -> None:
        self.path = path
        self._name = name
        old = _read_record(path / RECORD)
        files = [path / trial["file"] for trial in old.get("trials", {}).values()]
        self.goes_on = not overwrite and any(map(os.path.exists, files))
        self.obsolete = [] if self.goes_on else list(filter(_is_a_run, files))
        old = old if self.goes_on else {}
        self.seed: int = old.get("seed", secrets.randbits(31)) if settings.seed is None else settings.seed
        self.trials: dict[str, dict[str, Any]] = old.get("trials", {})
        self._starts: dict[str, str] = old.get("starts", {})
        self._implied: dict[str, Any] = old.get("implied", {})
        # As they were given: a run file has them as they were resolved. It alone tells the threshold and the model.
        shared = self.as_begun(settings).model_copy(update={"seed": self.seed})
        self._settings = shared.model_dump(mode="json", exclude={name, "structure", "threshold", *CHANGEABLE})
        if old and old["vary"] != name:
            was, now = (each or "replicas alone" for each in (old["vary"], name))
            raise InputError(f"{path} holds a sweep of {was}, not of {now}. {CURE}")
        if changed := other_settings(old.get("settings", {}), self._settings):
            raise InputError(f"The sweep in {path} has {'; '.join(changed)}. {CURE}")

    def as_begun(self, settings: Settings) -> Settings:
        """Where the settings leave a choice that the sweep's first runs did not have, those runs decide."""
        open_choices = {"kpoints"} if settings.kpoints == "auto" else set()
        open_choices |= {"threshold"} if settings.threshold is None and settings.force_error is None else set()
        implied = {name: value for name, value in self._implied.items() if name in open_choices}
        return Settings.model_validate(settings.model_dump() | implied) if implied else settings

    def add(self, labels: Sequence[str], replicas: int | None = None) -> None:
        """Give each new run a file name that is free on any file system, and each new replica a seed of its own."""
        taken = {file.name.lower() for file in set(self.path.iterdir()) - set(self.obsolete)}
        taken |= {trial["file"].lower() for trial in self.trials.values()}
        for label, replica in itertools.product(labels, range(1, (replicas or 1) + 1)):
            if (key := run_key(label, replica)) not in self.trials:
                parts = self._name, re.sub(r"[^-+.A-Za-z0-9]+", "_", label)[-40:]
                stem = "-".join(filter(None, (*parts, f"replica-{replica}" * bool(replicas))))
                names = (f"{stem}{f'_{count}' * (count > 1)}.h5" for count in itertools.count(1))
                self.trials[key] = {"file": next(name for name in names if name.lower() not in taken)}
                taken.add(self.trials[key]["file"].lower())
                if replicas:
                    self.trials[key]["seed"] = _derived_seed(self.seed, key)

    def run_file(self, key: str) -> Path:
        return self.path / self.trials[key]["file"]

    def reached(self, key: str) -> int:
        """The step of the run's last checkpoint; -1 if it has not begun."""
        if not self.run_file(key).exists():
            return -1
        with RunReader(self.run_file(key)) as reader:
            return reader.checkpoint_step

    def begun(self) -> dict[str, Origin]:
        """The origin of each run on record that has a step."""
        origins = {}
        for key in self.trials if self.goes_on else ():
            if self.reached(key) >= 0:
                with RunReader(self.run_file(key)) as reader:
                    origins[key] = recorded_origin(reader)
        return origins

    def check_like(self, key: str, recorded: Origin, planned: Origin) -> None:
        """Refuse a run that began otherwise than a new one in its place would."""
        changed = other_settings(recorded.settings, planned.settings) or other_system(recorded.system, planned.system)
        if changed:
            raise InputError(f"{self.run_file(key)} began with {'; '.join(changed)}, so the runs would differ. {CURE}")

    def check_ramps(self, recorded: Mapping[str, Origin], planned: Mapping[str, Origin]) -> None:
        """A run that gets more steps keeps the length of its ramp, and a new one would spread it over them all."""
        ramps = {key: recorded.get(key, plan).ramp_steps for key, plan in planned.items()}
        extended = [key for key, plan in planned.items() if ramps[key] != plan.ramp_steps]
        if extended and len(set(ramps.values()) - {None}) > 1:
            raise InputError(
                f"The ramp of {self.run_file(extended[0])} takes {ramps[extended[0]]} steps, and that of other runs "
                f"would not. Go on with --steps {ramps[extended[0]]} until all have begun. Or choose another "
                "--output, or start afresh with --overwrite."
            )

    def check_start(self, label: str, start: str, begun: bool) -> None:
        """Note a value's `start_checksum`, and refuse it if runs have `begun` from another."""
        label = label if self._name in MAKE_THE_START else ""
        if begun and self._starts.get(label, start) != start:
            raise InputError(f"The sweep in {self.path} began from other positions, velocities or moments. {CURE}")
        self._starts[label] = start

    def save(self, outputs: Outputs) -> None:
        record = {"vary": self._name, "seed": self.seed, "starts": self._starts, "settings": self._settings}
        record |= {"implied": self._implied, "trials": self.trials}
        outputs.write(self.path / RECORD, (json.dumps(record, indent=1) + "\n").encode("ascii"))
