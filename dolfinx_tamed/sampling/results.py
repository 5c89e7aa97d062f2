"""What the results of all studies share."""

from dataclasses import asdict, dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from dolfinx_tamed.diagnostics.reaction import Reaction
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.sampling.field_pickling import gather_if_split, is_field, pack, unpack
from dolfinx_tamed.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Timing:
    """Wall times in seconds, and the paths × steps that `stepping_s` covers."""

    setup_s: float = 0.0
    stepping_s: float = 0.0
    path_steps: int = 0

    def __add__(self, other: "Timing") -> "Timing":
        return Timing(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


@dataclass(frozen=True)
class Solver:
    """What took the steps of the finest level. Only the engine has PETSc solve.

    Attributes:
        backend: "engine", "batched" or "spectral".
        ksp: PETSc's Krylov method, or several with commas between them.
        pc: Its preconditioner.
        iterations: The mean of a solve in this job, inner ones included. None if it made none.
    """

    backend: str
    ksp: str | None = None
    pc: str | None = None
    iterations: float | None = None

    @classmethod
    def of(cls, backend: str, reports: list[dict[str, Any]]) -> Self:
        used = [report for report in reports if report["solves"]] or reports
        ksp, pc = (
            ", ".join(sorted({k[key] for k in used} - {None})) or None for key in ("ksp", "pc")
        )
        solves, iterations = (sum(k[key] for k in used) for key in ("solves", "iterations"))
        return cls(backend, ksp, pc, iterations / solves if solves else None)


class Outcome(NamedTuple):
    """The last fields of every result."""

    timing: Timing
    taming: str
    reaction: Reaction
    solver: Solver


class Result:
    """The result of a study. It prints as a table, and in Jupyter also shows its figure.

    Attributes:
        taming: The one that was used: "slope", "both", "drift" or "none".
        reaction: How much of the reaction that removed, and how large dt |f′| got.
        solver: What took the steps. None in a result that was pickled before there was this field.
    """

    command: ClassVar[str]
    taming: str
    reaction: Reaction
    timing: Timing
    solver: Solver | None

    def summary(self) -> dict[str, Any]:
        """The plain values that result.json holds."""
        raise NotImplementedError

    def _of_the_steps(self) -> dict[str, Any]:
        solver = self.solver and asdict(self.solver)
        return {"taming": self.taming, "reaction": asdict(self.reaction), "solver": solver}

    def tables(self) -> dict[str, Table]:
        """The tables that are saved as CSV, by name."""
        return {}

    def fields(self) -> dict[str, Any]:
        """The fields that are saved beside them, by the file's name. A system's are mappings."""
        return {}

    def plot(self, path: str | PathLike[str] | None = None, correlation: bool = False) -> "Figure":
        """Draw the result with Matplotlib. With a path, also save the picture there.

        It replaces only a picture that the package drew.

        Args:
            correlation: Draw the two-point function and the structure factor instead.
        """
        from dolfinx_tamed.plots.figures import draw  # Matplotlib is slow to import
        from dolfinx_tamed.plots.saving import save_figure

        summary = self.summary()
        if correlation and "correlation" not in summary:
            raise InputError("This result has no correlation. Run it with correlation=True.")
        figure = draw("correlation" if correlation else self.command, summary, self.tables())
        if path is not None:
            save_figure(figure, path)
        return figure

    def _repr_html_(self) -> str:
        from dolfinx_tamed.plots.notebook import as_html

        return as_html(str(self), self.plot)

    def __post_init__(self) -> None:
        for value in vars(self).values():
            gather_if_split(value)

    def __getstate__(self) -> dict[str, Any]:
        """Fields are pickled as arrays, and become functions again when they are first used."""
        packed = {k: pack(v) for k, v in vars(self).items() if is_field(v)}
        plain = {k: v for k, v in vars(self).items() if k not in packed}
        return plain | {"_packed": plain.get("_packed", {}) | packed}

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    if not TYPE_CHECKING:  # or every misspelt attribute would pass

        def __getattr__(self, name: str) -> Any:
            if name not in vars(self).get("_packed", ()):
                return object.__getattribute__(self, name)
            return vars(self).setdefault(name, unpack(self._packed[name], name))

    def __repr__(self) -> str:
        return str(self)

    def __str__(self) -> str:
        raise NotImplementedError
