"""From the setting `model` to the source that reads it."""

from __future__ import annotations

import os
from pathlib import Path

from ...errors import InputError
from ..options import ModelOptions
from ..parameters import ParameterSet
from . import latte
from .fortran import files_in


def load_parameters(symbols: list[str], options: ModelOptions) -> ParameterSet:
    """The tight-binding model that the settings name, for these elements."""
    if options.dispersion == "none":
        return _without_dispersion(symbols, options)
    from . import dispersion  # others need not wait for it to load

    given = dispersion.given_constants(options)
    return dispersion.added(_without_dispersion(symbols, options), given, options)


def _without_dispersion(symbols: list[str], options: ModelOptions) -> ParameterSet:
    if options.model == "chno":
        return latte.load(latte.built_in(), symbols, options)
    folder = Path(os.path.expanduser(options.model))
    choices = "Set model to chno, hartree-fock, or a folder of LATTE or .skf files."
    if not os.path.isdir(folder):
        problem = "is a file, not a folder" if os.path.isfile(folder) else "is neither built in nor a folder"
        raise InputError(f"The model {options.model!r} {problem}. {choices}")
    if os.path.isdir(folder / "skfiles"):  # as the sets' repositories are laid out
        folder /= "skfiles"
    files = files_in(folder)
    if any(name in files for name in latte.FILES):
        return latte.load(latte.read_folder(folder), symbols, options)
    if any(name.endswith(".skf") for name in files):
        from . import skf

        return skf.load(folder, symbols, options)
    inner = next((path for pattern in ("*/*.skf", "*/electrons.dat") for path in sorted(folder.glob(pattern))), None)
    hint = choices if inner is None else f"Did you mean {inner.parent}?"
    raise InputError(f"The model folder {folder} holds neither .skf files nor {latte.ELEMENT_FILE}. {hint}")
