"""Answers from a run file: drift, species, spectra and the report."""
