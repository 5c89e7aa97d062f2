"""Notice that a problem has changed under a discretisation."""

from dolfinx_tamed.errors import InputError
from dolfinx_tamed.stepping.discretisation import Discretisation
from dolfinx_tamed.stepping.drivers import noises_for


class Changes:
    """Those that a step cannot follow by itself, as it follows sources and boundary values."""

    def __init__(self, step: Discretisation) -> None:
        self._step, self._revision = step, step.problem.revision
        self._options = dict(step.scheme.petsc_options or {})

    def any(self) -> bool:
        """Collective."""
        problem, scheme = self._step.problem, self._step.scheme
        problem.refresh()
        return (
            problem.revision != self._revision
            or noises_for(problem, scheme) != self._step.noises
            or scheme.petsc_options != self._options
        )

    def refuse(self) -> None:
        if self.any():
            raise InputError(
                "An observer changed the problem, or a fem.Constant in it. During solve, only "
                "sources, boundary values, fluxes and the fem.Functions of f and g may change. Use "
                "a Stepper for the rest."
            )
