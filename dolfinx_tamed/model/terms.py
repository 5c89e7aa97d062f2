"""The weak terms of a field's equation, in UFL. Each is one function, which `further_terms` lists.

    ∫ ∂u/∂t v dx + Σ terms = ∫ (f + source + g Ẇ) v dx + ∮ (flux − transfer u) v ds

Numbers enter as `fem.Constant` or as a `factor`, so that a new value compiles nothing.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem

from dolfinx_tamed.arrays import Array
from dolfinx_tamed.model.field_problem import FieldProblem


@dataclass(frozen=True)
class Term:
    """Its forms get lists of trial and test functions: the field's, its partners', its hidden ones.

    They also get the last state z, as a function for each name, and the time t, as a constant. A
    matrix that uses either is assembled for each solve.

    Attributes:
        kind: The word by which back ends and theorems say that they take it.
        implicit: The bilinear form, from u, v, z and t.
        explicit: The linear form, from v, z and t. It too stands on the left side.
        partners: The other fields that it couples, by name.
        hidden: How many unknowns it adds. They have no mass and no Dirichlet node, and their
            equations are the forms' parts with their test functions.
        data: The numbers or the text in it, with which a checkpoint must agree.
    """

    kind: str
    implicit: Callable[[Sequence[Any], Sequence[Any], Any, Any], ufl.Form] | None = None
    explicit: Callable[[Sequence[Any], Any, Any], ufl.Form] | None = None
    factor: float = 1.0
    partners: tuple[str, ...] = ()
    hidden: int = 0
    data: Any = None

    def blocks(
        self, V: fem.FunctionSpace, z: Mapping[str, fem.Function], t: fem.Constant | None
    ) -> dict[tuple[int, ...], ufl.Form]:
        """The forms by the numbers of their test and trial functions. A load has only the first."""
        count = 1 + len(self.partners) + self.hidden
        space = ufl.MixedFunctionSpace(*[V] * count) if count > 1 else V
        u, v = ufl.TrialFunctions(space), ufl.TestFunctions(space)
        forms: dict[tuple[int, ...], Any] = {}
        if self.implicit:
            form = self.implicit(u, v, z, t)
            rows = ufl.extract_blocks(form) if count > 1 else [[form]]
            forms |= {(i, j): part for i, row in enumerate(rows) for j, part in enumerate(row)}
        if self.explicit:
            form = self.explicit(v, z, t)
            forms |= {(i,): k for i, k in enumerate(ufl.extract_blocks(form) if v[1:] else [form])}
        return {place: form for place, form in forms.items() if form is not None}


def diffusion(field: FieldProblem, kappa: Array) -> Term:
    """∫ κ∇u·∇v dx, from a number or a matrix for each owned cell."""
    k, factor = 1, field.equation.kappa
    if field.equation.material:
        cellwise = fem.functionspace(field.mesh, ("DG", 0, kappa.shape[1:]))
        k, factor = fem.Function(cellwise), 1.0
        k.x.array.reshape(-1, *kappa.shape[1:])[cellwise.dofmap.list[: len(kappa), 0]] = kappa

    def implicit(u: Sequence[Any], v: Sequence[Any], z: Any, t: Any) -> ufl.Form:
        return ufl.dot(k * ufl.grad(u[0]), ufl.grad(v[0])) * ufl.dx

    return Term("diffusion", implicit, factor=factor)


# Each gives a field's term, or None if its equation has none.
FURTHER: list[Callable[[FieldProblem], Term | None]] = []


def further_terms(field: FieldProblem) -> list[Term]:
    """Those besides the diffusion. Nothing is assumed of their symmetry or their sign."""
    return [term for make in FURTHER if (term := make(field))]
