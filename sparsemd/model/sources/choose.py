"""From the setting `model` to the source that reads it."""

from __future__ import annotations

import os
from pathlib import Path

from ...errors import InputError
from ..options import ModelOptions
from ..parameters import ParameterSet
from ..sets import store
from . import latte
from .fortran import files_in

_CHOICES = "Set model to chno, hartree-fock, a set that `sparsemd models` lists, or a folder of LATTE or .skf files."


def load_parameters(symbols: list[str], options: ModelOptions, begun_with: str = "") -> ParameterSet:
    """The tight-binding model that the settings name, for these elements.

    `begun_with` is the checksum of a run that goes on. If that is of the files as they are written, it keeps them so.
    """
    if begun_with and (unchanged := _load(symbols, options, as_written=True)).checksum() == begun_with:
        return unchanged
    return _load(symbols, options, as_written=False)


def _load(symbols: list[str], options: ModelOptions, as_written: bool) -> ParameterSet:
    if options.dispersion == "none":
        return _without_dispersion(symbols, options, as_written)
    from . import dispersion  # others need not wait for it to load

    given = dispersion.given_constants(options)
    return dispersion.added(_without_dispersion(symbols, options, as_written), given, options)


def _without_dispersion(symbols: list[str], options: ModelOptions, as_written: bool) -> ParameterSet:
    if options.model == "chno":
        return latte.load(latte.built_in(), symbols, options)
    by_name = store.is_name(options.model)
    folders = store.folders_of(options.model) if by_name else [_folder(options.model)]
    folders = [folder / "skfiles" if os.path.isdir(folder / "skfiles") else folder for folder in folders]
    if any(name in latte.FILES for folder in folders for name in files_in(folder)):
        if len(folders) > 1:
            raise InputError(f"The model {options.model} joins a LATTE set to another. Only .skf sets can be joined.")
        return latte.load(latte.read_folder(folders[0]), symbols, options)
    if any(map(store.is_parameter_file, files_in(folder := folders[0]))):
        from . import skf

        return skf.load(folders, symbols, options, options.model if by_name else str(folder), as_written)
    inner = next((path for path in sorted(folder.glob("*/*")) if store.is_parameter_file(path.name)), None)
    hint = _CHOICES if inner is None else f"Did you mean {inner.parent}?"
    raise InputError(f"The model folder {folder} holds neither .skf files nor {latte.ELEMENT_FILE}. {hint}")


def _folder(model: str) -> Path:
    folder = Path(os.path.expanduser(model))
    if os.path.isfile(folder):
        raise InputError(
            f"The model {model!r} is a file, not a folder. {_CHOICES} `sparsemd models install` takes an archive."
        )
    if not os.path.isdir(folder):
        raise InputError(
            f"The model {model!r} is neither built in nor a folder.{store.suggestion(folder.name)} {_CHOICES}"
        )
    return folder
