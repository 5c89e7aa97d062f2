"""Which of a file's arrays is meant."""

from collections.abc import Collection

from dolfinx_tamed.errors import InputError, shorten


def choose(names: Collection[str], wanted: str | None, usual: str, what: str) -> str:
    """The one that is `wanted`. By default the only one, or that with the `usual` name."""
    if wanted is None and len(names) == 1:
        return next(iter(names))
    if list(names).count(name := wanted or usual) == 1:
        return name
    if not names:
        raise InputError(f"it has no {what} of plain numbers. Save one in it.")
    listed = ", ".join(shorten(name, 40) for name in list(names)[:20])
    raise InputError(
        f"it has no single {what} named {shorten(name)}, but {listed}. Choose one, as in "
        f"field = {shorten(next(iter(names)), 40)}."
    )
