"""`sparsemd models`: list, show, install and remove parameter sets."""

from __future__ import annotations

import argparse
import logging
import os
import textwrap
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..model.sets import store
from ..model.sets.catalogue import SETS, KnownSet, find, version_in
from ..model.sources import latte
from ..model.sources.skf_names import pair_files
from ..model.sources.skf_sets import unknown_numbers
from ..settings import BUILT_IN_MODELS
from .options import add_json, print_json

_LOG = logging.getLogger("sparsemd")
_WIDTH = 120
_CHNO = KnownSet(
    "chno",
    purpose="the default model: organic molecules and their reactions",
    latte=True,
    licence="GPL-2.0",
    home="https://github.com/lanl/LATTE",
    bases={"s": ["H"], "p": ["C", "N", "O"]},
    papers={"all": ["LATTE, Los Alamos National Laboratory"]},
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    parser.usage = "%(prog)s [list | show NAME | install NAME [--from SOURCE] | install SOURCE | remove NAME] [options]"
    parser.epilog = f"Sets are kept in {store.root()}; the variable {store.VARIABLE} chooses another folder."
    add("words", nargs="*", metavar="ACTION NAME", help="what to do (default: list), and with which sets")
    add("--from", dest="source", metavar="SOURCE", help="an archive, a folder or a URL (default: the makers' address)")
    add("--overwrite", action="store_true", help="replace installed files that differ")
    add("--allow-changes", action="store_true", help="take files for the named set although nothing in them tells it")
    add_json(parser)


def execute(arguments: argparse.Namespace) -> int:
    action, *names = arguments.words or ["list"]
    if action not in ("list", "show", "install", "remove"):
        raise InputError(f"`sparsemd models` cannot {action!r}. Write list, or show, install or remove and a name.")
    if action != "install" and (arguments.source or arguments.overwrite or arguments.allow_changes):
        raise InputError("--from, --overwrite and --allow-changes belong to `sparsemd models install`. Leave them out.")
    if not names and action != "list" and not arguments.source:
        raise InputError(f"Say which set to {action}, as in `sparsemd models {action} 3ob`.")
    if action == "install":
        said = _install(names, arguments)
    elif action == "remove":
        said = _remove(names)
    else:
        every = ["chno", *SETS, *(name for name in store.own_sets() if name not in BUILT_IN_MODELS)]
        said = dict.fromkeys(names or every, "")
    entries = [_entry(name) for name in said if action != "remove" or find(name)]
    if arguments.json:
        print_json(
            {"folder": store.root(), "models": entries} | ({"removed": list(said)} if action == "remove" else {})
        )
    elif action == "list":
        print(_table(entries))
    elif action == "show":
        print("\n\n".join(map(_page, entries)))
    else:
        print("\n".join(said.values()))
    return 0


def _install(names: list[str], arguments: argparse.Namespace) -> dict[str, str]:
    """What to say of each set."""
    from ..model.sets.download import is_address
    from ..model.sets.install import Permissions, install

    requests = []
    for word in names or [""]:
        if word.lower() in BUILT_IN_MODELS:
            raise InputError(f"{word} is built in, so it needs no installing, and no other set can take its name.")
        is_path = store.holds_parameters(word) if find(word) else os.path.exists(os.path.expanduser(word))
        is_source = not arguments.source and (is_path or is_address(word))
        requests.append(("", word) if is_source else (word, arguments.source or ""))
    said = {}
    for done in install(requests, Permissions(arguments.overwrite, arguments.allow_changes)):
        known = find(done.name)
        name = known.name if known and store.installed(known.name) == store.installed(done.name) else done.name
        entry = _entry(name)
        state = "Installed" if done.is_new else "Already installed:"
        lines = [f"{state} {name} in {entry['path']}, {_holdings(entry)}."]
        if done.changed:
            lines.append(unknown_numbers(done.changed))
        if known:
            lines += [known.citation(entry["installed_elements"] or known.elements), known.remark]
            if known.base and not store.installed(known.base):
                _LOG.warning(f"{name} is an add-on, and needs its base too: `sparsemd models install {known.base}`.")
        lines += [_cliffs(entry["path"], known), f"Use it with --model {name}."]
        said[name] = "\n".join(filter(None, lines))
    return said


def _remove(names: list[str]) -> dict[str, str]:
    from ..model.sets.install import remove

    said = {name: f"Removed {folder}." for name, folder in remove(names).items()}
    for known in SETS.values():
        orphaned = known.base and store.installed(known.name) and not store.installed(known.base)
        if orphaned and known.family in map(find, names):
            _LOG.warning(f"The add-on {known.name} cannot be used until {known.base} is installed again.")
    return said


def _cliffs(folder: Path, known: KnownSet | None) -> str:
    """A sentence on the repulsions in an installed folder that have a cliff, if any do."""
    from ..model.sets.contents import cliffs_in

    if not (pairs := cliffs_in(folder)):
        return ""
    return f"These repulsions have a cliff: {', '.join(pairs)}. {known.repair if known else ''}".strip()


def _held(folder: Path) -> tuple[list[str], int]:
    """The elements in an installed folder, and its number of parameter files."""
    if pairs := pair_files(folder):
        return sorted({symbol for pair in pairs for symbol in pair}), len(pairs)
    try:
        return sorted({first for first, *_ in latte.read_folder(folder).two_centre}), len(latte.FILES)
    except InputError:  # a calculation says what is wrong; the list must not fail for it
        return [], 0


def _entry(name: str) -> dict[str, Any]:
    """What is known of a set, as the JSON has it."""
    built_in = name.lower() == "chno"
    known, folder = (_CHNO, None) if built_in else (find(name), store.installed(name))
    if known is None and folder is None:
        raise InputError(f"No set {name} is known or installed.{store.suggestion(name)} `sparsemd models` lists them.")
    held, files = _held(folder) if folder else (_CHNO.elements * built_in, 0)
    entry = {"name": known.name if known else name.lower(), "known": bool(known), "built_in": built_in}
    entry |= {"installed": built_in or bool(folder), "path": folder, "installed_elements": held, "files": files}
    if known is None:
        return entry | {"elements": held, "licence": None, "citations": [], "purpose": "a set of your own"}
    published = 0 if built_in else len(latte.FILES) if known.latte else len(known.fingerprints)
    return entry | {
        "version": version_in(folder.name if folder else name) or known.version or None,
        "purpose": known.purpose,
        "remark": known.remark or None,
        "elements": known.elements,
        "base": known.base or None,
        "published_files": published,
        "licence": known.licence,
        "citations": known.papers_for(known.elements),
        "page": known.page,
        "addresses": [] if built_in else known.addresses(version_in(name)),
    }


def _is_partial(entry: dict[str, Any]) -> bool:
    return entry["files"] < entry.get("published_files", 0)


def _holdings(entry: dict[str, Any]) -> str:
    part = f" ({entry['files']} of its {entry['published_files']} files)" if _is_partial(entry) else ""
    return f"for {', '.join(entry['installed_elements'])}{part}"


def _wrapped(label: str, text: str, indent: int) -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=label.ljust(indent),
        subsequent_indent=" " * indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _table(entries: list[dict[str, Any]]) -> str:
    width = max(len(entry["name"]) for entry in entries) + 2
    lines = [f"{'name':{width}}{'installed':11}{'licence':14}elements"]
    for entry in entries:
        state = "no" if not entry["installed"] else "partly" if _is_partial(entry) else "yes"
        elements = " ".join(entry["elements"]) + (f" (add-on to {entry['base']})" if entry.get("base") else "")
        elements += f" (installed: {' '.join(entry['installed_elements'])})" * (state == "partly")
        state = "built in" if entry["built_in"] else state
        lines.append(f"{entry['name']:{width}}{state:11}{entry['licence'] or 'not known':14}{elements}")
        if papers := entry["citations"]:
            lines.append(_wrapped("", f"cite {papers[0]}" + f", and {len(papers) - 1} more" * (len(papers) > 1), width))
    lines += ["", f"Sets are kept in {store.root()}."]
    lines.append("`sparsemd models show NAME` tells more of one, and `sparsemd models install NAME` fetches it.")
    return "\n".join(lines)


def _page(entry: dict[str, Any]) -> str:
    known = _CHNO if entry["built_in"] else find(entry["name"])
    state = (
        f"in {entry['path']}, {_holdings(entry)}" if entry["path"] else f"no: `sparsemd models install {entry['name']}`"
    )
    rows = [("for", entry["purpose"]), ("elements", ", ".join(entry["elements"]))]
    rows.append(("installed", "built in" if entry["built_in"] else state))
    rows.append(("faults", _cliffs(entry["path"], known) if entry["path"] else ""))
    if known is not None:
        rows += [("add-on to", known.base), ("note", known.remark), ("physics", _physics(known.family))]
        shells = [f"{basis} on {', '.join(symbols)}" for basis, symbols in known.bases.items()]
        for other, bases in known.bases_beside.items():
            shells += [f"{basis} on {symbol} if {other} is present" for symbol, basis in bases.items()]
        rows += [("shells", "up to " + "; ".join(shells) if shells else ""), ("licence", known.licence)]
        for users, papers in known.papers.items():
            rows += [("cite", paper + f", for {', '.join(users.split())}" * (users != "all")) for paper in papers]
        rows += [("makers", known.page), *(("download", address) for address in entry["addresses"])]
    title = "-".join(filter(None, [entry["name"], entry.get("version")]))
    return "\n".join([title, *(_wrapped(f"  {label}", text, 13) for label, text in rows if text)])


def _physics(known: KnownSet) -> str:
    damping = f", X-H damping with exponent {known.damping_exponent:g}" * bool(known.damping_exponent)
    shells = f", one charge per shell with {', '.join(known.shell_resolved_for)}" * bool(known.shell_resolved_for)
    return f"{'third' if known.third_order else 'second'} order{damping}{shells}"
