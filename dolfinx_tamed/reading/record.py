"""The record of the files that the package wrote in a folder. `io/ownership.py` keeps it."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, NamedTuple

RECORD = ".dolfinx-tamed.files"
RESULT = "result.json"
CHECKPOINTS = "checkpoint"
_FORMAT = 1

type Stage = Literal["open", "stopped", "whole"]


class Entry(NamedTuple):
    """What is known of a file.

    Attributes:
        digests: Of what it may hold. A kill can leave the old contents or the new.
        stage: An "open" file may still change, so it is also known by a mark in it. A field series
            is "stopped" if its run did not reach the end.
        is_result: Whether it goes with the folder's results. One whose name the user chose stays.
    """

    digests: tuple[str, ...] = ()
    stage: Stage = "whole"
    is_result: bool = True


def read_record(folder: Path) -> dict[str, Entry] | None:
    """By the files' names in the folder. None if the record is missing or damaged."""
    try:
        document = json.loads((folder / RECORD).read_bytes())
        entries = {
            name: Entry(tuple(map(str, entry["digests"])), entry["stage"], entry["is_result"])
            for name, entry in document["files"].items()
        }
        is_sound = document["format"] == _FORMAT and all(map(_is_inside, entries))
    except OSError, ValueError, TypeError, KeyError, AttributeError, RecursionError:
        return None
    return entries if is_sound else None


def record_text(entries: Mapping[str, Entry]) -> str:
    files = {name: entry._asdict() for name, entry in sorted(entries.items())}
    return json.dumps({"format": _FORMAT, "files": files}) + "\n"


def has_finished(folder: Path) -> bool:
    """Whether the run that wrote the folder's field series reached its end, as far as is known."""
    entries = read_record(folder) or {}
    if stages := {entry.stage for name, entry in entries.items() if _is_series(name, entry)}:
        return stages == {"whole"}
    return (folder / RESULT).exists() or not (folder / CHECKPOINTS).exists()


def _is_series(name: str, entry: Entry) -> bool:
    return entry.is_result and name.startswith("u.")


def _is_inside(name: str) -> bool:
    *above, last = name.split("/")
    is_near = not above or (len(above) == 1 and (above[0] == CHECKPOINTS or above[0][-3:] == ".bp"))
    return is_near and last not in ("", ".", "..") and "\0" not in name
