"""Niklasson and Cawkwell, figs. 1 and 2: switching from the scaled-delta kernel to the exact one, held constant."""

import numpy as np
from harness import GAMMA, Lab, Run, Summary, example, legend, main

from sparsemd import SparseMD

LIQUID = {"solver": "dense", "temperature": 300, "timestep": 0.5}


def acrylonitrile(lab: Lab) -> Summary:
    switch, atoms = lab.size(1000, 6), example("acrylonitrile-12")
    at, runs = switch * LIQUID["timestep"] / 1e3, {}
    panels = lab.figure("switch_acrylonitrile", 2, 2, sharex=True, sharey="row")
    for scale, energy, residual in zip(lab.size((0.25, 0.5), (0.25,)), panels[:2], panels[2:], strict=False):
        common = LIQUID | {"kernel_scale": scale, "steps": 2 * switch}
        kept = lab.run(atoms, **common, kernel="scaled-delta")
        switched = lab.run(atoms, **common, kernel="constant", kernel_switch_step=switch)
        for label, run in (("scaled delta throughout", kept), (f"exact kernel from {at:g} ps", switched)):
            energy.plot(run.ps, run.energy, lw=0.5, label=label)
            residual.plot(run.ps, run["residual"], lw=0.5)
        energy.set(title=f"c = {scale}", ylabel="ΔE (meV/atom)")
        residual.set(xlabel="time (ps)", ylabel="rms of q − n (e)")
        runs[f"c = {scale}"] = {
            "kept": kept.between(1.2 * at).summary(),
            "switched": switched.between(1.2 * at).summary(),
        }
    legend(panels[0])
    return runs


def _charge_errors(run: Run) -> np.ndarray:
    """‖q − q_SCF‖ in each frame."""
    atoms, errors = example("methane-16"), []
    atoms.calc = SparseMD(**GAMMA, solver="dense", threads=1)
    for positions, charges in zip(run.frames["position"], run.frames["charge"], strict=True):
        atoms.positions = positions
        errors.append(np.linalg.norm(charges - atoms.get_charges()))
    return np.array(errors)


def methane(lab: Lab) -> Summary:
    switch = lab.size(500, 10)
    settings = LIQUID | {"solver": "sparse", "threshold": 1e-6, "kernel": "constant", "kernel_scale": 0.25}
    run = lab.run(example("methane-16"), **settings, kernel_switch_step=switch, steps=2 * switch, frame_every=5)
    at, times, errors = switch * LIQUID["timestep"] / 1e3, run.frames["time"] / 1e3, _charge_errors(run)
    energy, charge = lab.figure("switch_methane", 2, sharex=True)
    energy.plot(run.ps, run.energy, lw=0.6)
    energy.set(ylabel="ΔE (meV/atom)")
    charge.semilogy(run.ps[1:], run["residual"][1:] * len(run.masses) ** 0.5, lw=0.6, label="‖q − n‖")
    charge.semilogy(times[1:], errors[1:], lw=0.6, label="‖q − q(SCF)‖")
    charge.axvline(at, color="0.4", ls=":", label="switch to the exact kernel")
    charge.set(ylabel="charge error (e)", xlabel="time (ps)")
    legend(charge)
    spans = {"before": (0.2 * at, at), "after": (1.2 * at, 2 * at)}
    return {
        name: run.between(start, stop).summary() | {"charge_error": errors[(times >= start) & (times <= stop)].mean()}
        for name, (start, stop) in spans.items()
    }


def kernel_switch(lab: Lab) -> Summary:
    return {"acrylonitrile": acrylonitrile(lab), "methane": methane(lab)}


if __name__ == "__main__":
    main(kernel_switch)
