"""Andersson, fig. 6: 0.1 ps of reactive nitromethane with and without truncation."""

from harness import Lab, Summary, legend, main
from reactive import mixture


def thresholds(lab: Lab) -> Summary:
    runs = {threshold: mixture(lab, threshold=threshold, steps=lab.size(1000, 4)) for threshold in (0, 1e-7, 1e-6)}
    exact, summary = runs[0], {}
    energy, shift, temperature, residual = lab.figure("thresholds", 4, sharex=True)
    for (threshold, run), width in zip(runs.items(), (2.4, 1.3, 0.6), strict=True):
        shifts = (run["total_energy"] - exact["total_energy"]) * 1e3 / len(run.masses)
        energy.plot(run["time"], exact.energy + shifts, lw=width, label=f"threshold {threshold:g}")
        shift.plot(run["time"], shifts, lw=0.6)
        temperature.plot(run["time"], run["temperature"], lw=width)
        residual.semilogy(run["time"][1:], run["residual"][1:], lw=width)
        summary[f"{threshold:g}"] = run.summary() | {
            "shift_at_start": shifts[0],
            "shift_max": abs(shifts).max(),
            "temperature_difference_max": abs(run["temperature"] - exact["temperature"]).max(),
        }
    energy.set(ylabel="ΔE (meV/atom)")
    shift.set(ylabel="E − E(threshold 0)\n(meV/atom)")
    temperature.set(ylabel="temperature (K)")
    residual.set(ylabel="rms of q − n (e)", xlabel="time (fs)")
    legend(energy)
    return summary


if __name__ == "__main__":
    main(thresholds)
