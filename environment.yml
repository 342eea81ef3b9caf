# From the root of the checkout: conda env create -f environment.yml
# `make setup` reads this list too; scripts/conda-packages.sh adapts it to the other stacks.
name: tv_dolfinx
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - mpich
  - libblas=*=*openblas
  - matplotlib-base
  - numba
  - pillow
  - python-gmsh
  - pyvista
  - scipy
  - threadpoolctl
  - pip
  - pip:
      - .
      - imagecodecs
      - tifffile
