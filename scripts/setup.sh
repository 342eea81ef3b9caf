#!/usr/bin/env bash
# Usage: setup.sh VENV EXTRA [PYTHON]
# Builds a virtual environment on the DOLFINx that PYTHON (python3) imports, or else on the binary
# wheel, and installs this checkout into it.
set -euo pipefail
venv=$1 extra=$2 python=${3:-python3}
here=$(dirname "$0")
"$here/system-packages.sh"

recent_python() {
  local pyenv=${PYENV_ROOT:-$HOME/.pyenv}/versions
  for candidate in python3.12 "$pyenv"/3.12*/bin/python python3 python3.{13,14} \
    "$pyenv"/3.1[3-9]*/bin/python; do
    if "$candidate" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
      echo "$candidate"
      return
    fi
  done
  echo "Found neither a python3 with DOLFINx, nor a Python >= 3.12 with venv for its binary" \
    "wheel (Linux x86-64). See docs/install.md." >&2
  return 1
}

pins=()
if "$python" -c 'from mpi4py import MPI; import dolfinx' 2>/dev/null; then
  if [ "$("$python" -c 'import sys; print(sys.prefix)')" != "$(realpath -m "$venv")" ]; then
    "$python" -c 'import ensurepip' 2>/dev/null || "$here/system-packages.sh" python3-venv
    "$python" -m venv --clear --system-site-packages "$venv"
    # A venv does not see the venv that it was made from, which is where DOLFINx may be.
    "$python" -c 'import site, sys
for path in site.getsitepackages() * (sys.prefix != sys.base_prefix):
    print(f"import site; site.addsitedir({path!r})")' \
      >"$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')/parent.pth"
  fi
  # DOLFINx was compiled for this generation of NumPy.
  pins=("$("$python" -c 'import numpy; print("numpy==" + numpy.__version__.split(".")[0] + ".*")')")
elif [ $# -ge 3 ]; then
  echo "$python cannot import DOLFINx." >&2
  exit 1
else
  base=$(recent_python)
  "$base" -m venv --clear "$venv"
  extra=$extra,binary
fi
"$venv/bin/python" -m pip install --quiet --editable "$here/..[$extra]" "${pins[@]}"
