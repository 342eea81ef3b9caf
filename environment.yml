# From the root of the checkout: conda env create -f environment.yml
name: tv_dolfinx
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx>=0.10
  - petsc=*=*real*
  - mpich
  - matplotlib
  - numba
  - pillow
  - python-gmsh
  - pyvista
  - scipy
  - threadpoolctl
  - pip
  - pip:
      - .
