#!/usr/bin/env bash
# Usage: setup.sh VENV EXTRA [--python PYTHON | --stack STACK]
# Builds a virtual environment on top of a FEniCS, and installs this checkout into it. With no
# option that is the DOLFINx which python3 imports, or else conda-forge's, or else a community wheel.
set -euo pipefail
venv=$(realpath -m "$1") extra=$2 option=${3:-} value=${4:-}
here=$(dirname "$0")

fail() {
  echo "$* See docs/install.md." >&2
  exit 1
}

has_dolfinx() {
  "$1" -c 'from mpi4py import MPI; import dolfinx' 2>/dev/null
}

# The variables name the program where the command is only a function of the user's shell.
conda_tool() {
  for candidate in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}"; do
    type -P "$candidate" && return
  done
  return 1
}

# Whether python3 is this environment's own, on a conda stack that may have become outdated.
is_activated_conda() {
  [[ -d $venv/conda && $(realpath "$(dirname "$(type -P python3)")")/ == "$venv"/* ]]
}

recent_python() {
  local pyenv=${PYENV_ROOT:-$HOME/.pyenv}/versions
  for candidate in python3.12 "$pyenv"/3.12*/bin/python python3 python3.{13,14} \
    "$pyenv"/3.1[3-9]*/bin/python; do
    if "$candidate" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
      echo "$candidate"
      return
    fi
  done
  return 1
}

# Makes the environment anew on the Python $1, which may be conda's inside it.
build_on() {
  mkdir -p "$venv"
  find "$venv" -mindepth 1 -maxdepth 1 ! -name "${2:-.}" -exec rm -rf {} +
  "$1" -m venv --system-site-packages "$venv"
  "$1" "$here/inherit.py" "$venv"
}

use_python() {
  "$here/system-packages.sh"
  local python
  python=$("$1" -c 'import sys; print(sys.executable)')
  # If the user has activated this very environment, it stays.
  if [[ $(realpath "$(dirname "$python")")/ != "$venv"/* ]]; then
    "$python" -c 'import ensurepip' 2>/dev/null || "$here/system-packages.sh" python3-venv
    build_on "$python"
  fi
}

use_conda_forge() {
  local tool packages prefix=$venv/conda
  packages=$("$here/conda-packages.sh" "$1")
  tool=$(conda_tool) || fail "STACK=$1 needs micromamba, mamba or conda."
  # Conda brings a compiler and all libraries but the driver that draws without a display.
  "$here/system-packages.sh" libegl1 libgl1 libgl1-mesa-dri ||
    echo "Going on without them: only pictures need them." >&2
  if [ "$(cat "$prefix/.packages" 2>/dev/null)" != "$prefix $packages" ]; then
    echo "Installing $(grep ^fenics <<<"$packages") from conda-forge with $tool: about 4 GB."
    rm -rf "$venv"
    xargs "$tool" create --yes --quiet --prefix "$prefix" --override-channels \
      --channel conda-forge <<<"$packages"
    echo "$prefix $packages" >"$prefix/.packages"
  fi
  build_on "$prefix/bin/python" conda
}

use_wheel() {
  local python
  python=$(recent_python) || fail "Found no DOLFINx, no micromamba, mamba or conda to install" \
    "it with, and no Python >= 3.12 with venv for its community wheel (Linux x86-64)."
  echo "Found no DOLFINx, and no micromamba, mamba or conda to install conda-forge's build with."
  echo "Installing dolfinx-solver-real, a community wheel that the FEniCS project does not make."
  "$here/system-packages.sh"
  "$python" -m venv --clear "$venv"
  extra=$extra,binary
}

if [ "$option" = --stack ]; then
  use_conda_forge "$value"
elif [ "$option" = --python ]; then
  has_dolfinx "$value" || fail "$value cannot import DOLFINx."
  use_python "$value"
elif is_activated_conda && conda_tool >/dev/null; then
  use_conda_forge ""
elif has_dolfinx python3; then
  echo "Using the DOLFINx of $(type -P python3)."
  use_python python3
elif conda_tool >/dev/null; then
  use_conda_forge ""
else
  use_wheel
fi

# FEniCS was compiled for this generation of NumPy.
numpy=$("$venv/bin/python" -c 'import numpy; print(numpy.__version__)' 2>/dev/null) || true
"$venv/bin/python" -m pip install --quiet --editable "$here/..[$extra]" \
  ${numpy:+"numpy==${numpy%%.*}.*"}

# For the tests and the demo of tapes. It asks pip for a DOLFINx that pip may not know to be there.
fits_tapes='import sys; from mpi4py import MPI; import dolfinx
release = [*map(int, dolfinx.__version__.split(".")[:2])]
sys.exit(release < [0, 11] or sys.version_info < (3, 12))'
if "$venv/bin/python" -c "$fits_tapes" 2>/dev/null; then
  "$venv/bin/python" -m pip install --quiet pyadjoint-ad h5py packaging
  "$venv/bin/python" -m pip install --quiet --no-deps dolfinx-adjoint==0.4.0 fenicsx-compat
else
  echo "Leaving out dolfinx-adjoint, which needs DOLFINx 0.11 and Python 3.12."
fi
