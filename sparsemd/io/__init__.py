"""Settings files, structure files, the run file and its checkpoint."""
