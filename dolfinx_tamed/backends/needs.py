"""What a run asks of a back end, with no mesh in it, so that the mesh need not be built."""

from dataclasses import dataclass

from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.linalg.options import changes_solver
from dolfinx_tamed.model.schemes import Scheme
from dolfinx_tamed.space.footprint import MeshSize


@dataclass(frozen=True)
class Needs:
    """`of` gives those of one path on a discretisation's own mesh. It is collective."""

    scheme: Scheme
    kinds: dict[str, str]  # of term, each with the words by which a refusal names it
    size: MeshSize
    rule: int  # a cell's quadrature points, or 0
    fields: int
    diffusing: int  # the fields that need a solve
    solves: int
    options: frozenset[str]  # PETSc's, if they change the solver
    is_split: bool  # in any group of ranks, since all must choose alike
    paths: int = 1  # in all, so that no result depends on the ranks that share them
    is_watched: bool = False  # whether each path runs until a condition holds

    @classmethod
    def of(cls, discr: Discretisation) -> Needs:
        fields = [part.problem for part in discr.fields]
        key = next((field.key for field in fields if field.equation.bounds), "")
        face = next((name for field in fields for name in field.conditions.fluxes), "")
        words = {
            "bounds": f"{key}.bounds",
            "system": "a system of several fields",
            "means": "mean() or integral() in f or g",
            "material": f"an {fields[0].key}.kappa that is more than one number",
            "robin": f"the flux or transfer of boundary.{face}",
            "implicit": discr.scheme.method,
        }
        words |= {kind: f"the {kind} term" for kind in sorted(discr.kinds - words.keys())}
        return cls(
            discr.scheme,
            {kind: name for kind, name in words.items() if kind in discr.kinds},
            MeshSize.of(discr.nodes),
            len(discr.quadrature.weights) if discr.quadrature else 0,
            len(fields),
            sum(not part.is_pointwise for part in discr.fields),
            len(discr.solves),
            frozenset(filter(changes_solver, discr.petsc_options)),
            discr.comm.size > 1,
        )

    def beyond(self, taken: set[str]) -> str | None:
        """The first kind of term that is not among these."""
        return next((kind for kind in self.kinds if kind not in taken), None)
