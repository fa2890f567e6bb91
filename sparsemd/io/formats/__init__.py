"""Readers of the common structure formats. Unlike ASE's, they check the atom count and name the line of a mistake."""
