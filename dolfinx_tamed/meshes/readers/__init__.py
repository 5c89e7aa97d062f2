"""The code that calls gmsh, meshio, VTK and h5py. It runs in a child process.

The child loads this folder as a package of its own, so that it starts neither MPI nor DOLFINx.
Imports here are therefore relative, and none leaves the folder.
"""
