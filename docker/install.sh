#!/usr/bin/env bash
# Usage: install.sh [EXTRA]
# Adds the package and off-screen PyVista to the python3 on PATH, which already has DOLFINx.
set -euo pipefail
checkout=$(realpath "$(dirname "$0")/..")
"$checkout/scripts/system-packages.sh"

# DOLFINx is compiled against these three, so pip must leave them exactly as they are.
state() {
  python3 -c 'import mpi4py, numpy, petsc4py
for module in (mpi4py, numpy, petsc4py):
    print(f"{module.__name__}=={module.__version__}  # {module.__file__}")'
}
pins=$(mktemp)
trap 'rm "$pins"' EXIT
state >"$pins"
extra=${1:-demos}
python3 -m pip install --quiet --no-cache-dir --constraint "$pins" "${checkout}[$extra]"
state | diff "$pins" -
cd /
python3 -c 'import pyvista, tv_dolfinx; tv_dolfinx.LinearPDE; print("tv_dolfinx", tv_dolfinx.__version__)'
