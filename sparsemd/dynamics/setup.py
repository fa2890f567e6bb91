"""From the settings to the options of the layers below, and to a system on this rank's share of the cores."""

from __future__ import annotations

import functools
from dataclasses import fields
from typing import Any, TypeVar, cast

import numpy as np
import scipy.linalg  # noqa: F401 (its BLAS must be loaded before its threads can be limited)

import ellpack

from ..electrons.budget import MemoryBudget
from ..geometry.structure import Structure
from ..ledger import Ledger
from ..machine import release_memory
from ..settings import FORCE_ERROR, Settings
from ..systems.accuracy import Accuracy
from ..systems.interface import Saved, System
from .threads import limit_libraries, take_threads

Options = TypeVar("Options", bound=Any)


def options_of(kind: type[Options], settings: Settings, **given: Any) -> Options:
    """The dataclass `kind`, each of whose fields is `given` or else takes the setting of its name."""
    return kind(
        **{name: getattr(settings, name) for name in {field.name for field in fields(kind)} - set(given)} | given
    )


def check_room(numbers: np.ndarray, copies: int, settings: Settings) -> None:
    """Refuse copies of these atoms that cannot fit into the memory even with s and p shells alone. Not collective."""
    budget = MemoryBudget(ellpack.world(), settings.memory_limit, copies * len(numbers), 1, preview=True)
    threshold = Accuracy.chosen(settings.threshold, settings.force_error, FORCE_ERROR).start
    budget.check_ahead(
        copies * int(np.where(numbers > 2, 4, 1).sum()), None if settings.solver == "dense" else threshold
    )


def make_system(
    whole: Structure | None,
    settings: Settings,
    comm: ellpack.Communicator,
    ledger: Ledger,
    layout: Saved | None = None,
    begun_with: str = "",
) -> System:
    """Of the `whole` structure, which only rank 0 gives. `begun_with` is the checksum of a run that goes on."""
    release_memory()
    threads = take_threads(settings.threads, comm)
    limit_libraries(1)  # the last bits of the model's tables must not depend on the host's count
    system: System
    if settings.model == "hartree-fock":
        from ..systems.delegated import DelegatedSystem
        from ..systems.hartree_fock import HartreeFockOptions, HartreeFockSystem

        make = functools.partial(
            HartreeFockSystem, cast(Structure, whole), options_of(HartreeFockOptions, settings), ledger
        )
        system = make() if comm.size == 1 else DelegatedSystem(make, comm)
    else:
        from ..model.options import ModelOptions
        from ..systems.solver_choice import SolverOptions
        from ..systems.tight_binding import TightBindingOptions, TightBindingSystem

        accuracy = Accuracy.chosen(settings.threshold, settings.force_error, FORCE_ERROR)
        model, solver = options_of(ModelOptions, settings), options_of(SolverOptions, settings, accuracy=accuracy)
        options = options_of(TightBindingOptions, settings, model=model, solver=solver)
        system = TightBindingSystem(whole, options, comm, ledger, layout, begun_with)
    # The sparse solver has threads of its own, and small dense matrices are slower on several.
    limit_libraries(threads if system.resolved["solver"] == "dense" and len(system.masses) > 100 else 1)
    return system
