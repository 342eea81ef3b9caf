#!/usr/bin/env bash
# Usage: conda-packages.sh [STACK]
# Prints conda-forge's packages for a stack: those of environment.yml, with the stack's changes.
set -euo pipefail
older_python='s/^python=.*/python=3.11/'
# The VTK that fits the older stacks cannot draw without a display, so there pip supplies PyVista.
no_pyvista='/^pyvista/d'
case ${1:-} in
  "") changes="/^pip$/a h5py" ;; # For dolfinx-adjoint: pip's h5py clashes with DOLFINx's HDF5.
  0.8) changes="s/^fenics.*/fenics-dolfinx=0.8/; $older_python; $no_pyvista" ;;
  0.9) changes="s/^fenics.*/fenics-dolfinx=0.9/" ;;
  0.10) changes="s/^fenics.*/fenics-dolfinx=0.10/; s/^mpich/openmpi/" ;;
  complex) changes="s/^fenics.*/fenics-dolfinx=0.10/; /^petsc/s/real/complex/; $older_python" ;;
  legacy) changes="s/^fenics.*/fenics=2019.1 dolfin-adjoint/; $older_python; $no_pyvista" ;;
  *)
    echo "STACK must be 0.8, 0.9, 0.10, complex or legacy, not '$1'." >&2
    exit 1
    ;;
esac
sed -n '/^dependencies:/,$ s/^  - \(.*[^:]\)$/\1/p' "$(dirname "$0")/../environment.yml" |
  sed "$changes"
