"""Flags that commands share: one for each setting, the input, and --json."""

from __future__ import annotations

import argparse
import contextlib
import json
import math
import os
import re
import tomllib
import types
import typing
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from ellpack import Communicator

from ..errors import InputError
from ..io.settings_file import make_settings, read_settings_file
from ..protocol.contradictions import check_reaches_a_stage
from ..settings import Settings
from ..text import check_nesting, decode

if TYPE_CHECKING:
    from ase import Atoms

_HEADINGS = {  # by the first setting under each
    "structure": "the system",
    "model": "the model",
    "solver": "the solver",
    "kernel": "the kernel",
    "dynamics": "the dynamics",
    "frame_every": "output",
    "time_limit": "resources",
}
_TRUTH = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)
_METAVARS = {bool: "true|false", int: "N", float: "X", str: "NAME", tuple: "X ...", dict: "ELEMENT=VALUE ..."}
_OWN_METAVARS = {"structure": "FILE", "repeat": "A B C", "time_limit": "TIME"}
_OWN_METAVARS |= {"dispersion_parameters": "NAME=X ...", "stage": "'{steps = N, ...}'"}
_OWN_METAVARS |= {"elements": "ELEMENT ...", "kpoints": "auto|A B C"}
_ELEMENTS = re.compile(r"[^./-][^./]*", re.IGNORECASE)
_NUMBERS = re.compile(r"[-+\u2212\[(]*\.?\d[-+\d.,eEx\])\s]*")


def _annotation(name: str) -> Any:
    """A setting's type, without its None."""
    annotation = Settings.model_fields[name].annotation
    optional = typing.get_origin(annotation) in (types.UnionType, typing.Union)
    return typing.get_args(annotation)[0] if optional else annotation


def _kind(name: str) -> Any:
    """bool, int, float, str, tuple, dict or Literal."""
    return typing.get_origin(_annotation(name)) or _annotation(name)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _metavar(name: str) -> str:
    kind = _kind(name)
    return _OWN_METAVARS.get(name) or _METAVARS.get(kind) or "|".join(typing.get_args(_annotation(name)))


def _number(text: str) -> Any:
    """The number that `text` spells, or else the text, for the settings to accept or refuse."""
    text = decode(text.encode(errors="replace")).strip()
    for convert in (int, float):
        with contextlib.suppress(ValueError):
            return convert(text)
    return text


def _table(name: str, text: str) -> dict[str, Any]:
    """From an inline TOML table, or from the short form O=p H=s, where O=1,2,3,4 is a list."""
    with contextlib.suppress(tomllib.TOMLDecodeError):
        if isinstance(table := tomllib.loads(f"table = {text}")["table"], dict):
            return table
    before, *parts = re.split(r"(\w+)[\"']?\s*[=:]", text)
    if before.strip("{\"' ") or not parts or len(set(parts[::2])) < len(parts[::2]):
        form = _metavar(name).rstrip(" .")
        raise InputError(f"Cannot read {_flag(name)} {text}. Write {form} once for each {form.split('=')[0].lower()}.")
    lists = typing.get_origin(typing.get_args(_annotation(name))[1]) is tuple
    rows = ([_number(word) for word in re.findall(r"[^\s,;\[\]{}\"']+", part)] for part in parts[1::2])
    return {key: row if lists or len(row) != 1 else row[0] for key, row in zip(parts[::2], rows, strict=True)}


def parse_value(name: str, text: str) -> Any:
    """The value of the setting `name` as typed on the command line. `make_settings` checks it."""
    kind = _kind(name)
    if kind in (str, Literal) or text == Settings.model_fields[name].default:  # such as auto for a list of numbers
        return text
    check_nesting(text if kind is dict or name == "stage" else "", _flag(name))
    if text.lower() == "none":  # takes back what a settings file says
        return Settings.model_fields[name].default
    if kind is bool:
        return _TRUTH.get(text.lower(), text)
    if name == "stage":
        with contextlib.suppress(tomllib.TOMLDecodeError):
            return [tomllib.loads(f"table = {text}")["table"]]
        raise InputError(f"Cannot read --stage {text}. Write a TOML table, such as '{{steps = 100, pressure = 1}}'.")
    if name == "elements":
        return re.findall(r"""[^\s,\[\]"]+""", text)
    if kind is tuple:
        return [_number(word) for word in re.findall(r"[^\s,x\[\]()]+", text)]
    return _table(name, text) if kind is dict else _number(text)


class _Setting(argparse.Action):
    """The flag of one setting. Only flags that were given appear in the parsed arguments."""

    def __call__(self, _: Any, namespace: argparse.Namespace, text: Any, flag: str | None = None) -> None:
        value = parse_value(self.dest, "true" if text is None else text)
        if isinstance(value, dict):
            value = getattr(namespace, self.dest, {}) | value
        if self.dest == "stage" and value:
            value = [*getattr(namespace, "stage", ()), *value]
        setattr(namespace, self.dest, value)

    def gather(self, words: list[str]) -> str:
        """Take this flag's value off the front of `words`. Unlike argparse, it leaves INPUT after `--repeat 2 2 2`."""
        kind, taken = _kind(self.dest), list[str]()
        if kind is bool:
            return words.pop(0) if words and words[0].lower() in _TRUTH else "true"
        while words and not words[0].startswith("--"):
            more = _NUMBERS.fullmatch(words[0]) if kind is tuple else kind is dict and "=" in words[0]
            if self.dest == "elements":
                more = _ELEMENTS.fullmatch(words[0]) and not os.path.isfile(words[0])
            if taken and not more:
                break
            taken.append(words.pop(0))
        if not taken:
            raise InputError(f"{_flag(self.dest)} needs a value: {self.metavar}.")
        return " ".join(taken)


def add_settings(parser: argparse.ArgumentParser, names: Collection[str] | None = None, defaults: bool = True) -> None:
    """Add a flag for each of the settings `names`, or for all. `defaults` says whether the help shows them."""
    for name, field in Settings.model_fields.items():
        if name in _HEADINGS:
            group = parser.add_argument_group(_HEADINGS[name])
        if names is not None and name not in names:
            continue
        kind, text = _kind(name), str(field.description).replace("%", "%%")
        if defaults and field.default not in (None, {}, ()):
            shown = " ".join(map(str, field.default)) if kind is tuple else str(field.default).lower()
            text += f" (default: {shown.removesuffix('.0')})"
        options: dict[str, Any] = {"dest": name, "default": argparse.SUPPRESS}
        nargs = "?" if kind is bool else None
        group.add_argument(_flag(name), action=_Setting, nargs=nargs, metavar=_metavar(name), help=text, **options)
        if kind is bool:
            group.add_argument(_flag(f"no_{name}"), action="store_false", help=f"{_flag(name)} false", **options)


def add_input(parser: argparse.ArgumentParser, names: Collection[str] | None = None) -> None:
    """Add INPUT, and the flags of `add_settings`."""
    parser.usage = "%(prog)s INPUT [options]"
    parser.add_argument("input", metavar="INPUT", help="a structure file, a run file, or a TOML file of settings")
    add_settings(parser, names)


def given_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """The settings that flags gave."""
    return {name: value for name, value in vars(arguments).items() if name in Settings.model_fields}


def read_given(arguments: argparse.Namespace, spares: Sequence[Mapping[str, Any]] = ()) -> dict[str, Any]:
    """The settings that the user gives: those of INPUT, and the flags over them.

    Those of a sweep may be incomplete without the setting that it varies. The first of the `spares` that fits is added.
    """
    flags, path = given_settings(arguments), Path(os.path.expanduser(arguments.input))
    if path.suffix.lower() == ".toml":
        values = read_settings_file(path) | flags
    elif "structure" in flags:
        raise InputError(f"Both {path} and --structure name a structure. Give only one.")
    else:
        values = {"structure": str(path)} | flags
    if values.get("structure") is None:
        raise InputError(f'{path} names no structure. Add a line such as structure = "water.xyz".')
    for spare in ({}, *spares):
        with contextlib.suppress(InputError):
            make_settings({**spare, **values})
            return {**spare, **values}
    return {**(spares[0] if spares else {}), **values}


def _check_flags(arguments: argparse.Namespace, settings: Settings) -> None:
    """Refuse a flag that the stages of a settings file would leave without effect."""
    if Path(arguments.input).suffix.lower() == ".toml":
        for name in given_settings(arguments):
            check_reaches_a_stage(settings, name, _flag(name))


def read_input(
    arguments: argparse.Namespace,
    comm: Communicator,
    spares: Sequence[Mapping[str, Any]] = (),
    computed_here: bool = True,
) -> tuple[Atoms | None, Settings]:
    """The atoms, on rank 0, and the given settings completed by what the structure states."""
    from ..io.structures import input_on_root, load_input  # not every command needs ASE

    atoms, settings = input_on_root(comm, lambda: load_input(read_given(arguments, spares), None, computed_here))
    _check_flags(arguments, settings)
    return atoms, settings


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object on standard output")


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(values: Mapping[str, Any]) -> None:
    """Print `values` as one line of strict JSON: arrays become lists, and what is not finite null."""
    print(json.dumps(_plain(values), allow_nan=False, default=str))
