"""A run file as the start of another calculation."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ..errors import InputError
from ..geometry.structure import RUN_CHARGES
from .description import checkpoint_atoms, last_frame
from .formats.atoms import LOG
from .provenance import moved_paths, stamp


def read_run(path: Path) -> Atoms:
    """The latest state that the file holds: its last frame, or its checkpoint if that is later."""
    from .run_reader import RunReader

    with RunReader(path) as run:
        if not run.frame_count:
            raise InputError(f"The run {path} has no frame yet. Start from its structure file.")
        atoms, step = last_frame(run), run.frame_step(-1)
        checkpoint: dict[str, Any] = {}
        if run.checkpoint_step >= step:
            with contextlib.suppress(InputError):  # the last frame is the way out of a damaged checkpoint
                checkpoint = run.checkpoint()
        if checkpoint.get("step", 0) > step:
            moments = atoms.arrays.get("initial_magmoms")
            atoms, step = checkpoint_atoms(run, checkpoint), checkpoint["step"]
            atoms.set_initial_magnetic_moments(moments)
        LOG.info(f"Starting from the end of {path}, at step {step}.")
        atoms.info |= stamp(run.settings | moved_paths(run.settings, run.folder, path.resolve().parent), run.checksum)
        atoms.set_constraint([] if run.fixed is None else run.fixed.constraints())
        # Without a gap, the dynamical charges are much nearer to self-consistency than the frame's.
        n = checkpoint.get("history0.charges", ())
        atoms.new_array(RUN_CHARGES, -np.asarray(n) if len(n) == len(atoms) else run.frame(-1).charges)
    return atoms
