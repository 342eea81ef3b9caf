#!/usr/bin/env bash
# Usage: peers.sh PYTHON FOLDER
# Installs the benchmark's peers apart from PYTHON's own packages, which they would disturb:
# pycut-pursuit needs NumPy 1, and dolfinx-adjoint asks for a DOLFINx that pip does not have.
set -euo pipefail
install=("$1" -m pip install --quiet --upgrade --no-warn-conflicts --target)
"${install[@]}" "$2/cut_pursuit" "numpy<2" pycut-pursuit==0.1.4
"${install[@]}" "$2/adjoint" --no-deps dolfinx-adjoint==0.4.0 pyadjoint-ad checkpoint_schedules \
  fenicsx-compat h5py sympy "mpmath<1.4"
