"""Zhang et al., figs. 1, 2 and 4: 16 atoms of ferromagnetic bcc iron. Needs the parameter set pbc-0-3."""

import numpy as np
from ase import Atoms
from ase.build import bulk
from harness import GAMMA, Lab, Summary, legend, main, parameters

from sparsemd import CalculationError, SparseMD

# The best shares that we found: of 0.06, 0.2 and 0.5 for DIIS; of 0.06, 0.12, 0.2 and 0.3 for linear mixing.
MIXERS = {"kernel": {}, "diis": {"mixing": 0.2}, "linear": {"mixing": 0.2}}
START = {"temperature": 200}  # half the heat goes into the lattice


def model() -> Summary:
    return {"model": parameters("pbc-0-3"), "spin": True, "electronic_temperature": 2000, "solver": "dense"}


def crystal(lattice_constant: float = 3.15) -> Atoms:
    atoms = bulk("Fe", "bcc", a=lattice_constant, cubic=True).repeat(2)
    atoms.set_initial_magnetic_moments([2.5] * len(atoms))
    return atoms


def _dynamics(lab: Lab) -> Summary:
    length, start = lab.size(600, 12), model() | START  # fs
    runs = {
        step: lab.run(crystal(), **start, preconditioner="exact", timestep=step, steps=length // step, frame_every=1)
        for step in (2, 1)
    }
    energy, temperature, residual, moments = lab.figure("iron_dynamics", 4, sharex=True)
    for step, run in runs.items():
        energy.plot(run["time"], run.energy, lw=0.8, label=f"δt = {step} fs")
        temperature.plot(run["time"], run["temperature"], lw=0.8)
        residual.semilogy(run["time"][1:], run["residual"][1:], lw=0.8)
        moments.plot(run.frames["time"], run.frames["magnetic_moment"][:, :5], lw=0.8, color=f"C{2 - step}")
    energy.set(ylabel="ΔE (meV/atom)")
    temperature.set(ylabel="temperature (K)")
    residual.set(ylabel="rms of q − n (e)")
    moments.set(ylabel="five moments (μB)", xlabel="time (fs)")
    legend(energy)

    extra = {
        step: {
            "moment": run["magnetic_moment"].mean() / 16,
            "kelvin": run["temperature"].mean(),
            "pressure": run["pressure"][0],
        }
        for step, run in runs.items()
    }
    return {f"{step} fs": run.summary() | extra[step] for step, run in runs.items()}


def _mixers(lab: Lab) -> Summary:
    """The density matrices that each mixer needs to reach each tolerance, on a slightly disordered crystal."""
    atoms, tolerances, counts = crystal(), lab.size([1e-2, 1e-3, 1e-4, 1e-6, 1e-8], [1e-2]), {}
    atoms.rattle(0.03, seed=1)
    (panel,) = lab.figure("iron_mixers", 1)
    for mixer, options in MIXERS.items():
        counts[mixer] = []
        for tolerance in tolerances:
            limits = {"scf_tolerance": tolerance, "scf_max_iterations": 1000}
            calculator = SparseMD(**GAMMA, **model(), **options, **limits, mixer=mixer, threads=1)
            try:
                calculator.get_potential_energy(atoms)
            except CalculationError:
                break
            counts[mixer].append(calculator.scf_iterations)
        panel.loglog(counts[mixer], tolerances[: len(counts[mixer])], "o-", label=mixer)
    panel.set(xlabel="density matrices", ylabel="largest residual (e)")
    legend(panel)
    return {"tolerances": np.array(tolerances), **counts}


def _measured_lattice(lab: Lab) -> Summary:
    """Why the experiments do not use it."""
    run = lab.run(crystal(2.87), **model(), **START, preconditioner="exact", timestep=1, steps=lab.size(600, 0))
    return {"pressure": run["pressure"][0], "failed_at": run.failed_at, "kelvin_max": run["temperature"].max()}


def iron(lab: Lab) -> Summary:
    return _dynamics(lab) | {"scf_iterations": _mixers(lab), "2.87 Å": _measured_lattice(lab)}


if __name__ == "__main__":
    main(iron)
