"""From atoms and settings to a system of electrons, on this rank's share of the cores."""

from __future__ import annotations

import scipy.linalg  # noqa: F401 (its BLAS must be loaded before its threads can be limited)
from threadpoolctl import threadpool_limits

import ellpack
from ellpack.threads import core_share

from ..geometry.structure import Structure
from ..ledger import Ledger
from ..settings import Settings
from ..systems.interface import Saved, System


def make_system(
    structure: Structure, settings: Settings, comm: ellpack.Communicator, ledger: Ledger, layout: Saved | None = None
) -> System:
    threads = settings.threads or core_share(comm)
    ellpack.set_threads(threads)
    system: System
    if settings.model == "hartree-fock":
        from ..systems.hartree_fock import HartreeFockSystem

        system = HartreeFockSystem(structure, settings, comm, ledger)
    else:
        from ..systems.tight_binding import TightBindingSystem

        system = TightBindingSystem(structure, settings, comm, ledger, layout)
    # The sparse solver has threads of its own, and small dense matrices are slower on several.
    threadpool_limits(threads if system.resolved["solver"] == "dense" and len(structure) > 100 else 1)
    return system
