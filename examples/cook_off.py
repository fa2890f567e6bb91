"""A cook-off of liquid nitromethane in four stages: its temperature and pressure, and what it turns into."""

import numpy as np
from study import BLUE, ORANGE, Study

from sparsemd import RunReader

SPECIES = 6


def smooth(values: np.ndarray) -> np.ndarray:
    """Means over 200 stretches."""
    return np.array([part.mean() for part in np.array_split(values, min(200, len(values)))])


def main() -> None:
    study = Study("cook-off", __doc__)
    path = study.folder / "run.h5"
    study.sparsemd(*(("resume", path) if path.exists() else ("run", study.settings, "--output", path, *study.flags)))
    outputs = "--output", study.folder / "report.html", "--csv", study.folder / "csv", "--overwrite"
    study.sparsemd("report", path, *outputs, parallel=False)
    panels, stages, species = study.panels(3), study.table("stages"), study.table("species")
    with RunReader(path) as run:
        time = smooth(run.column("time")) / 1e3
        panels[0].plot(time, smooth(run.column("temperature")), color=ORANGE)
        panels[1].plot(time, smooth(run.column("pressure")), color=BLUE)
    time = smooth(species.pop("time (ps)"))
    for title, counts in list(species.items())[:SPECIES]:
        panels[2].plot(time, smooth(counts), label=title.partition(":")[0])
    panels[2].legend(frameon=False, loc="center left", fontsize=8, handlelength=1)
    for axes, label in zip(panels, ("temperature (K)", "pressure (GPa)", "molecules"), strict=True):
        axes.set(xlabel="time (ps)", ylabel=label, xlim=(0, stages["to (ps)"][-1]), ylim=0)
        for number, (name, start, end) in enumerate(
            zip(stages["name"], stages["from (ps)"], stages["to (ps)"], strict=True)
        ):
            axes.axvspan(start, end, color="black", alpha=0.06 * (number % 2), linewidth=0)
            axes.text(
                (start + end) / 2, 1.01 + 0.05 * (number % 2), name, ha="center", transform=axes.get_xaxis_transform()
            )
    study.save()


if __name__ == "__main__":
    main()
