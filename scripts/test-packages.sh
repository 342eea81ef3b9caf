#!/usr/bin/env bash
# Usage: test-packages.sh PYTHON
# Installs a wheel, an sdist and a git URL of the last commit, each into a clean venv outside the
# checkout, and solves the castle there on two ranks. PYTHON must be 3.12 or later and have `build`.
set -euo pipefail
python=$(realpath --no-symlinks "$1")
checkout=$(realpath "$(dirname "$0")/..")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
git clone --quiet "$checkout" source
"$python" -m build --outdir dist source >/dev/null
cp source/tests/{cases,reference}.py .
rm -rf source

for package in dist/*.whl dist/*.tar.gz "git+file://$checkout"; do
  "$python" -m venv --clear venv
  venv/bin/pip install --quiet "$package" pytest
  venv/bin/pip install --quiet "tv_dolfinx[binary]"  # Adds the extra to what is installed.
  timeout 600 venv/bin/mpiexec -n 2 venv/bin/python -c '
import importlib.util, pathlib, sys
import cases, reference, tv_dolfinx
home = pathlib.Path(tv_dolfinx.__file__).parent
assert home.is_relative_to(sys.prefix) and (home / "py.typed").exists()
assert importlib.util.find_spec("pyvista") is None
result = cases.solve(cases.castle(cases.crossed(16)))
assert result.converged
assert abs(result.objective / reference.VALUES["castle 16"][-1] - 1) < reference.TOLERANCE'
  echo "solved the castle: $package"
done
