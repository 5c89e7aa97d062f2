"""The one rule that chooses a back end."""

from collections.abc import Sequence
from dataclasses import replace

from dolfinx_tamed.backends.batched.stepper import BatchedStepper
from dolfinx_tamed.backends.forms.engine import Engine
from dolfinx_tamed.backends.interface import Backend, Probe, Watched
from dolfinx_tamed.backends.needs import Needs
from dolfinx_tamed.backends.spectral.stepper import SpectralStepper
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.errors import InputError


def choose(needs: Needs, accelerate: bool = True) -> type[Backend]:
    """The engine, unless the scheme names another or an accelerator pays. It may refuse."""
    wanted = needs.scheme.stepper if accelerate and needs.scheme.accelerate else "distributed"
    if needs.scheme.spectral or wanted == "batched":
        backend = SpectralStepper if needs.scheme.spectral else BatchedStepper
        if reason := backend.declines(needs):
            raise InputError(reason)
        return backend
    pays = wanted == "auto" and BatchedStepper.pays(needs)
    return BatchedStepper if pays and not BatchedStepper.declines(needs) else Engine


def make_stepper(
    discr: Discretisation,
    probes: Sequence[Probe] = (),
    paths: int = 1,
    split: bool = False,
    watched: Watched | None = None,
) -> Backend:
    """The back end for a study. See `Needs` for the arguments."""
    needs = Needs.of(discr)
    needs = replace(needs, paths=paths, is_split=split or needs.is_split, is_watched=bool(watched))
    backend = choose(needs)
    return backend(discr, probes, watched, backend.width_for(needs))


def own_loop(discr: Discretisation) -> Backend:
    """For a user's loop. It falls to the engine, which alone follows changes to their objects."""
    needs = Needs.of(discr)
    return choose(needs, not (discr.uses_python or BatchedStepper.declines(needs)))(discr)
