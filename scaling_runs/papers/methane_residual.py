"""Niklasson and Cawkwell, fig. 3: the residual in liquid methane against the time step."""

import numpy as np
from harness import Lab, Summary, example, exponent, legend, main

CONSTANT_KERNEL = {"solver": "dense", "kernel": "constant", "temperature": 300}


def methane_residual(lab: Lab) -> Summary:
    steps, residuals = np.array(lab.size((0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8), (0.2, 0.4))), []
    for step in steps.tolist():
        run = lab.run(example("methane-16"), **CONSTANT_KERNEL, timestep=step, steps=lab.size(2000, round(8 / step)))
        residuals.append(run.summary()["residual_rms"])
    (panel,) = lab.figure("methane_residual", 1)
    panel.loglog(steps, residuals, "o", label="measured")
    panel.loglog(steps, residuals[0] * (steps / steps[0]) ** 2, label="∝ δt²")
    panel.set(xlabel="time step (fs)", ylabel="rms of q − n (e)")
    panel.set_xticks(steps, [f"{step:g}" for step in steps])
    panel.set_xticks([], minor=True)
    legend(panel)
    return {"timesteps": steps, "residual_rms": residuals, "exponent": exponent(steps, residuals)}


if __name__ == "__main__":
    main(methane_residual)
