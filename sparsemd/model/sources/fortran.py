"""Text as Fortran's list input reads it, which is how both kinds of parameter file are written."""

from __future__ import annotations

import contextlib
import math
import re
from pathlib import Path

from ...errors import InputError
from ...text import read_text, to_number

_LONGEST_REPEAT = 1000


def number(word: str) -> float:
    """The finite value of a word such as 1.5, 1.5D-3 or 1.5-103. Raises ValueError."""
    value = to_number(word, bare_exponent=True)
    if value is None or not math.isfinite(value):
        raise ValueError(word)
    return value


class Lines:
    """The lines of a file that hold something, read one after another. Errors name the file and the line."""

    def __init__(self, path: Path) -> None:
        self.path, self.text = path, read_text(path)
        numbered = enumerate(self.text.replace(",", " ").split("\n"), 1)
        self._lines = [(index, line) for index, line in numbered if line.strip()[:1] not in ("", "#", "!")]
        self._next = 0
        if not re.search(r"\d\.\d", self.text) and re.search(r"\d,\d", self.text):
            raise self.error("its numbers have decimal commas, where points are needed")

    def error(self, problem: str) -> InputError:
        place = f", line {self._lines[self._next - 1][0]}" if self._next else ""
        return InputError(f"{self.path}{place}: {problem}. Correct the file, or fetch a fresh copy of the set.")

    def peek(self) -> str:
        """The next line, or nothing at the end."""
        return self._lines[self._next][1].strip() if self._next < len(self._lines) else ""

    def skip_to(self, keyword: str) -> bool:
        """Go on after the next line that holds only `keyword`, if there is one."""
        for index in range(self._next, len(self._lines)):
            if self._lines[index][1].strip().lower() == keyword:
                self._next = index + 1
                return True
        return False

    def words(self, what: str) -> list[str]:
        if self._next == len(self._lines):
            raise self.error(f"the file is cut off before the end of {what}")
        self._next += 1
        return self._lines[self._next - 1][1].split()

    def convert(self, words: list[str], count: int, what: str) -> list[float]:
        """The first `count` numbers in `words`, or fewer if they run out. `n*v` stands for n copies of v."""
        with contextlib.suppress(ValueError):  # most lines are plain
            plain = list(map(float, words[:count]))
            if math.isfinite(sum(plain)):
                return plain
        values: list[float] = []
        for word in words:
            try:
                if "*" in word:
                    copies, value = word.split("*")
                    values += [number(value)] * min(int(copies), _LONGEST_REPEAT)
                else:
                    values.append(number(word))
            except ValueError:
                raise self.error(f"expected a number in {what}, but found {word[:30]!r}") from None
            if len(values) >= count:
                break
        return values[:count]

    def numbers(self, count: int, what: str) -> list[float]:
        """The next `count` numbers. They may run over several lines, but then must end with one."""
        values = self.convert(self.words(what), count, what)
        while len(values) < count:
            short = self.error(f"{what} needs {count} numbers here, but there are {len(values)}")
            values += self.convert(self.words(what), count, what)
            if len(values) > count:
                raise short
        return values


def files_in(folder: Path) -> dict[str, Path]:
    """The files of a folder, by their names in lower case."""
    try:
        return {path.name.lower(): path for path in sorted(folder.iterdir())}
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}. Check the path and its permissions.") from error
