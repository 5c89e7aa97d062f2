"""Choose the fastest stepper that suits a discretisation."""

from collections.abc import Sequence

from dolfinx_tamed.errors import InputError, warn
from dolfinx_tamed.stepping.discretisation import Discretisation
from dolfinx_tamed.stepping.distributed import DistributedStepper
from dolfinx_tamed.stepping.interface import PathStepper, Probe, Watched
from dolfinx_tamed.stepping.spectral.stepper import SpectralStepper

# By dimension, the nodes up to which a Cholesky factor is small and beats iteration.
MAX_BATCHED_NODES = {1: 1_000_000, 2: 300_000, 3: 20_000}


def make_stepper(
    step: Discretisation,
    probes: Sequence[Probe] = (),
    paths: int = 1,
    split: bool = False,
    watched: Watched | None = None,
) -> PathStepper:
    """The stepper for a study of so many paths in all.

    The choice ignores how many ranks share the paths, so that the result does too. All groups
    of ranks must choose alike, so `split` says whether the mesh is split in any of them. With
    `watched`, the stepper is for a `Stopper`.
    """
    if step.box:
        wanted_paths = {"auto": paths, "batched": 2, "distributed": 1}[step.scheme.stepper]
        return SpectralStepper(step, probes, 1 if watched else wanted_paths, watched=watched)
    wanted, obstacle = step.scheme.stepper, _obstacle(step, split)
    if wanted == "batched" and obstacle:
        raise InputError(f'scheme.stepper = "batched" {obstacle}. Use stepper = "auto".')
    if wanted == "batched" and step.petsc_options:
        warn('scheme.stepper = "batched" has no use for PETSC_OPTIONS. Use stepper = "auto".')
    suits = not obstacle and not step.petsc_options and _pays(step, paths)
    if wanted == "batched" or (wanted == "auto" and suits):
        from dolfinx_tamed.stepping.batched import BatchedStepper  # slow to import

        return BatchedStepper(step, probes, watched)
    return DistributedStepper(step, probes)


def batches_one_path(step: Discretisation) -> bool:
    """For a loop of the user's own, in which only the distributed stepper follows their objects."""
    is_free = step.scheme.stepper != "distributed" and not step.petsc_options
    return is_free and not _obstacle(step, False) and _pays(step, 1) and not step.uses_python


def _obstacle(step: Discretisation, split: bool) -> str | None:
    if not step.scheme.accelerate:
        return "is an accelerator"
    if step.is_implicit:
        return f"cannot run {step.scheme.method}"
    if step.scheme.petsc_options:
        return "has no use for petsc_options"
    if split or step.comm.size > 1:
        return "needs the whole mesh on each rank (create it on MPI.COMM_SELF)"
    return None


def _pays(step: Discretisation, paths: int) -> bool:
    size = step.nodes.total if step.quadrature is None else step.quadrature.size
    # A batch costs the same however few of its lanes are in use.
    enough = 1 if size <= 500 else 2 if step.nodes.geometry.dim < 3 else 8
    return paths >= enough and size <= MAX_BATCHED_NODES[step.nodes.geometry.dim]
