"""From the setting `model` to the source that reads it."""

from __future__ import annotations

import os
from pathlib import Path

from ...errors import InputError
from ...settings import Settings
from ..parameters import ParameterSet
from . import latte
from .fortran import files_in


def load_parameters(symbols: list[str], settings: Settings) -> ParameterSet:
    """The tight-binding model that the settings name, for these elements."""
    if settings.model == "chno":
        return latte.load(latte.built_in(), symbols, settings)
    folder = Path(os.path.expanduser(settings.model))
    choices = "Set model to chno, hartree-fock, or a folder of LATTE or .skf files."
    if not os.path.isdir(folder):
        problem = "is a file, not a folder" if os.path.isfile(folder) else "is neither built in nor a folder"
        raise InputError(f"The model {settings.model!r} {problem}. {choices}")
    if os.path.isdir(folder / "skfiles"):  # as the sets' repositories are laid out
        folder /= "skfiles"
    files = files_in(folder)
    if any(name in files for name in latte.FILES):
        return latte.load(latte.read_folder(folder), symbols, settings)
    if any(name.endswith(".skf") for name in files):
        from . import skf

        return skf.load(folder, symbols, settings)
    inner = next((path for pattern in ("*/*.skf", "*/electrons.dat") for path in sorted(folder.glob(pattern))), None)
    hint = choices if inner is None else f"Did you mean {inner.parent}?"
    raise InputError(f"The model folder {folder} holds neither .skf files nor {latte.ELEMENT_FILE}. {hint}")
