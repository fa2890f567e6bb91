"""Linear-scaling quantum molecular dynamics for reactive systems.

The public names are those in `__all__`. The modules are not public.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import CalculationError, InputError
from .platforms import unsupported_platform
from .version import __version__ as __version__

if TYPE_CHECKING:
    from .api import simulate
    from .calculator import SparseMD
    from .io.run_reader import RunReader

__all__ = ["CalculationError", "InputError", "RunReader", "SparseMD", "simulate"]
_HOMES = {"RunReader": ".io.run_reader", "SparseMD": ".calculator", "simulate": ".api"}


def __getattr__(name: str) -> Any:
    """Load the heavy modules on first use, so that the command line starts at once."""
    if name not in _HOMES:
        raise AttributeError(f"module 'sparsemd' has no attribute {name!r}")
    if reason := unsupported_platform():
        raise ImportError(reason)
    return getattr(import_module(_HOMES[name], __name__), name)
