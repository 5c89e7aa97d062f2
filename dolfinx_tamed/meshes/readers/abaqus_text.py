"""The syntax of an Abaqus deck: keywords with their options and rows of data."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .raw import Fault
from .text import included, read_text

_FIELD = re.compile(r'(?:^|,)((?:"[^"]*"|[^,])*)')
# Some writers end a keyword's line with a comma and go straight on to the data.
_CONTINUED = re.compile(
    r"(?im)^([ \t]*\*.*,)\s*\n(?=[ \t]*(?:[a-z][a-z ]*=|(?:generate|internal|unsorted)\s*(?:,|$)))"
)
_INCLUDE = re.compile(r"(?im)^[ \t]*\*([ \t]*include[ \t]*,.*)")


class Section(NamedTuple):
    """A keyword and its data.

    Attributes:
        title: The keyword as the file spells it, for messages.
        keyword: The same in capitals and without blanks, which is how Abaqus compares it.
        options: Its options, with their names treated likewise.
        data: The lines up to the next keyword.
    """

    title: str
    keyword: str
    options: dict[str, str]
    data: str

    def rows(self) -> Iterator[list[str]]:
        """The fields of each line. An empty field keeps its place, unless it is at the end."""
        lines = (line.rstrip(", \t") for line in self.data.split("\n"))
        return (_fields(line) for line in lines if line)


class Deck:
    """A file with its includes in place."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._loaded: list[Path] = []
        self.text = self._expanded(path)

    def sections(self) -> Iterator[Section]:
        return map(_section, re.split(r"(?m)^[ \t]*\*", self.text)[1:])

    def load(self, name: str, owner: Path | None = None) -> str:
        """The text of a file that the deck names."""
        name = name.replace("\\", "/")
        # Abaqus looks in the job's folder, even from a file in another.
        if owner is None or (self._path.parent / name).is_file():
            owner = self._path
        return self._expanded(included(owner, name, self._loaded))

    def _expanded(self, path: Path) -> str:
        def include(line: re.Match[str]) -> str:
            options = _section(line[1]).options
            if set(options) != {"INPUT"}:
                raise Fault(f"*{line[1].strip()} is not read. Give *Include only INPUT=.")
            return self.load(options["INPUT"], path)

        text, count = re.sub(r"(?m)^[ \t]*\*\*.*", "", read_text(path)), 1
        while count:
            text, count = _CONTINUED.subn(r"\1", text)
        return _INCLUDE.sub(include, text)


def _section(text: str) -> Section:
    head, _, data = text.partition("\n")
    title, *fields = _fields(head)
    pairs = (field.partition("=") for field in fields if field)
    options = {_plain(key): value.strip().strip('"') for key, _, value in pairs}
    return Section(f"*{title}", _plain(title), options, data)


def _fields(line: str) -> list[str]:
    return [field.strip() for field in (_FIELD.findall(line) if '"' in line else line.split(","))]


def _plain(word: str) -> str:
    return "".join(word.split()).upper()
