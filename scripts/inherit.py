"""Usage: PYTHON inherit.py VENV

Gives a new virtual environment what the Python that it was made from needs for FEniCS, so that its
``bin/python`` and ``bin/mpiexec`` work with nothing activated.
"""

import json
import os
import shlex
import shutil
import site
import subprocess
import sys
import sysconfig
from pathlib import Path

ACTIVATION = '''\
"""Does what `conda activate` would, so that FEniCS finds its compiler."""
import os

folders = {folders!r}
others = [f for f in os.environ.get("PATH", os.defpath).split(os.pathsep) if f not in folders]
os.environ["PATH"] = os.pathsep.join(folders + others)
os.environ.update({variables!r})
'''

# An environment that root builds is in a container, where Open MPI would refuse to start.
OPEN_MPI_AS_ROOT = """\
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
"""


def conda_variables(prefix: Path) -> dict[str, str]:
    """The variables that the packages of a conda environment set when it is activated."""
    start = {"CONDA_PREFIX": str(prefix), "PATH": f"{prefix}/bin:{os.environ['PATH']}"}
    report = "import json, os; print(json.dumps(dict(os.environ)))"

    def after(scripts: list[Path]) -> dict[str, str]:
        lines = [f"source {shlex.quote(str(script))} >/dev/null" for script in scripts]
        lines.append(shlex.join([sys.executable, "-c", report]))
        return json.loads(subprocess.check_output(["bash", "-c", "\n".join(lines)], env=start))

    plain, activated = after([]), after(sorted(prefix.glob("etc/conda/activate.d/*.sh")))
    changed = {name: value for name, value in activated.items() if value != plain.get(name)}
    changed.pop("PATH", None)
    return changed | {"CONDA_PREFIX": str(prefix)}


def inherit_packages(venv: Path) -> None:
    packages = Path(sysconfig.get_path("purelib", "posix_prefix", {"base": str(venv)}))
    base, lines = Path(sys.base_prefix), []
    if sys.prefix != sys.base_prefix:
        # A venv does not see the venv that it was made from, which is where DOLFINx may be.
        lines += [f"import site; site.addsitedir({path!r})" for path in site.getsitepackages()]
    if (base / "conda-meta").is_dir():
        folders = [str(venv / "bin"), str(base / "bin")]
        module = ACTIVATION.format(folders=folders, variables=conda_variables(base))
        (packages / "_activate_conda.py").write_text(module)
        lines.append("import _activate_conda")
        # Legacy FEniCS looks for its headers under sys.prefix.
        shutil.rmtree(venv / "include")
        (venv / "include").symlink_to(base / "include")
    (packages / "parent.pth").write_text("\n".join(lines) + "\n")


def inherit_mpiexec(venv: Path) -> None:
    """Write a script, because MPICH's launcher does not find its helpers through a link."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher = shutil.which("mpiexec", path=search)
    if launcher is not None:
        settings = OPEN_MPI_AS_ROOT if os.geteuid() == 0 else ""
        script = venv / "bin" / "mpiexec"
        script.write_text(f'#!/bin/sh\n{settings}exec {shlex.quote(launcher)} "$@"\n')
        script.chmod(0o755)


if __name__ == "__main__":
    inherit_packages(Path(sys.argv[1]))
    inherit_mpiexec(Path(sys.argv[1]))
