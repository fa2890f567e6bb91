"""Niklasson and Cawkwell, fig. 4: the vibrational spectrum of liquid methane, by XL-BOMD and by converged BOMD."""

import numpy as np
from harness import Lab, Run, Summary, example, legend, main
from methane_residual import CONSTANT_KERNEL

WAVENUMBER = 1e15 / 2.99792458e10  # cm⁻¹ in one cycle per fs
CONVERGED = {"solver": "dense", "dynamics": "bomd", "scf_tolerance": 1e-6, "temperature": 300}
BANDS = {"bend": (900, 2000), "stretch": (2500, 4000)}


def spectrum(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """The mass-weighted power spectrum of the velocities under a Hann window, with unit area."""
    velocities, spacing = run.frames["velocity"], run.frames["time"][1]
    amplitudes = np.fft.rfft(velocities * np.hanning(len(velocities))[:, None, None], 8192, axis=0)
    wavenumbers, power = np.fft.rfftfreq(8192, spacing) * WAVENUMBER, (abs(amplitudes) ** 2).sum(axis=2) @ run.masses
    return wavenumbers, power / power.sum() / wavenumbers[1]


def methane_spectrum(lab: Lab) -> Summary:
    length, summary = lab.size(1000, 10), {}  # fs
    panels = lab.figure("methane_spectrum", 2, sharex=True, sharey=True)
    for step, panel in zip((0.25, 0.5), panels, strict=True):
        common = {"timestep": step, "steps": round(length / step), "frame_every": round(1 / step)}
        bomd, xl = (lab.run(example("methane-16"), **common, **method) for method in (CONVERGED, CONSTANT_KERNEL))
        (wavenumbers, reference), (_, power) = spectrum(bomd), spectrum(xl)
        panel.plot(wavenumbers, reference, lw=2.5, color="0.7", label="converged BOMD")
        panel.plot(wavenumbers, power, lw=0.9, label="XL-BOMD")
        panel.set(title=f"δt = {step} fs", ylabel="density of states (cm)", xlim=(0, 4000))
        early = round(lab.size(100, 10))  # frames, before chaos parts the trajectories
        summary[f"{step} fs"] = {
            "overlap": np.minimum(reference, power).sum() * wavenumbers[1],
            "early_distance": abs(xl.frames["position"][early] - bomd.frames["position"][early]).max(),
        }
        for band, (low, high) in BANDS.items():
            inside = (wavenumbers > low) & (wavenumbers < high)
            centres = [np.average(wavenumbers[inside], weights=curve[inside]) for curve in (reference, power)]
            summary[f"{step} fs"] |= {f"{band}_bomd": centres[0], f"{band}_shift": centres[1] - centres[0]}
    panels[-1].set(xlabel="wavenumber (1/cm)")
    legend(panels[0])
    return summary


if __name__ == "__main__":
    main(methane_spectrum)
