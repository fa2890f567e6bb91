"""The folder of installed sets, and what a name in the setting `model` stands for."""

from __future__ import annotations

import contextlib
import difflib
import os
import re
from pathlib import Path

import platformdirs

from ...errors import InputError
from .catalogue import SETS, find, version_in

VARIABLE = "SPARSEMD_MODELS"
LATTE_FILES = ("electrons.dat", "bondints.nonortho", "ppots.nonortho")
PAIR_ENDINGS = (".skf", ".spl")
_NAME = re.compile(r"[a-z0-9][a-z0-9_.-]{0,63}")


def root() -> Path:
    """It need not exist."""
    chosen = os.environ.get(VARIABLE)
    return (
        Path(os.path.abspath(os.path.expanduser(chosen)))
        if chosen
        else platformdirs.user_data_path("sparsemd") / "models"
    )


def folder_name(name: str) -> str | None:
    """What the set of this name is called in the store. None for what cannot be a name, such as a path."""
    if known := find(name):
        return f"{known.name}-{version_in(name)}" if version_in(name) else known.full_name
    return name.lower() if _NAME.fullmatch(name.lower()) else None


def set_aside(folder: Path) -> Path:
    """Where a set lies for the moment in which another takes its place. It still counts there, in case of a kill."""
    return folder.with_name(f".{folder.name}.previous")


def is_parameter_file(name: str) -> bool:
    return name.lower().endswith(PAIR_ENDINGS) or name.lower() in LATTE_FILES


def holds_parameters(folder: str | Path) -> bool:
    with contextlib.suppress(OSError):
        return any(name == "skfiles" or is_parameter_file(name) for name in os.listdir(folder))
    return False


def _folder_names() -> list[str]:
    """Those in the store. One that is set aside counts under its own name."""
    names = os.listdir(root()) if os.path.isdir(root()) else []
    return sorted({re.sub(r"^\.(.*)\.previous$", r"\1", name) for name in names})


def release_order(name: str) -> list[int]:
    """Sorts names by their versions."""
    return [int(part) for part in re.findall(r"\d+", version_in(name))]


def installed(name: str) -> Path | None:
    """The folder of this set, if it is installed. A known set without a version stands for its newest release."""
    known = find(name)
    if known and not version_in(name):
        names = sorted((one for one in _folder_names() if find(one) is known), key=release_order, reverse=True)
    else:
        names = list(filter(None, [folder_name(name)]))
    folders = (folder for one in names for folder in (root() / one, set_aside(root() / one)))
    return next(filter(holds_parameters, folders), None)


def own_sets() -> list[str]:
    """The installed sets that are not in the catalogue."""
    return [name for name in _folder_names() if not find(name) and installed(name)]


def is_name(model: str, folder: str | Path = ".") -> bool:
    """Whether `model` names sets, one or several joined by +. Parameters at that path in `folder` come first."""
    return not holds_parameters(Path(folder, model)) and all(find(name) or installed(name) for name in model.split("+"))


def unshadowed(model: str) -> str:
    """A name that was given elsewhere, spelled so that no folder in the working directory can be taken for it."""
    own = folder_name(model) if holds_parameters(model) else None
    return str(installed(model) or root() / own) if own else model


def suggestion(name: str) -> str:
    return "".join(f" Did you mean {one}?" for one in difflib.get_close_matches(name.lower(), [*SETS, *own_sets()], 1))


def folders_of(model: str) -> list[Path]:
    """The folders of the sets that `model` names, with the bases of add-ons. The first to hold a pair supplies it."""
    names = model.split("+")[::-1]
    named = {known.name: name for name in names if (known := find(name))}
    bases = [named.get(SETS[name].base, SETS[name].base) for name in named if SETS[name].base]
    folders = {name: installed(name) for name in [*(name for name in names if name not in bases), *bases]}
    if missing := [name for name, folder in folders.items() if folder is None]:
        what = f"set {missing[0]} is" if len(missing) == 1 else f"sets {' and '.join(missing)} are"
        why = f" The add-on needs its base, {bases[0]}." if bases and bases[0] in missing else ""
        raise InputError(
            f"The parameter {what} not installed in {root()}.{why} Run `sparsemd models install {' '.join(missing)}`, "
            "or set model to a folder that holds the files."
        )
    return [folder for folder in folders.values() if folder]
