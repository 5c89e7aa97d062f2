"""The code that calls gmsh, meshio, VTK and h5py. It runs in a child process, with no DOLFINx."""
