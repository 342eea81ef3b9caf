"""The environments that `make setup` builds."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import tapes
from manual import ROOT
from threadpoolctl import threadpool_info

pytestmark = pytest.mark.serial
PREFIX = Path(sys.prefix)
OPENBLAS = "libblas=*=*openblas"

# A Python with DOLFINx 0.11. It and the mock of conda only note what they are asked to install.
PYTHON = """#!{python} -S
import os, shutil, sys, types
arguments = sys.argv[1:]
if arguments[0] == "-c":
    for name in ("dolfinx", "numpy", "mpi4py", "ensurepip"):
        sys.modules[name] = types.SimpleNamespace(__version__="0.11.0", MPI=None)
    sys.version_info, sys.executable = (3, {minor}, 0), sys.argv[0]
    exec(arguments[1])
elif arguments[:2] == ["-m", "venv"]:
    os.makedirs(arguments[-1] + "/bin")
    shutil.copy(sys.argv[0], arguments[-1] + "/bin/python")
    shutil.copy(sys.argv[0], arguments[-1] + "/bin/python3")
else:
    print(*arguments)
"""
CONDA = """#!/bin/sh
echo "$@"
mkdir -p "$5/bin" && cp "$(dirname "$0")/python3" "$5/bin/python"
"""


def set_up(folder, *options, minor=12, activated=False):
    """What setup.sh installs into ``folder / "venv"``, with mocks of every installer."""
    mocks = {"python3": PYTHON.format(python=sys.executable, minor=minor), "micromamba": CONDA}
    mocks |= {"dpkg-query": "#!/bin/sh\necho installed\n", "apt-get": "#!/bin/sh\n"}
    for name, text in mocks.items():
        (folder / name).write_text(text)
        (folder / name).chmod(0o755)
    path = [f"{folder}/venv/bin"] * activated + [str(folder), os.defpath]
    command = [ROOT / "scripts" / "setup.sh", folder / "venv", "test", *options]
    env = os.environ | {"PATH": os.pathsep.join(path)}
    return subprocess.check_output(command, env=env, text=True, timeout=60)


@pytest.mark.parametrize("minor", [10, 11, 12, 13])
def test_dolfinx_adjoint_is_installed_only_where_it_fits(folder, minor):
    printed = set_up(folder, minor=minor)
    assert ("dolfinx-adjoint==" in printed) == (minor >= 12)
    assert ("Leaving out dolfinx-adjoint" in printed) == (minor < 12)


@pytest.mark.parametrize("stack", ["", "0.8", "0.9", "0.10", "complex", "legacy"])
def test_every_conda_stack_asks_for_openblas(folder, stack):
    assert OPENBLAS in set_up(folder, "--stack", stack).split()


@pytest.mark.parametrize("activated", [False, True])
def test_a_conda_stack_is_built_anew_only_if_its_packages_have_changed(folder, activated):
    set_up(folder, "--stack", "")
    options = [] if activated else ["--stack", ""]
    assert OPENBLAS not in set_up(folder, *options, activated=activated)
    record = folder / "venv" / "conda" / ".packages"
    record.write_text(record.read_text().replace(OPENBLAS + "\n", ""))
    assert OPENBLAS in set_up(folder, *options, activated=activated)


@pytest.mark.skipif(not (PREFIX / "conda").is_dir(), reason="not a conda stack of `make setup`")
def test_this_conda_stack_runs_on_openblas():
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    assert {pool["internal_api"] for pool in pools} == {"openblas"}


@pytest.mark.skipif(not (PREFIX / ".ready").exists(), reason="not built by `make setup`")
def test_this_environment_has_dolfinx_adjoint_if_it_fits():
    """Otherwise every test of tapes would be skipped, and the suite would still pass."""
    assert tapes.HAS_TAPES == tapes.FITS_TAPES


def test_the_demo_of_tapes_says_what_it_lacks(launch):
    hidden = "import runpy, sys; sys.modules['dolfinx_adjoint'] = None; runpy.run_path(sys.argv[1])"
    done = launch("-c", hidden, ROOT / "demos" / "adjoint_script.py", check=False)
    assert "needs dolfinx-adjoint" in done.stderr and "Traceback" not in done.stderr
