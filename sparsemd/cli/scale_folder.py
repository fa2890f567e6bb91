"""The folder of a scaling study: its table, logs and page, and until it is done, what it needs to go on."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..analysis.page import Page
from ..analysis.scaling import Point
from ..analysis.tables import Table
from ..errors import InputError
from ..io.origins import System, other_settings, other_system
from ..io.outputs import Outputs, check_output
from ..io.sweep_folder import CURE
from ..settings import Settings
from .pages import check_study_file, earlier_parts, is_our_page, save_study
from .scale_runs import is_our_log

LOGS = "logs"


def _read_record(path: Path) -> dict[str, Any]:
    """Empty unless it is ours. That of version 0.1.0 holds the results alone."""
    with contextlib.suppress(OSError, ValueError, TypeError, AttributeError):
        record = json.loads(path.read_bytes()) if path.is_file() else {}
        record = record if "results" in record else {"results": record}
        results = record["results"].values()
        if results and all({"seconds_per_step", "failure"} & result.keys() for result in results):
            return record
    return {}


def _is_our_table(path: Path) -> bool:
    return path.is_file() and path.read_bytes().startswith(b"mode,size,ranks,atoms,")


class ScaleFolder:
    """Refuses a folder that it would take something from, and changes no file before `save`.

    `results` are by the command of each run, and include those of a study that was interrupted here.
    """

    def __init__(self, path: Path, system: System, base: Settings, points: Sequence[Point], overwrite: bool) -> None:
        self._path = path
        self.page = path / "report.html"
        self.table = path / "scaling.csv"
        self._record_file = path / "unfinished.json"
        old = _read_record(self._record_file)
        check_study_file(self._record_file, bool(old))
        check_study_file(self.page, is_our_page(self.page))
        check_study_file(self.table, _is_our_table(self.table))
        for log in map(self.log, (None, *points)):
            check_study_file(log, is_our_log(log))
        check_output(self.table, overwrite or bool(old))

        old = {} if overwrite else old
        settings = base.model_dump(mode="json", exclude={"structure", "model", "basis", "time_limit"})
        changed = other_settings(old.get("settings", {}), settings) or other_system(old.get("system", {}), system)
        if changed:
            raise InputError(f"The study in {path} began with {'; '.join(changed)}. {CURE}")
        self.results: dict[str, dict[str, Any]] = old.get("results", {})
        self._record = {"system": system, "settings": settings, "results": self.results}
        logs = filter(is_our_log, (path / LOGS).iterdir())
        self._obsolete = [] if old else [*earlier_parts(path, self.page), self.page, *logs]

    def log(self, point: Point | None) -> Path:
        """That of the warm-up without a point."""
        return self._path / LOGS / ("warm-up.log" if point is None else f"size-{point.size}-ranks-{point.ranks}.log")

    def save(self, outputs: Outputs, table: Table) -> None:
        """With the first save, an earlier study goes as a whole."""
        while self._obsolete:
            outputs.remove(self._obsolete.pop())
        outputs.write(self._record_file, json.dumps(self._record).encode())
        outputs.write(self.table, table.csv())

    def finish(self, page: Page) -> None:
        with Outputs() as outputs:
            outputs.remove(self._record_file)
            save_study(outputs, page, self.page, self._path, pictures=True, ours=[self.table])
