"""Linear-scaling quantum molecular dynamics for reactive systems.

The public names are those in `__all__`. The modules are not public.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import CalculationError, InputError

if TYPE_CHECKING:
    from .api import simulate
    from .calculator import SparseMD

__version__ = "0.1.0"
__all__ = ["CalculationError", "InputError", "SparseMD", "simulate"]


def __getattr__(name: str) -> Any:
    """Load the heavy modules on first use, so that the command line starts at once."""
    if name not in __all__:
        raise AttributeError(f"module 'sparsemd' has no attribute {name!r}")
    return getattr(import_module(".calculator" if name == "SparseMD" else ".api", __name__), name)
