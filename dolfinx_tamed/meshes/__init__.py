"""Meshes of simplices: built-in shapes, and files from other programs."""

from dolfinx_tamed.meshes.read import read_mesh
from dolfinx_tamed.meshes.shapes import SHAPES, create_shape, estimate_size

__all__ = ["SHAPES", "create_shape", "estimate_size", "read_mesh"]
