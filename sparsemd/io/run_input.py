"""A run file as the start of another calculation."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ..errors import InputError
from ..geometry.structure import RUN_CHARGES
from .description import last_frame
from .formats.atoms import LOG
from .provenance import stamp


def read_run(path: Path) -> Atoms:
    from .run_reader import RunReader

    with RunReader(path) as run:
        if not run.frame_count:
            raise InputError(f"The run {path} has no frame yet. Start from its structure file.")
        LOG.info(f"Starting from the last frame of {path}, at step {run.frame_step(-1)}.")
        atoms = last_frame(run)
        atoms.info |= stamp(run.settings, run.checksum, tables=True)
        atoms.set_constraint([] if run.fixed is None else run.fixed.constraints())
        n: Any = ()  # without a gap, the dynamical charges are much nearer to self-consistency than the frame's
        if run.checkpoint_step == run.frame_step(-1):
            with contextlib.suppress(InputError):  # the last frame is the way out of a damaged checkpoint
                n = run.checkpoint().get("history0.charges", ())
        atoms.new_array(RUN_CHARGES, -np.asarray(n) if len(n) == len(atoms) else run.frame(-1).charges)
    return atoms
