"""Molecular dynamics from Python."""

from __future__ import annotations

import os
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Any

from ase import Atoms

import ellpack

from .dynamics.records import Step
from .dynamics.simulation import Simulation
from .dynamics.threads import with_own_threads
from .errors import InputError
from .io.structures import input_on_root, load_input
from .protocol.stages import Stages
from .settings import Settings


def _public(steps: Iterator[Step], settings: Settings, comm: ellpack.Communicator) -> Iterator[Step]:
    """Without their checkpoints, and with their frames on every rank."""
    stages = Stages(settings)
    for step in steps:
        framed = step.extra_frame or step.row["step"] % stages[int(step.row["stage"])].settings.frame_every == 0
        yield replace(step, frame=comm.broadcast(step.frame) if framed else None, checkpoint=None)


@with_own_threads
def simulate(
    atoms: Atoms | str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **settings: Any,
) -> Generator[Step, None, None]:
    """Run molecular dynamics of `atoms`, or of a structure file, and yield each step from 0. `atoms` is not changed.

    The keywords are the settings of `sparsemd run`. They go over what the input states, and over the settings of an
    attached SparseMD. A step has `row`, a dict of energies and more; `frame`, every `frame_every` steps and at the end;
    and `events`. With `output`, the run file is written too, and can be resumed.
    """
    comm = ellpack.world()
    given = atoms if isinstance(atoms, Atoms) else None
    if given is None:
        settings["structure"] = atoms
    elif settings.get("structure") is not None or settings.get("cell") is not None:
        raise InputError("With an Atoms object, the settings take no structure or cell. Change the object instead.")
    start, chosen = input_on_root(comm, lambda: load_input(settings, given))
    if output is None:
        if chosen.time_limit is not None:
            raise InputError("A time_limit ends the run at a checkpoint, so it needs an output. Give one.")
        yield from _public(Simulation(start, chosen, comm).steps(), chosen, comm)
        return
    from .io.production import Production

    with Production.start(output, chosen, comm, start, overwrite) as run:
        del start
        yield from _public(run.steps(), chosen, comm)
