"""The description of the noise. The package `noise` builds it on a mesh."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from dolfinx_tamed.errors import InputError, shorten
from dolfinx_tamed.model.values import as_list, choice, settle, whole

MAX_MODES = 10_000_000

_MODAL: tuple[list[str], list[str]] = (["modes", "spectrum"], [])
# For each basis, the arguments that it requires and those that it may have.
_ARGUMENTS: dict[str, tuple[list[str], list[str]]] = {
    "auto": _MODAL,
    "sine": _MODAL,
    "laplace": _MODAL,
    "white": ([], ["cutoff"]),
    "matern": (["length"], ["smoothness", "variance"]),
    "kernel": (["covariance", "modes"], []),
}


@dataclass(frozen=True)
class QWiener:
    """A Wiener process W(t) = Σ √q_m e_m(x) β_m(t).

    Args:
        modes: How many modes, lowest first; for sines also a count per axis.
        spectrum: q_m, as an expression or callable in `lam` and `m`, or as a list. The modes of a
            box also have the wave numbers `kx`, `ky` and `kz`.
        basis: "sine", "laplace", "auto", "white", "matern", "kernel", or a list of your own
            functions (expressions, callables of x, `fem.Function`s or expressions of UFL).
        length: The correlation length of "matern", or one for each axis.
        smoothness: Its ν. The default is 2 − d/2, which takes one solve.
        variance: Its variance per unit time. The default is 1.
        covariance: For "kernel", an expression or callable in the distance `r`.
        cutoff: For "white", a length ℓ that makes W = (1 − ℓ²Δ)⁻¹ white noise. Long waves keep
            their power, and the result has a limit as h → 0.
    """

    modes: int | Sequence[int] | None = None
    spectrum: str | float | Sequence[float] | Callable[..., Any] | None = None
    basis: str | Sequence[Any] = "auto"
    _: KW_ONLY
    length: float | str | Sequence[float | str] | None = None
    smoothness: float | str | None = None
    variance: float | str | None = None
    covariance: str | Callable[..., Any] | None = None
    cutoff: float | str | None = None

    def __post_init__(self) -> None:
        modes: Any = self.modes
        if isinstance(self.spectrum, list | range):  # copies, which no later edit reaches
            settle(self, spectrum=tuple(self.spectrum))
        elif isinstance(self.spectrum, np.ndarray):
            settle(self, spectrum=np.broadcast_to(self.spectrum.copy(), self.spectrum.shape))
        if isinstance(self.length, list) or getattr(self.length, "ndim", False):
            settle(self, length=tuple(as_list(self.length)))
        if isinstance(self.basis, list | tuple):
            settle(self, basis=tuple(self.basis))
            if modes not in (None, len(self.basis)):
                raise InputError(f"noise.modes = {modes}: the basis has {len(self.basis)}.")
            modes, (required, optional), name = len(self.basis), _MODAL, "your own"
        else:
            name = choice(str(self.basis).replace("é", "e"), "noise.basis", list(_ARGUMENTS))
            settle(self, basis=name)
            required, optional = _ARGUMENTS[name]
        if modes is None and not callable(self.spectrum) and np.ndim(self.spectrum) == 1:  # type: ignore[arg-type]
            modes = len(self.spectrum)  # type: ignore[arg-type]
        settle(self, modes=None if modes is None else _counts(modes))
        if self.cutoff is not None and name != "white":
            raise InputError(
                f'noise.cutoff = {shorten(self.cutoff)}: the basis "{name}" has no cutoff. Set '
                'basis = "white", or remove it.'
            )
        if self.length is not None and name == "white":
            raise InputError(
                f'noise.length = {shorten(self.length)}: the basis "white" has no length. Remove '
                "it, or give it as noise.cutoff."
            )
        for key in ("modes", "spectrum", "length", "smoothness", "variance", "covariance"):
            value = getattr(self, key)
            if value is None and key in required:
                raise InputError(f'noise.{key} is missing: the basis "{name}" needs it.')
            if value is not None and key not in required + optional:
                raise InputError(
                    f'noise.{key} = {shorten(value)}: the basis "{name}" has no {key}. Remove it.'
                )


def _counts(modes: Any) -> int | tuple[int, ...]:
    if np.ndim(modes) == 0:
        return whole(modes, "noise.modes", 1, MAX_MODES)
    counts = tuple(whole(count, "noise.modes", 1, MAX_MODES) for count in modes)
    if math.prod(counts) > MAX_MODES:
        raise InputError(f"noise.modes = {shorten(modes)}: the limit is {MAX_MODES} modes in all.")
    return counts
