# The official DOLFINx, and what dolfinx-tamed needs beside it. `make env` builds .venv from this.
# To use it alone:
#   conda env create -f environment.yml && conda activate dolfinx-tamed && pip install ".[system]"
name: dolfinx-tamed
channels:
  - conda-forge
dependencies:
  - python=3.14 # mpi4py and h5py have no build for 3.15 yet
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - mpich
  - libblas=*=*openblas
  - c-compiler
  # These link to HDF5 or BLAS, or have no wheel for Arm. pip brings the rest.
  - python-gmsh>=4.13,<5 # 5 meshes the ball anew, which would change the path of a seed
  - h5py>=3.11
  - scipy>=1.13
  - pip
