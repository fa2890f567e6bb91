"""Redo every figure of docs/experiments.md."""

from density_matrix import density_matrix
from harness import main
from hydrogen import hydrogen
from iron import iron
from kernel_switch import kernel_switch
from methane_residual import methane_residual
from methane_spectrum import methane_spectrum
from preconditioners import preconditioners
from reactive import reactive
from thresholds import thresholds
from timesteps import timesteps
from water_counts import water_counts
from water_timing import water_timing

if __name__ == "__main__":
    main(
        reactive,
        timesteps,
        thresholds,
        preconditioners,
        water_timing,
        water_counts,
        kernel_switch,
        methane_residual,
        methane_spectrum,
        iron,
        hydrogen,
        density_matrix,
    )
