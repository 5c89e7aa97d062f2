"""Notice that a problem has changed under a discretisation."""

from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.discretisation.drivers import noises_for
from dolfinx_tamed.errors import InputError
from dolfinx_tamed.model.values import as_list


class Changes:
    """Those that a step cannot follow by itself, as it follows sources and boundary values."""

    def __init__(self, discr: Discretisation) -> None:
        self._discr, self._revision = discr, discr.problem.revision
        self._options = dict(discr.scheme.petsc_options or {})
        self._wieners = [field.noise for field in discr.problem.fields.values()]
        given = (as_list(v) for noise in filter(None, self._wieners) for v in vars(noise).values())
        # Then only a new QWiener or a new revision changes a noise, and no rank need ask another.
        self._is_plain = discr.comm.size == 1 and not any(callable(k) for v in given for k in v)
        # Otherwise a datum may be a Constant.
        is_simple = all(part.diffusion.is_simple and not part.terms for part in discr.fields)
        self._is_text = self._is_plain and is_simple and not discr.uses_python

    def any(self, thorough: bool = True) -> bool:
        """Collective. Unless `thorough`, it may miss that a few points of the mesh have moved."""
        problem, scheme = self._discr.problem, self._discr.scheme
        if thorough or not (self._is_text and problem.looks_fresh()):
            problem.refresh()
        return (
            problem.revision != self._revision
            or self._has_new_noise()
            or scheme.petsc_options != self._options
        )

    def _has_new_noise(self) -> bool:
        discr = self._discr
        pairs = zip(discr.problem.fields.values(), self._wieners, strict=True)
        if self._is_plain and all(field.noise is wiener for field, wiener in pairs):
            return False
        return noises_for(discr.problem, discr.scheme) != discr.noises

    def refuse(self) -> None:
        if self.any():
            raise InputError(
                "An observer changed the problem, or a fem.Constant in it. During solve, only "
                "sources, boundary values, fluxes and the fem.Functions of f and g may change. Use "
                "a Stepper for the rest."
            )
