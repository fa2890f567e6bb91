"""Niklasson, fig. 1: a Hartree-Fock hydrogen molecule released at 3 bohr. Needs the extra hartree-fock."""

from importlib.util import find_spec

import numpy as np
from ase import Atoms, units
from harness import HERE, Lab, Summary, Unavailable, legend, main

PAPER = {"electronic_temperature": 1500, "dissipation_order": 6, "kernel_tolerance": 0.1}
MODEL = {"model": "hartree-fock", "basis": str(HERE / "hydrogen-4s.nw"), "frame_every": 1}
ORBITALS = 8
PERIOD = 10.76  # fs, as measured


def hydrogen(lab: Lab) -> Summary:
    if find_spec("pyscf") is None:
        raise Unavailable("Install the extra hartree-fock.")
    atoms, summary = Atoms("H2", [(0, 0, 0), (0, 0, 3 * units.Bohr)]), {}
    energy, residual = lab.figure("hydrogen", 2, sharex=True)
    for step in (0.1, 0.05):
        steps = round(lab.size(9, 0.6) * PERIOD / step)
        run, converged = (
            lab.run(atoms, **MODEL, **PAPER, dynamics=dynamics, timestep=step, steps=steps)
            for dynamics in ("xl-matrix", "bomd")
        )
        norm = run["residual"] * ORBITALS / 2  # the paper's D counts one spin
        bonds, exact = (np.ptp(one.frames["position"][:, :, 2], axis=1) for one in (run, converged))
        energy.plot(run["time"] / PERIOD, run.energy, lw=0.8, label=f"δt = {step} fs")
        residual.plot(run["time"] / PERIOD, norm, lw=0.8)
        summary[f"{step} fs"] = run.summary() | {
            "norm_max": norm.max(),
            "turning_points": np.count_nonzero(np.diff(np.sign(np.diff(bonds))) > 0),
            "distance_from_bomd": abs(bonds - exact).max(),
        }
    energy.set(ylabel="ΔE (meV/atom)")
    residual.set(ylabel="‖D S − X‖", xlabel="time (periods)")
    legend(energy)
    return summary


if __name__ == "__main__":
    main(hydrogen)
