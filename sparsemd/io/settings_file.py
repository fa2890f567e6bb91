"""Settings from a TOML file or from keywords, with one plain message for whatever is wrong with them."""

from __future__ import annotations

import difflib
import os
import re
import reprlib
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ..errors import InputError
from ..model.sets import store
from ..protocol.contradictions import check_protocol
from ..protocol.stages import ordinal
from ..settings import BUILT_IN_MODELS, Settings
from ..text import check_nesting, read_text

LARGEST_FILE = 10**6  # bytes
_OTHER_CODES_NAMES = {"dt": "timestep", "temp": "temperature", "geometry": "structure", "supercell": "repeat"}


def make_settings(values: Mapping[str, Any], source: str = "") -> Settings:
    """Validated settings. `source` says where the values came from, and begins the message if one is wrong."""
    try:
        check_protocol(settings := Settings.model_validate(dict(values)))
    except (ValidationError, InputError) as error:
        problem = error if isinstance(error, InputError) else _explain(error.errors()[0], values)
        raise InputError(f"{source}{': ' if source else ''}{problem}") from None
    return settings


def check_each(values: Mapping[str, Any]) -> None:
    """Refuse a value that is wrong by itself. Others may still complete them, so their combination is not checked."""
    if problem := _problem_of_one(values):
        raise InputError(_explain(problem, values))


def _problem_of_one(values: Mapping[str, Any]) -> Mapping[str, Any] | None:
    try:
        Settings.model_validate(dict(values))
    except ValidationError as error:
        return next((problem for problem in error.errors() if problem["loc"]), None)
    return None


def read_settings_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The values in a TOML file, with its paths made absolute.

    Each value is checked by itself here. Flags may still complete them, so `make_settings` checks the combination.
    """
    path = Path(path)
    text = read_text(path, LARGEST_FILE)
    check_nesting(text, str(path))
    try:
        values = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(_syntax_message(path, text, str(error))) from None
    if problem := _problem_of_one(values):
        raise InputError(f"{path}{_line(text, problem['loc'])}: {_explain(problem, values)}")
    total = Settings(stage=values["stage"]).steps if values.get("stage") else 0
    if total and Settings(steps=values.get("steps", total)).steps != total:
        raise InputError(
            f"{path}{_line(text, ('steps',))}: steps is {values['steps']}, but the stages have {total} together. "
            "Remove it. The flag --steps ends a run early, or extends its last stage."
        )
    for name in {"structure", "model", "basis"} & values.keys():
        value = values[name]
        beside = path.absolute().parent / os.path.expanduser(value)
        if not os.path.exists(beside):  # perhaps written on Windows
            beside = path.absolute().parent / os.path.expanduser(value.replace("\\", "/"))
        if name == "model" and value.strip().lower() in BUILT_IN_MODELS:
            continue
        if name == "model" and store.is_name(value, path.parent):
            values[name] = store.unshadowed(value)
        elif name != "basis" or os.path.isfile(beside) or "/" in value:
            values[name] = str(beside)
    return values


def _line(text: str, place: Sequence[Any]) -> str:
    """Where a setting stands, or a stage, or a stage's setting."""
    start, headings = 0, list(re.finditer(r"^[ \t]*\[\[[ \t]*stage", text, re.MULTILINE))
    if place[0] == "stage" and len(place) > 1 and place[1] < len(headings):
        start, place = headings[place[1]].start(), place[2:] or place
    key = re.compile(rf"""^[ \t\["']*{re.escape(str(place[0]))}[ \t"']*[=\].]""", re.MULTILINE).search(text, start)
    return f", line {text.count(chr(10), 0, key.start()) + 1}" if key else ""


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
    name, *inner = problem["loc"]
    if name == "stage" and inner and problem["type"] != "dict_type":
        within = _explain({**problem, "loc": inner[1:]}, list(values["stage"])[inner[0]])
        return f"In the {ordinal(inner[0])} [[stage]]: {within}"
    if name == "stage" and problem["type"] == "value_error":
        return reason
    if name in ("stage", "stages"):
        return "Begin each stage with the heading [[stage]], in two brackets. In Python, stage is a list of dicts."
    name = str(name)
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
