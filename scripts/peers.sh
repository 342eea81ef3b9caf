#!/usr/bin/env bash
# Usage: peers.sh PYTHON FOLDER
# Installs the benchmark's peers apart from PYTHON's own packages, since pycut-pursuit needs NumPy 1.
set -euo pipefail
install=("$1" -m pip install --quiet --upgrade --no-warn-conflicts --target)
"${install[@]}" "$2/cut_pursuit" "numpy<2" pycut-pursuit==0.1.4
"${install[@]}" "$2/gimli" pygimli==1.6.1
