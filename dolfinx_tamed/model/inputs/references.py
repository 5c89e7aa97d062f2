"""What a user's callable is made of: its code, and the values that this code can reach."""

import functools
import random
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_MAX_DEPTH = 8
_MAX_PARTS = 2000
_LIBRARIES = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"))
_FENICS = {"basix", "dolfinx", "dolfinx_tamed", "mpi4py", "petsc4py", "ufl"}
_RECORDS = {"argparse", "types"}  # libraries whose objects only hold a user's settings


def references(value: Any) -> dict[str, Any]:
    """The parts that have no parts of their own, by names such as `rate` or `self.t`.

    Of an object or a dict of settings, only the entries that the code names are followed.
    """
    words: set[str] = {"__call__", "__getitem__"}
    while True:
        known, found, pending = len(words), {}, [("", value, 0)]
        seen: dict[int, Any] = {}
        while pending and len(seen) < _MAX_PARTS:
            name, item, depth = pending.pop(0)
            if (parts := _parts(item, words) if depth < _MAX_DEPTH else None) is None:
                found[name] = item
            elif id(item) not in seen:
                seen[id(item)] = item
                pending += [(f"{name}.{k}".lstrip("."), v, depth + 1) for k, v in parts.items()]
        if len(words) == known:
            return found


def is_from_fenics(item: Any) -> bool:
    return _package(item) in _FENICS and not isinstance(item, Mapping | float)


def words_of(code: CodeType) -> set[str]:
    """The names and the strings in some code."""
    inner = (words_of(c) for c in code.co_consts if isinstance(c, CodeType))
    return {*code.co_names, *(c for c in code.co_consts if isinstance(c, str))}.union(*inner)


@contextmanager
def trial_of(function: Any) -> Iterator[None]:
    """Try a callable without using up its random numbers, so that a user's seed keeps its path."""
    kinds = np.random.Generator | np.random.RandomState | random.Random
    own = [part for part in references(function).values() if isinstance(part, kinds)]
    with ExitStack() as restore, np.errstate(all="ignore"):
        for generator in list[Any]([np.random, random, *own]):
            if isinstance(generator, np.random.Generator):
                bits = generator.bit_generator
                restore.callback(setattr, bits, "state", bits.state)
            elif hasattr(generator, "get_state"):
                restore.callback(generator.set_state, generator.get_state(False))
            elif not isinstance(generator, random.SystemRandom):
                restore.callback(generator.setstate, generator.getstate())
        yield


def _parts(item: Any, words: set[str]) -> Mapping[Any, Any] | None:
    if is_from_fenics(item) or isinstance(item, np.ndarray | np.generic | str | float | int):
        return None
    if isinstance(item, Mapping):
        named = {k: v for k, v in item.items() if k in words}
        return named or {k: v for k, v in item.items() if isinstance(k, str | int | float)}
    if isinstance(item, list | tuple):
        numbers = all(isinstance(entry, int | float | np.number) for entry in item)
        return None if numbers else dict(enumerate(item))
    if isinstance(item, functools.partial):
        return {"function": item.func, **dict(enumerate(item.args)), **item.keywords}
    if isinstance(item, MethodType):
        return {"method": item.__func__, "self": item.__self__}
    if isinstance(item, property):
        return {"getter": item.fget}
    # A library's own functions are known by name, but not the closures that they make.
    if isinstance(item, FunctionType) and ("<" in item.__qualname__ or not _is_library(item)):
        return _parts_of_function(item, words)
    if isinstance(item, ModuleType | type):
        return None if _is_library(item) else _attributes(item, words)
    own = getattr(item, "__dict__", {})
    if isinstance(item, staticmethod | classmethod) or "__wrapped__" in own:
        return {"function": item.__wrapped__}
    if not _is_library(item) or _package(item) in _RECORDS:
        return _attributes(type(item), words) | _attributes(item, words)
    if callable(item) and not isinstance(item, FunctionType | np.ufunc):  # a spline, say
        return {k: v for k, v in _attributes(item, None).items() if k[:2] != "__"} or None
    return None


def _parts_of_function(function: FunctionType, words: set[str]) -> dict[str, Any]:
    code = function.__code__
    words |= (own := words_of(code))
    parts = {k: function.__globals__[k] for k in sorted(own) if k in function.__globals__}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            parts[name] = cell.cell_contents
    arguments = code.co_varnames[: code.co_argcount]
    parts |= zip(reversed(arguments), reversed(function.__defaults__ or ()), strict=False)
    return parts | (function.__kwdefaults__ or {}) | {"<code>": code}


def _attributes(item: Any, words: set[str] | None) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for owner in reversed(item.__mro__) if isinstance(item, type) else [item]:
        if not (isinstance(owner, type) and _is_library(owner)):
            found |= getattr(owner, "__dict__", {})
    for kind in type(item).__mro__:
        found |= {k: getattr(item, k, None) for k in vars(kind).get("__slots__", ())}
    return {k: v for k, v in found.items() if words is None or k in words}


def _module(item: Any) -> str:
    if isinstance(item, ModuleType):
        return item.__name__
    return str((item if isinstance(item, type | FunctionType) else type(item)).__module__)


def _package(item: Any) -> str:
    return _module(item).partition(".")[0]


def _is_library(item: Any) -> bool:
    if isinstance(item, FunctionType):
        path = item.__code__.co_filename
    else:
        path = getattr(sys.modules.get(_module(item)), "__file__", None) or ""
        if _package(item) in sys.stdlib_module_names:
            return True
    return path.startswith(_LIBRARIES) or "site-packages" in path or "dist-packages" in path
