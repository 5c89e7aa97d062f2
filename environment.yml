# The official DOLFINx, and what dolfinx-tamed needs beside it. `make env` builds .venv from this.
# To use it alone:
#   conda env create -f environment.yml && conda activate dolfinx-tamed && pip install ".[system]"
name: dolfinx-tamed
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - mpich
  - libblas=*=*openblas
  - c-compiler
  # These link to MPI, HDF5 or OpenGL, so they come from the same channel. pip brings the rest.
  - adios2
  - python-gmsh>=4.13
  - pyvista>=0.47
  - h5py>=3.11
  - scipy>=1.13
  - pip
