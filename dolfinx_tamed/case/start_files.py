"""The files that a case's initial data come from."""

import os
from pathlib import Path
from typing import Any

from dolfinx_tamed.case.schema import Case, normal_key
from dolfinx_tamed.io.output import require_apart


def located(name: str, home: Path) -> Path:
    """A file that a case names, perhaps as Windows would."""
    as_given, from_windows = (
        home / os.path.expanduser(text) for text in (name, name.replace("\\", "/"))
    )
    return as_given if os.path.exists(as_given) else from_windows


def with_paths(case: Case, home: Path, output: Path | None) -> Case:
    """The case with those files found from its own folder. None may be among the results."""

    def found(value: Any) -> Any:
        if isinstance(value, os.PathLike):
            value = {"file": value}
        if not isinstance(value, dict):
            return value
        return {
            key: path_of(item) if normal_key(key) == "file" else found(item)
            for key, item in value.items()
        }

    def path_of(name: Any) -> Any:
        if not isinstance(name, str | os.PathLike) or "\0" in str(name) or not str(name):
            return name  # the Python interface says what is wrong with it
        path = located(str(name), home)
        if output is not None:
            require_apart(output, path)
        return str(path)

    def table(old: Any) -> Any:
        return old.model_copy(update={"initial": found(old.initial)})

    tables: dict[str, Any] = {"equation": table(case.equation)} if case.equation else {}
    if case.fields:
        tables["fields"] = {name: table(field) for name, field in case.fields.items()}
    if starts := case.ergodic.starts:
        tables["ergodic"] = case.ergodic.model_copy(update={"starts": list(map(found, starts))})
    return case.model_copy(update=tables)
