"""Tamed finite element schemes."""
from mpi4py import MPI  # noqa: F401
