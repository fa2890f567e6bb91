"""The ensemble's parts on a few particles, with fields that give an energy, forces and a virial at no cost."""

import numpy as np

from ellpack import Communicator, Vector
from sparsemd.dynamics.ensemble.composition import Ensemble
from sparsemd.dynamics.ensemble.constraints import Constraint
from sparsemd.dynamics.ensemble.nuclei import Nuclei
from sparsemd.dynamics.state import State
from sparsemd.dynamics.stiffness import relaxed_stiffness
from sparsemd.dynamics.velocities import initial_velocities
from sparsemd.geometry.structure import Structure
from sparsemd.protocol.stages import Stages
from sparsemd.settings import Settings
from sparsemd.units import GIGAPASCAL

MASSES = np.array([1.0, 16.0, 12.0, 2.0])
CUBE, OBLIQUE = 4.6 * np.eye(3), np.array([[4.7, 0.2, 0], [0.5, 4.4, -0.1], [-0.3, 0.4, 4.6]])
RIGIDITY = 100.0  # eV
VOLUME = 4.6**3
MODULUS = 5 * GIGAPASCAL  # of the solid, whose sound runs at 3.1 km/s


def nuclei_of(masses, constraint=None):
    return Nuclei(masses, np.arange(len(masses)), Communicator(), constraint or Constraint())


def vector(array):
    return Vector(array, Communicator())


def ideal_gas(structure):
    return 0.0, np.zeros_like(structure.positions), np.zeros((3, 3))


def chain(structure):
    """Quartic springs, which mix the modes. By the virial theorem they hold kT/4 for each degree of freedom."""
    bonds = structure.positions[1:] - structure.positions[:-1]
    squares, forces = (bonds**2).sum(axis=1, keepdims=True), np.zeros_like(structure.positions)
    forces[:-1] = pulls = 4 * squares * bonds
    forces[1:] -= pulls
    return float((squares**2).sum()), forces, bonds.T @ pulls


def elastic(structure):
    """An energy that depends on the volume alone."""
    excess = structure.volume - 100
    return 1e-5 * excess**2, np.zeros_like(structure.positions), structure.volume * 2e-5 * excess * np.eye(3)


def green_strain(cells):
    return (cells @ np.swapaxes(cells, -1, -2) / 4.6**2 - np.eye(3)) / 2


def crystal(structure):
    """RIGIDITY |strain|²/2, where the cube is unstrained."""
    cell, strain = structure.cell, green_strain(structure.cell)
    energy, virial = RIGIDITY * (strain**2).sum() / 2, RIGIDITY * cell.T @ strain @ cell / 4.6**2
    return energy, np.zeros_like(structure.positions), virial


def cold_pressure(volume):
    return MODULUS / 4 * ((VOLUME / volume) ** 4 - 1)


def cold_energy(volume):
    return MODULUS / 4 * (VOLUME / 3 * ((VOLUME / volume) ** 3 - 1) + volume - VOLUME)


def solid(structure):
    """Murnaghan's, around particles that do not interact."""
    volume = structure.volume
    return cold_energy(volume), ideal_gas(structure)[1], -volume * cold_pressure(volume) * np.eye(3)


class Toy:
    def __init__(self, field, masses=MASSES, cell=CUBE, constraint=None, spread=0.1, drift=0.0, **options):
        settings, self._field = Settings(**{"temperature": 500} | options), field
        nuclei, self._generator = nuclei_of(masses, constraint), np.random.default_rng(0)
        self._ensemble = Ensemble(nuclei, Stages(settings)[0])
        structure = Structure(np.ones(len(masses), int), self._generator.normal(0, spread, (len(masses), 3)), cell)
        velocities = vector(initial_velocities(masses, settings.temperature, self._generator, constraint) + drift)

        def stiffness(state, strain):
            def response(structure):
                return vector(field(structure)[1]), field(structure)[2]

            return relaxed_stiffness(state, strain, 2 * np.pi / settings.barostat_time, nuclei, response)

        state = self._with_forces(State(0, structure, velocities, None, None, [], None, None, 0.0))
        self.state = self._ensemble.begin(state, 0.0, stiffness)

    def _with_forces(self, state):
        energy, forces, virial = self._field(state.structure)
        return state.changed(potential_energy=energy, forces=vector(forces), virial=lambda: virial)

    def run(self, steps, time):
        """The columns of these steps, and their cells."""
        ensemble, generator, rows = self._ensemble, self._generator, []
        for _ in range(steps):
            state = ensemble.first_half(self.state.changed(step=self.state.step + 1), time, generator)
            self.state = ensemble.second_half(self._with_forces(ensemble.drift(state, time)), time, generator)
            rows.append(ensemble.columns(self.state) | {"cell": self.state.structure.cell})
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def assert_mean(values, expected, precision):
    """Within four standard errors from block averages, which must be small enough for that to mean something."""
    blocks = values[len(values) // 21 :][: len(values) // 21 * 20].reshape(20, -1).mean(axis=1)
    error = blocks.std(ddof=1) / 20**0.5
    assert error < precision * expected and abs(blocks.mean() - expected) < 4 * error
