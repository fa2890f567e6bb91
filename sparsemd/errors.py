"""The two expected failures. Each message names the cause and what to change."""


class InputError(ValueError):
    """A structure, setting or parameter file cannot be used. The command line exits with status 2."""


class CalculationError(RuntimeError):
    """The calculation cannot go on. The command line exits with status 1."""
