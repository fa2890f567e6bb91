"""Small systems for the tests of the solvers, the kernel and the dynamics."""

import ase.io
import numpy as np
from ase import Atoms
from ase.build import molecule

import ellpack
from sparsemd.consistency.scf import ScfOptions, SelfConsistency
from sparsemd.dynamics.setup import make_system, options_of
from sparsemd.dynamics.single_point import single_point
from sparsemd.geometry.checks import checked_structure
from sparsemd.ledger import Ledger
from sparsemd.settings import Settings
from sparsemd.systems.transfer import Archive
from tests.support import EXAMPLES

GAMMA = {"kpoints": (1, 1, 1)}  # what the helpers take unless told: small cells stand in for large ones
HOT = {"electronic_temperature": 2000}  # for the reactive mixture
PROTOCOL = [  # every part of the ensemble, for two steps
    {"steps": 2} | table
    for table in (
        {"thermostat": "langevin", "temperature_end": 2000, "thermostat_time": 5},
        {"thermostat": "csvr", "pressure": 0, "pressure_end": 5, "barostat": "full", "timestep": 0.2},
        {"strain_rate": (-5, 0, 0, 0, 0, 9), "pressure": 1, "barostat": "axes"},
        {"keep_velocities": False, "temperature": 600},
        {"shock": "msst", "shock_speed": 9, "shock_axis": "y"},
        {"shock": "hugoniostat", "pressure": 20},
    )
]


def water():
    """32 molecules, with a gap."""
    return ase.io.read(EXAMPLES / "water-32.xyz")


def reactive():
    """49 atoms without a gap."""
    return ase.io.read(EXAMPLES / "nitromethane-7-reactive.xyz")


def long_mixture(copies):
    """The reactive mixture in a row, 8.5 Å for each copy."""
    atoms = reactive().repeat((copies, 1, 1))
    atoms.rattle(0.02, seed=1)
    return atoms


def small_cell():
    """Nitromethane and water in a sheared cell: ten atoms, three tile rows."""
    guest = molecule("H2O")
    guest.rotate(70, (1, 2, 0))
    guest.translate((2.7, 1.1, 2.2))
    atoms = molecule("CH3NO2") + guest
    return Atoms(atoms.numbers, atoms.positions, cell=[[5.6, 0, 0], [0.9, 5.9, 0], [-0.4, 0.6, 5.4]], pbc=True)


def ground_state(atoms, **settings):
    return single_point(atoms, Settings(threads=1, **GAMMA | settings), ellpack.world())


class Electrons:
    """A system, and its surface at the first geometry."""

    def __init__(self, atoms, **settings):
        self.structure = checked_structure(atoms) if isinstance(atoms, Atoms) else atoms
        self.settings, self.ledger, comm = Settings(threads=1, **GAMMA | settings), Ledger(), ellpack.world()
        self.system = make_system(None if comm.rank else self.structure, self.settings, comm, self.ledger)
        self.surface = self.at(self.structure)
        self.guess = self.surface.guess(None)

    def at(self, structure):
        return self.system.at(self.system.share.own(structure))

    def by_atom(self, vector):
        """Whole, in the input's order, and on every rank."""
        return vector.comm.broadcast(self.system.share.collect(vector.local)[0])

    def converged(self):
        converge = SelfConsistency(options_of(ScfOptions, self.settings), self.system.truncation, self.ledger, np.nan)
        return self.surface.self_consistent(self.guess, converge)


def _variables(surface):
    return Archive(surface.placement.domain, surface.placement.share).variables


def whole(surface, x):
    """The charges and moments as an array in the input's order."""
    return _variables(surface).collect(x.local)[0]


def divided(surface, array):
    return ellpack.Vector(_variables(surface).distribute(array)[0], surface.placement.comm)


def solved_on(surface, solution, noise=0.0, mu=np.nan):
    """At the charges of a solution of the same atoms, which may have another layout, plus noise of this size."""
    return surface.solve(divided(surface, whole(solution.surface, solution.x + charge_noise(solution, noise))), mu)


def forces_of(solution):
    """In the input's order."""
    return solution.surface.placement.share.collect(solution.forces()[0].local)[0]


def charge_noise(solution, size, seed=0):
    """A random change of the charges and moments, that keeps the total charge. It does not depend on the layout."""
    surface = solution.surface
    noise = np.random.default_rng(seed).normal(0, size, surface.placement.domain.variables.total)
    return surface.placement.neutral(divided(surface, noise))


def relative_error(found, expected):
    norm = np.linalg.norm if isinstance(expected, np.ndarray) else type(expected).norm
    return norm(found - expected) / norm(expected)


def radical_in_gas(sites, guest="NO2"):
    """One molecule among N2, on a cubic grid of 6.5 Å with this many sites along an edge. The guest comes first.

    The N2 are at the model's minimum, so they stay at rest.
    """
    places = 6.5 * np.indices((sites,) * 3).reshape(3, -1).T[1:, None]
    gas = Atoms(["N"] * 2 * len(places), (places + [[0, 0, 0.54467], [0, 0, -0.54467]]).reshape(-1, 3))
    atoms = (molecule(guest) if isinstance(guest, str) else guest) + gas
    return Atoms(atoms.numbers, atoms.positions, momenta=atoms.get_momenta(), cell=[6.5 * sites] * 3, pbc=True)


def breaking(name):
    """A molecule with a bond that is about to break: its two parts fly apart with 10 eV or more."""
    formula, part, pair, energy = {
        "C-H": ("CH4", [1], (0, 1), 10),
        "C-N": ("CH3NO2", [1, 5, 6], (0, 1), 14),
        "O-H": ("H2O", [1], (0, 1), 10),
    }[name]
    atoms = molecule(formula)
    moving, masses = np.isin(np.arange(len(atoms)), part), atoms.get_masses()
    one, other = masses[moving].sum(), masses[~moving].sum()
    momentum = (2 * energy * one * other / (one + other)) ** 0.5 * atoms.get_distance(*pair, vector=True)
    shares = np.where(moving, masses / one, -masses / other)
    atoms.set_momenta(np.outer(shares, momentum / atoms.get_distance(*pair)))
    return atoms


def collision(energy):
    """H2 that is about to hit water with this many eV."""
    atoms, momenta = molecule("H2O") + molecule("H2"), np.zeros((5, 3))
    atoms.positions[3:], momenta[3:, 0] = [[2.6, 0.1, 0.3], [3.3, 0.3, 0.4]], -((1.008 * energy) ** 0.5)
    atoms.set_momenta(momenta)
    return atoms
