"""A case file with its overrides, as a checked `Case`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dolfinx_tamed.case.schema import Case, checked, normal_key
from dolfinx_tamed.case.text import parse_toml, read_toml
from dolfinx_tamed.errors import InputError, shorten

type Overrides = Sequence[str] | Mapping[str, Any]

_USERS_NAMES = ("parameters", "observables")  # tables in whose keys the letter case matters


def load_case(path: Path, overrides: Overrides = ()) -> Case:
    table = read_toml(path)
    pairs = overrides.items() if isinstance(overrides, Mapping) else map(_split, overrides)
    for key, value in pairs:
        _override(table, key, value)
    return validate(table)


def validate(table: dict[str, Any]) -> Case:
    return checked(Case, table, {"parameters": {}})


def _split(assignment: str) -> tuple[str, Any]:
    """A value is TOML if it can be, and otherwise text, so that expressions need no quotes."""
    key, equals, text = assignment.partition("=")
    if not equals:
        raise InputError(f"--set {shorten(assignment)}: write it like scheme.dt=1e-3.")
    try:
        (value,) = parse_toml(f"value = {text}").values()
    except ValueError:
        value = text.strip()
    return key.strip(), value


def _override(table: dict[str, Any], key: str, value: Any) -> None:
    *parents, last = names = key.split(".", 4 if normal_key(key).startswith("fields.") else 2)
    if not parents or not all(names):
        raise InputError(f"--set {shorten(key)}: name a table and a key, like scheme.dt=1e-3.")
    for depth, name in enumerate(parents):
        is_a_field = depth == 1 and normal_key(parents[0]) == "fields"
        table = table.setdefault(name if is_a_field else _spelling(table, name), {})
        if not isinstance(table, dict):
            raise InputError(f"--set {shorten(key)}: {name} is not a table.")
    if (home := normal_key(parents[0])) == "parameters" and last not in table:
        raise InputError(f"--set {key}: the case has no such parameter. Add it under [parameters].")
    table[last if home in _USERS_NAMES else _spelling(table, last)] = value


def _spelling(table: dict[str, Any], name: str) -> str:
    return next((key for key in table if normal_key(key) == normal_key(name)), name)
