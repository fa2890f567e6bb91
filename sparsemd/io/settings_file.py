"""Settings from a TOML file or from keywords, with one plain message for whatever is wrong with them."""

from __future__ import annotations

import difflib
import os
import re
import reprlib
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ..errors import InputError
from ..settings import BUILT_IN_MODELS, Settings
from ..text import read_text

_OTHER_CODES_NAMES = {"dt": "timestep", "temp": "temperature", "geometry": "structure", "supercell": "repeat"}


def make_settings(values: Mapping[str, Any], source: str = "") -> Settings:
    """Validated settings. `source` says where the values came from, and begins the message if one is wrong."""
    try:
        return Settings.model_validate(dict(values))
    except ValidationError as error:
        raise InputError(f"{source}{': ' if source else ''}{_explain(error.errors()[0], values)}") from None


def read_settings_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The values in a flat TOML file, with its paths made absolute.

    Each value is checked by itself here. Flags may still complete them, so `make_settings` checks the combination.
    """
    path = Path(path)
    text = read_text(path)
    try:
        values = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(_syntax_message(path, text, str(error))) from None
    try:
        Settings.model_validate(values)
    except ValidationError as error:
        problem = error.errors()[0]
        if problem["loc"]:
            key = re.search(rf"""^[ \t\["']*{re.escape(str(problem["loc"][0]))}[ \t"']*[=\].]""", text, re.MULTILINE)
            line = f", line {text.count(chr(10), 0, key.start()) + 1}" if key else ""
            raise InputError(f"{path}{line}: {_explain(problem, values)}") from None
    for name in {"structure", "model", "basis"} & values.keys():
        value = values[name]
        beside = path.absolute().parent / os.path.expanduser(value)
        if not os.path.exists(beside):  # perhaps written on Windows
            beside = path.absolute().parent / os.path.expanduser(value.replace("\\", "/"))
        if name == "model" and value.strip().lower() in BUILT_IN_MODELS:
            continue
        if name != "basis" or os.path.isfile(beside) or "/" in value:
            values[name] = str(beside)
    return values


def _syntax_message(path: Path, text: str, error: str) -> str:
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", error)
    if place is None:
        return f"{path} is not valid TOML: {error}. Write one `name = value` on each line."
    lines = text.rstrip().split("\n")
    number = min(int(place[1] or len(lines)), len(lines))
    line = lines[number - 1].strip()
    cures = (
        ("overwrite", error, "Give each setting only once."),
        ("[“”‘’]", line, 'Use straight quotes (").'),
        (r"\\", line, "Write paths with / or in single quotes."),
        (r"=\s*(True|False|TRUE|FALSE)\b", line, "Write true and false in lower case."),
        (r"=\s*-?(\d+,\d|\.\d|\d+\.(?!\d))", line, "Write numbers like 0.25, and lists like [2, 2, 2]."),
    )
    cure = next(
        (cure for pattern, where, cure in cures if re.search(pattern, where)),
        'Write `name = value`: numbers without units, words, paths and times in "quotes", lists like [2, 2, 2].',
    )
    return f"{path}, line {number}: `{line[:80]}` is not valid TOML ({error[: place.start()].lower()}). {cure}"


def _suggestion(word: str, known: Iterable[str]) -> str:
    matches = difflib.get_close_matches(word.lower().replace("-", "_"), list(known), 1, 0.65)
    return f" Did you mean {matches[0]}?" if matches else ""


def _explain(problem: Mapping[str, Any], values: Mapping[str, Any]) -> str:
    """One of pydantic's findings in the user's terms."""
    reason = problem["msg"].removeprefix("Value error, ")
    if not problem["loc"]:
        return reason
    name = str(problem["loc"][0])
    if name not in Settings.model_fields:
        if isinstance(problem["input"], dict) and problem["input"].keys() & Settings.model_fields.keys():
            return f"Settings are not grouped in sections. Remove the heading [{name}]."
        if name in ("output", "overwrite", "json"):
            return f"There is no setting {name!r}. Give --{name} on the command line."
        hint = _suggestion(_OTHER_CODES_NAMES.get(name.lower(), name), Settings.model_fields)
        return f"There is no setting {name!r}.{hint or ' `sparsemd run --help` lists the settings.'}"
    field, value = Settings.model_fields[name], values[name]
    if isinstance(value, dict) and (strays := sorted(value.keys() & Settings.model_fields.keys())):
        return f"The setting {strays[0]} stands under the heading [{name}]. Move it above all headings."
    hint = ""
    if problem["type"] == "literal_error":
        hint = _suggestion(str(problem["input"]), re.findall(r"'(.*?)'", reason))
    elif problem["type"].startswith(("greater_than", "less_than")):
        words = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}
        limits = [
            f"{words[key]} {getattr(rule, key):g}" for rule in field.metadata for key in words if hasattr(rule, key)
        ]
        reason = f"it must be {' and '.join(limits)}" if limits else reason
    reason = reason.replace("Input should", "it must").split(", unable to")[0].split(", got a")[0]
    reason = reason.replace("a valid dictionary", "a table by element").replace("a valid boolean", "true or false")
    reason = reason.replace("a valid integer", "an integer").replace("a valid ", "a ")
    return f"The setting {name} cannot be {reprlib.repr(value)}: {reason} ({field.description}).{hint}"
