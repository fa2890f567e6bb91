"""How the nuclei move: velocity Verlet, composed of the nuclei, a thermostat and the dynamics of the cell."""
