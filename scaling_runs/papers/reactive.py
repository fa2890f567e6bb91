"""Andersson, figs. 3 and 4: 5 ps of reactive nitromethane on the sparse solver."""

import numpy as np
from harness import GAMMA, Lab, Run, Summary, example, main

from sparsemd import simulate

THESIS = {
    "solver": "sparse",
    "threshold": 1e-6,
    "electronic_temperature": 2000,
    "timestep": 0.1,
    "dissipation_order": 5,
    "kernel_tolerance": 0.1,
    "preconditioner": "exact",
    "preconditioner_update": "rank-2",
}


def mixture(lab: Lab, **changes: object) -> Run:
    """The mixture, released from rest, with the thesis's settings."""
    return lab.run(example("nitromethane-7-reactive"), **THESIS | changes)


def long_run(lab: Lab) -> Run:
    return mixture(lab, steps=lab.size(50_000, 20), gap_every=lab.size(25, 10), frame_every=lab.size(1000, 20))


def _exact_gaps(run: Run) -> np.ndarray:
    """The self-consistent gap of each frame, by diagonalisation."""
    atoms, gaps = example("nitromethane-7-reactive"), []
    for atoms.positions in run.frames["position"]:
        (step,) = simulate(atoms, **GAMMA, solver="dense", electronic_temperature=2000, steps=0, threads=1)
        gaps.append(step.row["gap"])
    return np.array(gaps)


def reactive(lab: Lab) -> Summary:
    run = long_run(lab)
    known = np.isfinite(run["gap"])
    gaps, exact = run["gap"][known], _exact_gaps(run)
    energy, temperature, residual, gap = lab.figure("reactive", 4, sharex=True)
    energy.plot(run.ps, run.energy, lw=0.5)
    energy.set(ylabel="ΔE (meV/atom)")
    temperature.plot(run.ps, run["temperature"], lw=0.5)
    temperature.set(ylabel="temperature (K)")
    residual.semilogy(run.ps[1:], run["residual"][1:], lw=0.5)
    residual.set(ylabel="rms of q − n (e)")
    gap.plot(run.ps[known], gaps, lw=0.5, label="O(N) estimate")
    gap.plot(run.frames["time"] / 1e3, exact, ".", label="diagonalisation")
    gap.legend(frameon=False, ncols=2)
    gap.set(ylabel="gap (eV)", xlabel="time (ps)", ylim=(0, None))
    return run.summary() | {
        "gap_least": gaps.min(),
        "gap_most": gaps.max(),
        "gap_error_max": abs(np.interp(run.frames["time"], run["time"][known], gaps) - exact).max(),
        "temperature_last_tenth": run.between(0.9 * run.ps[-1])["temperature"].mean(),
        "by_fifth": run.by_fifth(),
    }


if __name__ == "__main__":
    main(reactive)
