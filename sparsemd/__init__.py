"""Linear-scaling quantum molecular dynamics."""

__version__ = "0.1.0"
