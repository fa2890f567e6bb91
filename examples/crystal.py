"""The cell of solid naphthalene at 300 K and 1 bar, with and without dispersion, beside the measured one."""

import numpy as np
from ase.geometry import cell_to_cellpar
from study import BLUE, GREY, ORANGE, Study

from sparsemd import RunReader

NAMES = ("a (Å)", "b (Å)", "c (Å)", "β (°)", "V (Å³)")


def unit_cells(run: RunReader) -> np.ndarray:
    """Those five at each frame. The structure starts from the measured cell."""
    cells = [run.frame(index).cell / np.reshape(run.settings["repeat"], (3, 1)) for index in range(run.frame_count)]
    return np.array([[*cell_to_cellpar(cell)[[0, 1, 2, 4]], abs(np.linalg.det(cell))] for cell in cells])


def main() -> None:
    study = Study("crystal", __doc__)
    study.sweep("dispersion=uff,none")
    volumes, *lengths = study.panels(3)
    lengths[0].sharey(lengths[1])
    lines = {"": NAMES}
    for dispersion, colour, axes in zip(("uff", "none"), (BLUE, ORANGE), lengths, strict=True):
        with RunReader(study.folder / f"dispersion-{dispersion}.h5") as run:
            cells, time = unit_cells(run), [run.frame_time(index) / 1e3 for index in range(run.frame_count)]
        volumes.plot(time, cells[:, 4], color=colour, label=f"dispersion {dispersion}")
        for name, style, length in zip("abc", ("-", "--", ":"), cells.T, strict=False):
            axes.plot(time, 100 * (length / length[0] - 1), style, color=colour, label=name)
        axes.set(xlabel="time (ps)", ylabel="length less the measured one (%)", title=f"dispersion {dispersion}")
        axes.legend(frameon=False)
        lines["measured"] = tuple(f"{value:.2f}" for value in cells[0])
        lines[dispersion] = tuple(f"{value:.2f}" for value in cells[len(cells) // 2 :].mean(axis=0))
    volumes.axhline(cells[0, 4], color=GREY, linestyle="--", label="measured")
    volumes.set(xlabel="time (ps)", ylabel="volume of the unit cell (Å³)")
    volumes.legend(frameon=False)
    print(
        "Means over the second half:",
        *(f"{name:9}" + "".join(f"{one:>9}" for one in line) for name, line in lines.items()),
        sep="\n",
    )
    study.save()


if __name__ == "__main__":
    main()
